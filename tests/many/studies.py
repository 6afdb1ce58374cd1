"""Small studies of correlated markers, and the same fit with its covariance written out."""

import functools
import warnings
from dataclasses import replace

import numpy as np

import jc_jax as jc

COLUMNS = {"id": "id", "time": "time", "event_time": "event_time", "event": "event"}
GRID = [0, 1, 2, 3, 4]


def draw(markers=4, subjects=300, real=(0.5, -0.5), factors=1, seed=0, **options):
    """The first markers act on the hazard. Each factor loads on intercepts and slopes."""
    loadings = np.random.default_rng(1).normal(size=(markers, 2, factors)) * [[0.5], [0.12]]
    given = {
        "association": np.pad(real, (0, markers - len(real))),
        "intercept": 0,
        "covariance": np.tile([0.4, 0.04], markers),
        "loadings": loadings.reshape(-1, factors),
        "residual_sd": 0.5,
        "baseline": -1.4,
    }
    return jc.simulate(subjects, markers, seed=seed, **given | options)


def model(markers=4, **options):
    names = [f"x{p + 1}" for p in range(markers)] if isinstance(markers, int) else markers
    return jc.JointModel(names, **COLUMNS | {"grid": GRID} | options)


def quietly(model, visits, **options):
    with warnings.catch_warnings(action="ignore"):
        return model.fit(visits, **options)


@functools.cache
def fitted(factors=1, penalty=None):
    return quietly(model(factors=factors), draw(), method=jc.Exact(penalty=penalty))


def written_out(fit):
    """As a fit with no factors and no draws, whose whole covariance is the same."""
    record, whole = fit._record, fit.covariance().to_numpy()
    old = record.design
    design = record.method.design(replace(old.model, factors=None), old.coding, old.scaling)
    parameters = record.estimate.parameters._replace(covariance=whole, loadings=None, blocks=None)
    estimate = replace(record.estimate, parameters=parameters, draws=None, std_error=None, flags={})
    return jc.Fit(replace(record, design=design, estimate=estimate), fit._study)
