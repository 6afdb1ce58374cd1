"""The standard errors, against dense matrices, refitting with weights, and simulated truth."""

import tracemalloc
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jc_jax as jc
from jc_jax.data.prepare.pipeline import read_markers
from jc_jax.data.tables.records import Records
from jc_jax.design.markers.paths import PathDesign
from jc_jax.design.markers.summaries import summarise
from jc_jax.design.scaling import Scaling
from jc_jax.methods.two_stage.pairwise.visits import VisitsModel
from jc_jax.mixed_model.influence import MarkerData, influence
from jc_jax.mixed_model.pairs import fit_pair
from jc_jax.runtime.resources import Resources

MARKERS = [
    jc.Marker("x1", covariates="age", trend_covariates="arm"),
    jc.Marker("x2", random="intercept", covariates="arm"),
    jc.Marker("x3", covariates="age"),
]
"""Every pair has both covariates, so that all three share their compiled code."""


def slopes(function, x, step):
    """Central differences, with the parameters on the last axis."""
    moves = step * np.eye(len(x))
    return np.stack([function(x + h) - function(x - h) for h in moves], axis=-1) / (2 * step)


class DensePair:
    """Two markers' likelihood, from each subject's whole covariance matrix."""

    def __init__(self, found, visits):
        names = [marker.expression for marker in found.model.markers]
        long = visits.melt(["id", "time", "age", "arm"], names, "marker").sort_values("id")
        long = long.assign(intercept=1.0, slope=long.time, **{"arm × slope": long.arm * long.time})
        shape, table = (visits.id.nunique(), -1), found.tidy()

        def design(effects):
            columns = [(long.marker == marker) * long[effect] for marker, effect in effects]
            return np.stack([np.reshape(column.to_numpy(), shape) for column in columns], axis=-1)

        fixed, random = list(found.fixed_covariance.index), list(found.random_covariance.index)
        self.seen = long.value.notna().to_numpy().reshape(shape)
        self.y = long.value.fillna(0).to_numpy().reshape(shape)
        self.x = design([[*term.split(": "), kind][:2] for kind, term in fixed])
        self.z = design(random) * self.seen[..., None]
        self.marker = design([(name, "intercept") for name in names])
        self.upper = np.triu_indices(len(random))
        entries = [(random[a], random[b]) for a, b in zip(*self.upper, strict=True)]
        self.names = [*fixed, *entries, *(("residual_sd", name) for name in names)]
        covariance = found.random_covariance.to_numpy()[self.upper]
        self.estimate = np.r_[table.estimate[: len(fixed)], covariance, table.estimate[-2:]]

    def log_likelihoods(self, theta):
        fixed, entries, noise = np.split(theta, [self.x.shape[-1], -2])
        sigma = np.zeros((self.z.shape[-1],) * 2)
        sigma[self.upper] = sigma.T[self.upper] = entries
        diagonal = np.where(self.seen, self.marker @ noise**2, 1.0)
        v = self.z @ sigma @ self.z.mT + diagonal[..., None] * np.eye(diagonal.shape[1])
        r = ((self.y - self.x @ fixed) * self.seen)[..., None]
        return -(np.linalg.slogdet(v).logabsdet + (r.mT @ np.linalg.solve(v, r))[:, 0, 0]) / 2

    def scores(self, theta):
        return slopes(self.log_likelihoods, theta, 1e-4)

    def hessian(self):
        return slopes(lambda theta: self.scores(theta).sum(axis=0), self.estimate, 1e-4)


