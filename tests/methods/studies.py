"""Models and estimators that the tests of the methods share, so that they share kernels too.

Calibration compiles one program for each shape of problem, and each takes about 8 seconds. Use one
of these standard shapes, with at most 512 subjects and a grid of five intervals, such as `GRID`:

* `pbc_model()` or `pbc_shaped_model()`, with the default `jc.Calibration()`;
* `covariate_model()` with `POOLED`;
* `covariate_model()` with `COX`, and the fixture `one_cox_shape` of this folder.

A new program is compiled when any of these changes:

* the number of subjects, rounded up to a power of two and to at least 512;
* the number of intervals, of markers, of terms in the longest trend, or of random effects in all;
* the number of the hazard's coefficients, or of the columns that associations interact with;
* the number of covariate columns, how many of them the markers' means use, or the number of the
  markers' fixed effects;
* the options `covariance`, `covariates_by_stratum`, `combine`, `second_stage` and `early_slopes`;
* with Cox's second stage, the room for a resample's events, which is a multiple of 64;
* `vmap_width`, and with it the number of imputations, if that is smaller.

Nothing else matters: not the data, the names, the grid's times, the form of an association, which
terms are random, `covariate_slopes`, `bootstrap`, `seed` or `workers`.
"""

import functools
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jc_jax as jc
from benchmarks.given_series import analyse_everyone, reduce_series
from jc_jax.data.prepare.pipeline import read_study
from jc_jax.data.tables.records import Records
from jc_jax.design.scaling import Scaling
from jc_jax.fitting import fit_quietly
from jc_jax.methods import as_method
from jc_jax.methods.subsets import draw_counts
from jc_jax.runtime import places
from jc_jax.runtime.resources import Resources
from jc_jax.runtime.settings import jax_settings

REFERENCE = Path(__file__).parents[1] / "reference"
GRID = (0, 0.5, 1, 2, 3, 4)
"""That of the PBC analysis. Simulated studies use it too."""
PBC_MARKERS = (
    "log(bili)",
    jc.Marker("log(albumin)", random="intercept"),
    jc.Marker("log(protime)", random="intercept"),
)
POOLED = jc.Calibration(covariance="pooled")
COX = jc.Calibration(2, "pooled", second_stage="cox")


def reference(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def pbc_model(markers=PBC_MARKERS, **options):
    columns = {"time": "day / 365.25", "event_time": "futime / 365.25", "event": "status > 0"}
    return jc.JointModel(markers, id="id", **columns, **{"grid": GRID, **options})


def simulated_model(markers=("x1", "x2", "x3"), **options):
    columns = {name: name for name in ("id", "time", "event_time", "event")}
    return jc.JointModel(markers, **columns | {"grid": GRID} | options)


def pbc_shaped_model(first="x1", **options):
    """A model of three simulated markers that shares its compiled programs with `pbc_model`."""
    others = [jc.Marker(name, random="intercept") for name in ("x2", "x3")]
    return simulated_model([first, *others], **options)


def covariate_model(covariate="z"):
    """A model of two simulated markers, with a covariate of the first one and of the hazard."""
    return simulated_model([jc.Marker("x1", covariates=covariate), "x2"], covariates=covariate)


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


def bootstrap_counts(estimator, numbers):
    """The counts of the resamples that the bootstrap draws for these replicates."""
    subjects = len(estimator.study.event)
    return np.stack([draw_counts(estimator.seed, number, subjects) for number in numbers])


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
    drawn = reduce_series(estimator.inputs.schedule, standardised(estimator, values))
    drawn = drawn._replace(projection=places.padded(drawn.projection))
    found = compiled(analyse_everyone, drawn, estimator.inputs, plan=estimator.plan)
    return estimator.design.to_user(found.estimate).map(lambda array: array[0]), found


@functools.cache
def _mapped(function, **static):
    def run(batch, shared):
        return jax.lax.map(lambda element: function(element, *shared, **static), batch)

    # These run for milliseconds, and LLVM's optimisations take half of the time to compile.
    return jax.jit(run, compiler_options={"xla_backend_optimization_level": 0})


def compiled(function, batch, *shared, **static):
    """Run a piece of a compiled program by itself, for each element of a batch."""
    with jax_settings():
        return jax.tree.map(np.array, _mapped(function, **static)(batch, shared))


def only(tree):
    """The first sample."""
    return jax.tree.map(lambda array: array[0], tree)
