"""That the classical fitter gives our estimates when both get the same drawn series."""

import numpy as np
import pandas as pd

import jc_jax as jc
from benchmarks import classical, designs
from benchmarks.given_series import analyse_everyone, reduce_series
from jc_jax.data.prepare.pipeline import prepare
from jc_jax.design.scaling import Scaling
from jc_jax.runtime import kernel, places
from jc_jax.runtime.resources import Resources


def measure(imputations: int = 2) -> dict:
    """On PBC, the largest relative differences in the associations and the covariance of step 3."""
    theirs = classical.run(classical.pbc(), imputations, tight=True)
    method, study = jc.Calibration(), prepare(designs.PBC, jc.datasets.pbc())
    design = method.design(designs.PBC, study.coding, Scaling.of(study.histories))
    estimator, paths = method.estimator(design, study, 0, Resources()), design.paths
    order = pd.Index(theirs.ids).get_indexer(study.histories.ids)
    drawn = np.stack([one.series[order].mT for one in theirs.imputations])
    standard = (drawn - paths.marker_centre) / paths.marker_scale
    series = reduce_series(estimator.inputs.schedule, standard.transpose(0, 3, 2, 1))
    series = series._replace(projection=places.padded(series.projection))
    analyse = kernel.Kernel(analyse_everyone)
    imputed = analyse(series, Resources(), (estimator.inputs,), plan=estimator.plan)
    ours = design.to_user(imputed.estimate)
    association = [one.step5.association for one in theirs.imputations]
    covariance = [one.step3.covariance for one in theirs.imputations]
    return {
        "association": np.abs(ours.hazard[:, design.hazard.associations] / association - 1).max(),
        "covariance": np.abs(ours.covariance / covariance - 1).max(),
    }
