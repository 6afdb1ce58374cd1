"""Why calibration predicts too high a risk on PBC: the slopes of subjects with early events."""

import warnings
from dataclasses import replace
from unittest import mock

import numpy as np

import jc_jax as jc
from benchmarks.designs import PAPER_MODEL
from benchmarks.studies.report import show
from jc_jax.methods.calibration.estimator import CalibrationEstimator
from jc_jax.methods.pairwise.fitter import Grouped, Progress

EARLY = 2
"""The strata of the first year, which share their slopes and their covariance."""
MODEL = replace(PAPER_MODEL, markers=("log(protime)",))
_fit_conditional = CalibrationEstimator.fit_conditional


def line(name: str, method: object, model: jc.JointModel = MODEL) -> dict[str, object]:
    visits = jc.datasets.pbc()
    fit = model.fit(visits, method=method, bootstrap=0)
    found = fit.tidy().groupby("parameter").estimate.first()
    risk = 1 - fit.predict(visits, landmark=0).query("time == 4").survival.mean()
    figures = {"mean slope": found["slope"], "slope's variance": found["var_slope"], "risk": risk}
    return {"fit": name} | {column: f"{value:.4f}" for column, value in figures.items()}


def with_later_slopes(self: CalibrationEstimator) -> tuple[Grouped, Progress]:
    """Step 1, but the early strata keep only their own mean at time 0."""
    (model, progress), to_user = _fit_conditional(self), self.design.paths.random_map
    means, covariance = to_user @ model.path, model.covariance.copy()
    # The check of far measurements fits again with fewer values.
    if len(self.study.histories.measurements[0].value) == self.usage.measurements[0]:
        variances = (to_user @ covariance @ to_user.T)[:, 1, 1]
        print("Slopes of step 1:", means[1].round(3), "and their variances:", variances.round(4))
    means[1, :EARLY], covariance[:EARLY] = means[1, EARLY], covariance[EARLY]
    return model._replace(path=np.linalg.solve(to_user, means), covariance=covariance), progress


def main() -> None:
    warnings.simplefilter("ignore")
    lines = [
        line("exact", "exact"),
        line("calibration", "calibration"),
        line("pooled", jc.Calibration(covariance="pooled")),
        line("grid 0, 2, 3, 4", "calibration", replace(MODEL, grid=(0, 2, 3, 4))),
    ]
    with mock.patch.object(CalibrationEstimator, "fit_conditional", with_later_slopes):
        lines.append(line("early strata with the next one's slopes", "calibration"))
    show("log(protime) on PBC", lines)


if __name__ == "__main__":
    main()
