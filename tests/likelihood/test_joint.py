"""The hand-written gradient of the joint likelihood, against forward automatic derivatives.

A link meets the gradient in a term's `derivatives` alone, and a trend or an association in the
design's matrices alone. So a few models hold them all, and each costs one compilation.
"""

from dataclasses import fields

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jc_jax as jc
from jc_jax.data.prepare.pipeline import prepare
from jc_jax.design.hazard.marker_knots import with_marker_curves
from jc_jax.design.hazard.timeline import observe
from jc_jax.design.scaling import Scaling
from jc_jax.likelihood import joint
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.links import LINKS
from jc_jax.methods.exact.search.guess import first_guess
from jc_jax.model.association import FORMS
from jc_jax.model.trend import TRENDS
from jc_jax.runtime.resources import Resources
from jc_jax.runtime.settings import jax_settings
from jc_jax.terms.continuous import ContinuousHazard
from jc_jax.terms.event import EventTerm, Outcomes
from jc_jax.terms.grid import GridHazard
from tests.methods.studies import simulated_model

GRID = (0, 1, 2, 3)
MEAN = jc.Association(shared="mean")
STRAIGHT = [
    jc.Marker("x1", association=["value", "slope", "random_intercept"], covariates="z"),
    jc.Marker("x2", association=["average", "random_slope", MEAN], trend_covariates="z"),
    jc.Marker("x3", association=[jc.Association(lag=0.5), MEAN], random="intercept"),
]
CURVED = [
    jc.Marker("x1", trend="quadratic", random="all", association=["value", "slope", "average"]),
    jc.Marker("x2", trend=jc.BrokenLine([1.5]), random="all", association=["value", "slope"]),
    jc.Marker("x3", trend=jc.NaturalSpline([1.5]), association=["average", jc.Association(lag=1)]),
]
# With an interaction, each subject has factors of their own. By interval, the left one holds θ.
MODIFIED = [
    jc.Marker("x1", association=["value", jc.Association(interaction="z")]),
    jc.Marker(
        "x2",
        random="intercept",
        association=[
            jc.Association(by_interval=True),
            jc.Association(by_interval=True, interaction="z"),
        ],
    ),
]
MARKERS = [STRAIGHT, CURVED, MODIFIED]
OVER_TIME = [
    jc.Marker("x1", association=jc.Association(over_time=jc.Spline([1.5]))),
    jc.Marker("x2", association=["value", "slope"], covariates="z"),
]
SHAPED = [
    jc.Marker(
        "x1", association=[jc.Association(shape="spline"), jc.Association("change", window=1)]
    ),
    jc.Marker("x2", random="intercept", association=["value", jc.Association(interaction="x1")]),
]
CAUSES = {"a": "event == 1 and id < 30", "b": jc.Cause("event == 1 and id >= 30", covariates="z")}
SMALL_CAUSE = jc.Cause("event == 1 and id >= 30", markers=["x1"], covariates=[])
FURTHER = {
    "windows": (OVER_TIME, None, {"event_after": "event_time - (id < 30) / 2"}),
    "shapes": (SHAPED, None, {"event": CAUSES | {"b": SMALL_CAUSE}}),
    "causes": (["x1", "x2"], None, {"event": CAUSES, "baseline": "weibull"}),
    "causes on a grid": (["x1", "x2"], "logit", {"event": CAUSES, "baseline": "constant"}),
    "families": (
        [
            jc.Marker("x1", family="student", visit_covariates="switched"),
            jc.Marker("floor(abs(x2))", family="negative_binomial", random="intercept"),
            jc.Marker("min(floor(abs(x3)), 2)", family="ordinal", random="intercept"),
        ],
        "cloglog",
    ),
    "limits": (
        [
            jc.Marker("x1", below="x1 < 0", above="x1 > 3", visit_covariates="switched"),
            jc.Marker("x2 > 1", family="binary", random="intercept"),
            "x3",
        ],
        "probit",
    ),
    "correlated errors": (
        [
            jc.Marker("x1", visit_covariates="switched"),
            jc.Marker("floor(abs(x2))", family="poisson", random="intercept"),
            jc.Marker("x3", random="intercept"),
        ],
        None,
        {"errors": "correlated"},
    ),
}
CASES = [
    (MARKERS[k % len(MARKERS)], list(LINKS)[k % len(LINKS)])
    for k in range(max(len(MARKERS), len(LINKS)))
]


def likelihood_of(markers, link, options=None):
    visits = jc.simulate(
        60,
        grid=GRID,
        covariates={"z": "normal"},
        time_varying={"switched": "switch"},
        visits=np.arange(0, 3.1, 0.5),
        jitter=0.2,
        missing=0.3,
        censoring=0.4,
        censor_at="anywhere",
    )
    visits.loc[visits.id <= 3, "x2"] = np.nan
    grid = (0, 0.5, 1, 2, 3) if markers is MODIFIED else GRID
    scale = {"grid": grid, "link": link} if link else {"grid": None, "baseline": "spline"}
    model = simulated_model(
        markers, covariates="z", time_varying="switched", **scale | (options or {})
    )
    study = with_marker_curves(model, prepare(model, visits), are_modelled=True)
    assert ((study.exposure > 0) & (study.exposure < 1)).any()
    design = jc.Exact().design(model, study.coding, Scaling.of(study.histories))
    return Likelihood(design, study, observe(design, study), Resources())


