"""Models and estimators that the tests of the methods share, so that they share kernels too."""

import functools
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jc_jax as jc
from jc_jax.data.prepare.pipeline import read_study
from jc_jax.data.tables.records import Records
from jc_jax.design.scaling import Scaling
from jc_jax.fitting import fit_quietly
from jc_jax.methods import as_method
from jc_jax.runtime.kernel import Kernel
from jc_jax.runtime.resources import Resources

REFERENCE = Path(__file__).parents[1] / "reference"
GRID = (0, 0.5, 1, 2, 3, 4)
"""That of the PBC analysis. Simulated studies use it too."""
PBC_MARKERS = (
    "log(bili)",
    jc.Marker("log(albumin)", random="intercept"),
    jc.Marker("log(protime)", random="intercept"),
)


def reference(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def pbc_model(markers=PBC_MARKERS, **options):
    columns = {"time": "day / 365.25", "event_time": "futime / 365.25", "event": "status > 0"}
    return jc.JointModel(markers, id="id", **columns, **{"grid": GRID, **options})


def simulated_model(markers=("x1", "x2", "x3"), **options):
    columns = {name: name for name in ("id", "time", "event_time", "event")}
    return jc.JointModel(markers, **columns | {"grid": GRID} | options)


def bind(model, visits, method="calibration", seed=0, **settings):
    """The estimator that `model.fit` would use."""
    method = as_method(method)
    study = read_study(model, Records(visits, None, model.id))
    design = method.design(model, study.coding, Scaling.of(study.histories))
    return method.estimator(design, study, seed, Resources(**settings))


def everyone(estimator):
    """The counts of the data as they are."""
    return np.ones((1, len(estimator.study.event)), dtype=int)


def resampled(estimator, samples, seed=0):
    subjects = len(estimator.study.event)
    chance = np.full(subjects, 1 / subjects)
    return np.random.default_rng(seed).multinomial(subjects, chance, size=samples)


def repeated(visits, ids, counts):
    """A table in which each subject stands as often as counted, under new identifiers."""
    copies = pd.DataFrame({"id": np.repeat(ids, counts)}).reset_index(names="copy")
    return visits.merge(copies, on="id").drop(columns="id").rename(columns={"copy": "id"})


def estimates(fit, *parameters):
    table = fit.tidy()
    return np.concatenate([table.estimate[table.parameter == name] for name in parameters])


def people_of(visits, estimator):
    """One row a subject, in the estimator's order."""
    return visits.groupby("id").first().loc[estimator.study.histories.ids].reset_index()


def quiet_fit(model, visits, **options):
    """Fit with no bootstrap unless one is asked for, and leave the warnings in the result."""
    return fit_quietly(model, visits, **{"bootstrap": 0, "workers": 1, **options})


def table_of(estimator, replicates):
    """Replicates as a frame whose columns are (parameter, term)."""
    table = estimator.design.table
    columns = pd.MultiIndex.from_tuples([label[:2] for label in table.labels])
    return pd.DataFrame(table.values(replicates.parameters), columns=columns)


def complete_series(**options):
    """A simulated study, and [markers, subjects, times] had nobody left it, in order of id."""
    visits = jc.simulate(grid=GRID, **options)
    whole = jc.simulate(grid=GRID, **{**options, "baseline": -1e3, "censoring": 0})
    values = whole.filter(regex=r"^x\d").to_numpy().T
    return visits, values.reshape(len(values), -1, len(GRID))


def standardised(estimator, values):
    """Series [markers, subjects, times] on the user's scale, as one sample on the standard one."""
    paths = estimator.design.paths
    return ((values.T - paths.marker_centre) / paths.marker_scale).transpose(2, 0, 1)[None]


def analyse(estimator, values):
    """Steps 3 to 5 on such series: the parameters on the user's scale, and all that was found."""
    found = estimator.analyse(standardised(estimator, values))
    return estimator.design.to_user(found.estimate).map(lambda array: array[0]), found


@functools.cache
def _kernel(function):
    return Kernel(function)


def compiled(function, lanes, *shared, **static):
    """Run a piece of a compiled program by itself, for each of the lanes."""
    return _kernel(function)(lanes, Resources(), shared, **static)


def only(tree):
    """The first sample."""
    return jax.tree.map(lambda array: array[0], tree)
