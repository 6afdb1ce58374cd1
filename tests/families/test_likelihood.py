"""The likelihood of each family, and all that follows from it, against dense integrals and R."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logsumexp

import jc_jax as jc
from jc_jax.data.prepare.pipeline import prepare
from jc_jax.design.hazard.timeline import observe
from jc_jax.design.parameters import UserParameters
from jc_jax.design.scaling import Scaling
from jc_jax.fitting import fit_quietly
from jc_jax.likelihood.coordinates import locate
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.methods.exact.search.objective import Objective
from jc_jax.methods.exact.search.pilot import matching
from jc_jax.methods.exact.search.preconditioner import precondition
from jc_jax.runtime.resources import Resources
from tests.families.dense import Dense, model_of, rows_of
from tests.methods.studies import reference

DRAWN = {"grid": None, "baseline": -2.3, "association": 0.6, "jitter": 0.3, "missing": 0.15}
DRAWN |= {"covariance": [1.0, 0.1], "slope": 0.1, "time_varying": {"batch": "switch"}}
CASES = {
    "limits": ({"below": "low", "above": "high"}, {"below": {"x": 0.8}, "above": {"x": 3.0}}),
    "student": ({"family": "student"}, {"residual_df": 2.5, "residual_sd": 0.25}),
    "binary": ({"family": "binary"}, {"covariance": [4.0, 0.5]}),
    "ordinal": ({"family": "ordinal"}, {"covariance": [3.0, 0.4], "threshold": [1.0, 3.0]}),
    "poisson": ({"family": "poisson"}, {}),
    "negative_binomial": ({"family": "negative_binomial"}, {"size": 3}),
}


@pytest.fixture(scope="module", params=[pytest.param(n, marks=pytest.mark.slow) for n in CASES])
def case(request):
    options, drawn = CASES[request.param]
    marker = jc.Marker("x", visit_covariates="batch", **options)
    visits = jc.simulate(120, marker, **DRAWN | drawn, visit_covariate=0.5)
    fit = fit_quietly(model_of(marker), visits)
    return fit, visits, Dense(marker, rows_of(fit), 241 if request.param == "student" else 121)


def test_the_log_likelihood_equals_a_dense_integral_and_is_at_its_maximum(case):
    fit, visits, dense = case
    assert fit.diagnostics.converged
    assert fit.log_likelihood == pytest.approx(dense.log_likelihood(visits), abs=0.005)
    # Along one direction in all parameters at once, a step of h gains nothing at first order.
    table, rng = fit.tidy().dropna(subset="std_error"), np.random.default_rng(0)
    step = 0.005 * table.std_error * rng.choice([-1, 1], len(table))
    ends = []
    for sign in (1, -1):
        moved = (table.estimate + sign * step).groupby(table.parameter)
        rows = dense.rows | {name: values.to_numpy() for name, values in moved}
        ends.append(Dense(dense.marker, rows, dense.nodes).log_likelihood(visits))
    assert abs(ends[0] - ends[1]) / 0.01 < 0.03


@pytest.mark.filterwarnings("ignore::jc_jax.DataWarning", "ignore::jc_jax.ConvergenceWarning")
def test_predictions_and_paths_equal_the_dense_ones(case):
    fit, visits, dense = case
    some = visits[visits.id <= 12]
    patients = [patient for _, patient in some.groupby("id")]
    found = fit.predict(some, landmark=2, times=3.5)
    assert_allclose(
        found.survival, [dense.survival(patient, 2, 3.5) for patient in patients], atol=2e-3
    )
    assert ((found.conf_low < found.survival) & (found.survival < found.conf_high)).all()
    link = fit.predict_paths(some, landmark=2, times=[3], scale="link")
    weights = np.array([dense.weights(patient, 2) for patient in patients])
    assert_allclose(link.estimate, weights @ dense.true(3), atol=0.02)
    columns, cuts = ["estimate", "conf_low", "conf_high"], np.r_[0, dense.rows.get("threshold", [])]
    x = link[columns].to_numpy()
    mean = {"normal": x, "student": x, "poisson": np.exp(x), "negative_binomial": np.exp(x)}.get(
        dense.marker.family, expit(x[..., None] - cuts).sum(axis=-1)
    )
    assert_allclose(fit.predict_paths(some, landmark=2, times=[3])[columns], mean)


def test_quantile_residuals_are_standard_normal(case):
    residuals = case[0].residuals()
    assert stats.kstest(residuals.standardised, "norm").pvalue > 0.01
    assert abs(residuals.standardised.std() - 1) < 0.08


def test_raw_residuals_centre_on_zero(case):
    """A censored value is reported as its limit, so it counts by its mean beyond that limit."""
    fit, _, dense = case
    residuals = fit.residuals()
    completed = residuals.residual.copy()
    if dense.marker.below:
        sd = dense.rows["residual_sd"].item()
        for side, sign in (("below", -1), ("above", 1)):
            z = sign * residuals.residual[residuals.limit == side] / sd
            assert len(z) > 10
            completed[z.index] = sign * sd * stats.norm.pdf(z) / stats.norm.sf(z)
    assert abs(completed.mean()) < 0.1 * residuals.observed.std()


@pytest.mark.parametrize(
    ("family", "column"),
    [("binary", "hepato"), ("poisson", "floor(platelet / 50)"), ("ordinal", "stage")],
)
def test_with_no_association_the_likelihood_is_that_of_a_mixed_model_in_r(family, column):
    expected = {name: np.array(values) for name, values in reference("glmm")[family].items()}
    marker = jc.Marker(column, family=family, random="intercept")
    columns = {"id": "id", "time": "day / 365.25", "event_time": "futime / 365.25"}
    model = jc.JointModel(marker, **columns, event="status == 2", baseline="constant")
    study = prepare(model, jc.datasets.pbc())
    design = jc.Exact().design(model, study.coding, Scaling.of(study.histories))
    log_rate = np.log(study.event.sum() / study.event_time.sum())
    fixed, variance = np.r_[expected["intercept"], expected["slope"]], expected["var_intercept"]
    at = design.to_standard(
        UserParameters(
            np.r_[0, log_rate],
            np.zeros(2),
            fixed,
            variance[None],
            np.zeros(0),
            expected["threshold"],
        )
    )
    likelihood = matching(Likelihood(design, study, observe(design, study), Resources()), at)
    position, nodes = locate(design, at), likelihood.plain_quadrature(5)
    state = likelihood.at(position, likelihood.at(position, nodes).adapted)
    of_markers = state.evaluation.log_likelihood + likelihood.change_of_scale.sum()
    of_markers -= study.event.sum() * (log_rate - 1)
    assert of_markers == pytest.approx(expected["log_likelihood"], abs=0.002)
    scores = precondition(Objective(likelihood), position, state.evaluation) @ state.gradient
    assert np.abs(scores[len(at.hazard) :]).max() < 0.01


def _several(fit, visits, z, log_weight):
    """The log-likelihood of markers with random intercepts, at some standard normal nodes."""
    rows, markers = rows_of(fit), fit.model.markers
    pairs, correlation = np.triu_indices(len(markers), 1), np.eye(len(markers))
    correlation[pairs] = correlation[pairs[::-1]] = rows["correlation"]
    level = rows["intercept"] + z @ np.linalg.cholesky(correlation).T * rows["var_intercept"] ** 0.5
    normal = [p for p, marker in enumerate(markers) if marker.family == "normal"]
    rho, sd = rows.get("error_correlation", [0])[0], rows.get("residual_sd", np.zeros(0))
    omega = np.outer(sd, sd) * (rho + (1 - rho) * np.eye(len(sd)))
    rate, rise = rows["baseline"] + level @ rows["association"], rows["association"] @ rows["slope"]
    total = 0.0
    for _, patient in visits.groupby("id"):
        end, event = patient.event_time.iloc[0], patient.event.iloc[0]
        value = (
            log_weight + event * (rate + rise * end) - np.exp(rate) * np.expm1(rise * end) / rise
        )
        for visit in patient.to_dict("records"):
            x = level + rows["slope"] * visit["time"]
            x[:, 0] += rows.get("visit_covariate", [0])[0] * visit.get("batch", 0)
            y = np.array([visit[marker.expression] for marker in markers])
            low = np.array([bool(marker.below and visit[marker.below]) for marker in markers])
            exact = [p for p in normal if not (np.isnan(y[p]) or low[p])]
            if exact:
                law = stats.multivariate_normal(y[exact], omega[np.ix_(exact, exact)])
                value += law.logpdf(x[:, exact])
            for p in np.flatnonzero(low & ~np.isnan(y)):
                value += stats.norm.logcdf(y[p], x[:, p], sd[p])
            for p in set(np.flatnonzero(~np.isnan(y))) - set(normal):
                value -= np.logaddexp(0, (1 - 2 * y[p]) * x[:, p])
        total += logsumexp(value)
    return total


def _cube(count):
    line = np.linspace(-5, 5, count)
    z = np.array(np.meshgrid(line, line, line)).reshape(3, -1).T
    return z, stats.norm.logpdf(z).sum(axis=1) + 3 * np.log(line[1] - line[0])


def _levels(*markers):
    return [replace(marker, random="intercept") for marker in markers]


LEVELS = DRAWN | {"association": [0.6, -0.4, 0.4], "covariance": 0.7 * np.eye(3) + 0.3}


@pytest.mark.slow
def test_correlated_errors_with_a_shift_and_a_binary_marker_equal_a_dense_integral():
    markers = _levels(
        jc.Marker("x", visit_covariates="batch"), jc.Marker("y"), jc.Marker("b", family="binary")
    )
    visits = jc.simulate(70, markers, **LEVELS, error_correlation=0.6, visit_covariate=0.5)
    again = visits[visits.id <= 3].assign(x=lambda rows: rows.x + 0.3, y=lambda rows: rows.y - 0.4)
    visits = pd.concat([visits, again])
    fit = fit_quietly(model_of(markers, errors="correlated"), visits)
    assert fit.log_likelihood == pytest.approx(_several(fit, visits, *_cube(41)), abs=0.005)
    shuffled = visits.sample(frac=1, random_state=0)
    assert fit_quietly(fit.model, shuffled).tidy().equals(fit.tidy())


@pytest.mark.slow
def test_subjects_take_only_the_dimensions_of_the_markers_that_they_have_censored():
    markers = _levels(jc.Marker("x", below="x_low"), jc.Marker("y", below="y_low"), jc.Marker("z"))
    visits = jc.simulate(200, markers, **LEVELS, below={"x": -0.5, "y": -1.0})
    fit = fit_quietly(model_of(markers), visits)
    assert fit.log_likelihood == pytest.approx(_several(fit, visits, *_cube(41)), abs=0.005)
    design, study = fit._record.design, fit._study
    likelihood = Likelihood(design, study, observe(design, study), Resources())
    measured = visits.assign(
        x_low=visits.x_low & visits.x.notna(), y_low=visits.y_low & visits.y.notna()
    )
    censored = measured.groupby("id")[["x_low", "y_low"]].any().sum(axis=1)
    assert likelihood.arrangement.needs.tolist() == (1 + censored[study.histories.ids]).tolist()
    sizes = likelihood.in_blocks(likelihood.plain_quadrature(2))[0].data.spans[:4, 1]
    assert sizes[0] > 20 * sizes[-1]


@pytest.mark.slow
def test_five_binary_markers_are_within_the_reported_error_of_a_large_sample():
    markers = _levels(*(jc.Marker(f"b{p}", family="binary") for p in range(5)))
    drawn = {"association": [0.4, 0, 0.4, -0.3, 0], "covariance": 0.7 * np.eye(5) + 0.3}
    visits = jc.simulate(100, markers, **DRAWN | drawn, intercept=-0.3)
    fit = fit_quietly(model_of(markers), visits)
    details = fit.diagnostics.details
    assert (details["quadrature_rule"], details["quadrature_dimensions"]) == (
        "quasi-Monte Carlo",
        5,
    )
    z = stats.qmc.MultivariateNormalQMC(np.zeros(5), rng=0).random(2**17)
    assert details["quadrature_error"] < 0.1
    assert fit.log_likelihood == pytest.approx(_several(fit, visits, z, -np.log(len(z))), abs=0.1)


def test_a_limit_that_no_value_passes_gives_the_plain_fit():
    visits, options = jc.simulate(markers=1), {"grid": range(5), "baseline": "interval"}
    plain = fit_quietly(model_of("x1", **options), visits, method="exact")
    limited = fit_quietly(model_of(jc.Marker("x1", below="x1 < -99"), **options), visits)
    assert limited.tidy().equals(plain.tidy())
    assert limited.log_likelihood == plain.log_likelihood


@pytest.mark.slow
def test_counts_with_no_overdispersion_reach_the_poisson_fit_and_say_so():
    visits = jc.simulate(150, jc.Marker("x", family="poisson"), **DRAWN)
    # Binomial thinning of a rounded mean leaves less variance than Poisson's.
    true = jc.simulate(150, jc.Marker("x", family="poisson"), **DRAWN, truth=True).true_x
    visits["x"] = np.random.default_rng(0).binomial(np.ceil(2 * np.exp(true)).astype(int), 0.5)
    simple, full = (
        fit_quietly(model_of(jc.Marker("x", family=family)), visits)
        for family in ("poisson", "negative_binomial")
    )
    assert full.diagnostics.converged
    assert full.log_likelihood == pytest.approx(simple.log_likelihood, abs=0.005)
    assert full.tidy().query("parameter == 'size'").note.item() == "boundary"
    assert "family='poisson' gives the same fit" in " ".join(str(full).split())
    test = jc.likelihood_ratio_test(simple, full)
    assert (test.df, test.boundary) == (1, True)