def test_three_markers_match_the_dense_sandwich_of_fieuws_and_verbeke(study, fit):
    visits = study(
        90,
        MARKERS,
        covariates={"age": lambda rng, n: rng.normal(5, 2, n), "arm": "binary"},
        covariance=0.3 * np.eye(5) + 0.1,
        residual_sd=[0.5, 0.8, 0.3],
        degrees_of_freedom=6,
        jitter=0.4,
        missing=0.2,
        seed=5,
    )
    pairs = [DensePair(fit(pair, visits), visits) for pair in combinations(MARKERS, 2)]
    scores = np.hstack([pair.scores(pair.estimate) for pair in pairs])
    assert_allclose(scores.sum(axis=0), 0, atol=5e-3)
    bread = np.linalg.inv(block_diag(*(pair.hessian() for pair in pairs)))
    stacked = [name for pair in pairs for name in pair.names]
    names = list(dict.fromkeys(stacked))
    averaging = np.array([[name == other for other in stacked] for name in names], dtype=float)
    averaging /= averaging.sum(axis=1, keepdims=True)
    theta = averaging @ np.concatenate([pair.estimate for pair in pairs])
    covariance = averaging @ bread @ scores.T @ scores @ bread @ averaging.T

    found = fit(MARKERS, visits)
    table = found.tidy()

    def row(value, kind, term):
        if kind.startswith("var_"):
            return value[((term, kind[4:]),) * 2]
        if kind == "correlation":
            a, b = (tuple(effect.split(": ")) for effect in term.split(" ~ "))
            return value[a, b] / np.sqrt(value[a, a] * value[b, b])
        return value[kind, term]

    def rows(theta):
        value = dict(zip(names, theta, strict=True))
        return np.array([row(value, *label) for label in table[["parameter", "term"]].to_numpy()])

    jacobian = slopes(rows, theta, 1e-6)
    expected, size = jacobian @ covariance @ jacobian.T, len(found.fixed_covariance)
    assert_allclose(table.estimate, rows(theta), atol=1e-5)
    assert_allclose(table.std_error, np.sqrt(np.diag(expected)), rtol=1e-4)
    assert_allclose(found.fixed_covariance, expected[:size, :size], rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize(("slope_variance", "rank"), [(0.25, 4), (0.0, 3)])
def test_influence_is_the_response_to_a_subjects_weight(slope_variance, rank, study):
    visits = study(100, 2, covariance=[0.25, 0.25, 0.25, slope_variance], jitter=0.3, seed=0)
    markers, resources = (jc.Marker("x1"), jc.Marker("x2")), Resources()
    coding, histories, _ = read_markers(markers, "time", Records(visits, None, "id"))
    scaling = Scaling.of(histories)
    paths = PathDesign(markers, coding, scaling)
    everyone = MarkerData(summarise(histories, paths), scaling.columns(histories))
    pair = fit_pair(paths, everyone, np.arange(2), resources)
    assert pair.sensitivity.rank == rank

    moves = influence(pair.model, everyone, pair.sensitivity.response, resources)
    weights = 1 + 0.05 * np.vstack([np.eye(4, 100), -np.eye(4, 100)])
    refitted, _ = VisitsModel(*everyone, paths.mean_maps, paths.random).fit(weights, resources)
    for move, values in zip(moves, refitted, strict=True):
        expected = (values[:4] - values[4:]).reshape(4, -1).T / 0.1
        assert_allclose(move[..., :4].reshape(-1, 4), expected, atol=2e-3 * np.abs(expected).max())


def coverage(tables, truth):
    """Of the intervals that are given, by kind of row."""
    table = pd.concat(table.assign(truth=truth) for table in tables).dropna(subset="conf_low")
    found = table.truth.between(table.conf_low, table.conf_high).groupby(table.parameter).mean()
    print(found.round(3))  # for docs/evidence/validation.md
    return found


TRUTH = np.repeat([1.0, 0.2, 0.4, 0.25, 0.75], [3, 3, 6, 15, 3])
DESIGN = {"intercept": 1, "slope": 0.2, "covariance": 0.3 * np.eye(6) + 0.1, "jitter": 0.3}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jc_jax.ConvergenceWarning")
@pytest.mark.parametrize(("degrees_of_freedom", "least"), [(None, 0.925), (5, 0.90)])
def test_intervals_cover_the_truth(degrees_of_freedom, least, study, fit):
    options = DESIGN | {"missing": 0.1, "censoring": 0.3, "degrees_of_freedom": degrees_of_freedom}
    runs = (study(400, seed=seed, **options) for seed in range(300))
    found = coverage((fit(["x1", "x2", "x3"], visits).tidy() for visits in runs), TRUTH)
    assert found.between(least, 0.975).all(), found
    assert (found[["intercept", "slope"]] > 0.925).all(), found


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jc_jax.ConvergenceWarning")
def test_fixed_effects_keep_their_coverage_at_a_singular_covariance(study, fit):
    options = DESIGN | {"covariance": [0.4, 0.4, 0.4, 0.0], "missing": 0.1}
    fits = [fit(["x1", "x2"], study(200, 2, seed=seed, **options)) for seed in range(500)]
    singular = [one.tidy()[:4] for one in fits if one.pairs.covariance_rank.item() < 4]
    assert len(singular) > 250
    assert coverage(singular, [1, 1, 0.2, 0.2]).between(0.92, 0.975).all()


@pytest.mark.slow
def test_dropout_by_the_true_values_biases_the_slope_and_the_joint_model_mends_it(fit):
    visits = jc.simulate(20_000, 1, association=1.0, baseline=-2.0, seed=1)
    columns = {"id": "id", "time": "time", "event_time": "event_time", "event": "event"}
    joint = jc.JointModel("x1", grid=[0, 1, 2, 3, 4], **columns).fit(visits, method="exact")
    alone, together = (
        one.tidy().set_index("parameter").loc["slope"] for one in (fit("x1", visits), joint)
    )
    print(alone, together)  # for docs/evidence/validation.md
    assert alone.estimate < -4 * alone.std_error
    assert abs(together.estimate) < 3 * together.std_error


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jc_jax.ConvergenceWarning")
def test_working_memory_follows_the_budget_and_not_the_subjects_times_the_rows(study, fit):
    names, visits = [f"x{p + 1}" for p in range(20)], study(3000, 20, visits=[0, 2, 4])
    fit(names[:2], visits)
    tracemalloc.start()
    try:
        fit(names, visits, memory="20MB", workers=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # Every subject's influence on the 40 × 40 covariance would take 38 MB by itself.
    assert peak < 30e6