@pytest.fixture(
    scope="module",
    params=[
        *(pytest.param(case, id=case[1]) for case in CASES),
        *(pytest.param(case, id=name, marks=pytest.mark.slow) for name, case in FURTHER.items()),
    ],
)
def compiled(request):
    """A likelihood, and a function for its evaluation and its automatic slope in one direction."""
    likelihood = likelihood_of(*request.param)

    @jax.jit
    def differentiate(at, direction, data, weight, placement):
        def evaluate(at):
            found = joint.evaluate(at, data, weight, placement, likelihood.terms)
            return found.log_likelihood, found

        return jax.jvp(evaluate, (at,), (direction,), has_aux=True)[1:]

    return likelihood, differentiate


def directions(at, rng):
    """For each array of parameters, a direction in it alone. That in Σ is symmetric."""
    named, tree = jax.tree.flatten_with_path(at)
    for path, moved in named:
        name, step = jax.tree_util.keystr(path), rng.normal(size=moved.shape)
        step = step + step.T if name.endswith("covariance") else step
        yield name, tree.unflatten(step if own == path else 0 * leaf for own, leaf in named)


@pytest.mark.parametrize("adapted", [False, True], ids=["plain nodes", "adapted nodes"])
@pytest.mark.parametrize("singular", [False, True], ids=["regular", "singular"])
def test_the_gradient_equals_the_automatic_one(compiled, singular, adapted):
    (likelihood, differentiate), rng = compiled, np.random.default_rng(0)
    x, layout = first_guess(likelihood)
    x = x + 0.15 * rng.normal(size=len(x))
    if singular:
        later = layout.factor[:, 1:]
        x[later[later >= 0]] = 0
    at = layout.parameters(x)
    assert (np.linalg.matrix_rank(at.markers.covariance) == 1) == singular
    weight = rng.exponential(size=likelihood.subjects) * (rng.random(likelihood.subjects) > 0.2)
    placement = likelihood.plain_quadrature().placement

    def along(direction):
        (group,) = likelihood.in_blocks(
            likelihood.plain_quadrature(1)._replace(placement=placement)
        )
        arguments = group._replace(weight=likelihood.paged[0].blocked.blocks.cut(weight))
        with jax_settings():
            return jax.tree.map(np.asarray, differentiate(at, direction, *arguments))

    if adapted:
        placement = placement.adapted(likelihood.from_blocks(along(at)[1].subjects.moments))
        assert abs(placement.shift).max() > 0
    for name, direction in directions(at, rng):
        slope, found = along(direction)
        ours = sum(jax.tree.leaves(jax.tree.map(np.vdot, found.gradient, direction)))
        assert ours == pytest.approx(slope, rel=1e-6 if singular else 1e-9), name
        # A direction that is not empty moves the likelihood, so the comparison is not of zeros.
        assert (slope != 0) == any(leaf.any() for leaf in jax.tree.leaves(direction)), name


@pytest.mark.parametrize("link", LINKS)
def test_a_links_derivatives_equal_the_automatic_ones(link):
    rng, term = np.random.default_rng(0), GridHazard(LINKS[link])
    eta, own = np.linspace(-8, 3, 200).reshape(4, 50), np.zeros((0, 50))
    seen = Outcomes(rng.random(eta.shape), 1.0 * (rng.random(eta.shape) < 0.5))
    with jax_settings():
        ours = jax.jit(term.derivatives)(eta, own, seen)
        automatic = jax.jit(EventTerm.derivatives, static_argnums=0)(term, eta, own, seen)
    for found, expected in zip(ours, automatic, strict=True):
        assert_allclose(found, expected, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("link", ["cloglog", "logit"])
def test_the_score_of_competing_causes_equals_the_automatic_one(link):
    rng, term = np.random.default_rng(0), GridHazard(LINKS[link], causes=2)
    eta, own = rng.normal(-1, 2, (4, 50)), np.zeros((0, 50))
    failed = np.concatenate(rng.integers(3, size=(2, 50)) == np.array([1, 2])[:, None, None])
    seen = Outcomes(np.tile(rng.random((2, 50)), (2, 1)), 1.0 * failed)
    with jax_settings():
        ours = jax.jit(term.derivatives)(eta, own, seen)
        automatic = jax.jit(EventTerm.derivatives, static_argnums=0)(term, eta, own, seen)
    assert_allclose(ours.score, automatic.score, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("causes", [1, 2])
def test_a_continuous_hazard_counts_an_event_in_any_row(causes):
    rng, term = np.random.default_rng(0), ContinuousHazard(causes)
    eta, none = rng.normal(-1, 1, (6, 50)), np.zeros((0, 50))
    seen = Outcomes(rng.random(eta.shape), 1.0 * (rng.random(eta.shape) < 0.4))
    seen.failed[:: 6 // causes] = 0
    expected, quicker = seen.exposure * np.exp(eta), term.for_outcomes([seen])
    assert quicker.event_rows == 6 // causes - 1
    for version in (term, quicker):
        with jax_settings():
            ours = jax.jit(version.derivatives)(eta, none, seen)
        assert_allclose(
            ours.log_probability, (seen.failed * eta - expected).sum(axis=0), rtol=1e-12
        )
        assert_allclose(ours.score, seen.failed - expected, rtol=1e-12)


def test_the_cases_hold_every_trend_and_every_option_of_an_association():
    markers = [marker for case in (*MARKERS, OVER_TIME, SHAPED) for marker in case]
    associations = [own for marker in markers for own in marker.associations]
    assert {type(marker.path) for marker in markers} == set(TRENDS.values())
    assert {own.form for own in associations} == set(FORMS)
    for option in fields(jc.Association):
        assert any(getattr(own, option.name) != option.default for own in associations), option
