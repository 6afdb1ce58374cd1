"""What follows a curved fit: its ratios, its printed contrasts and tests, its plots and limits."""

import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import jc_jax as jc
from jc_jax import Association, Covariate, Marker
from jc_jax.errors import DataError, DataWarning

PBC, X, Z = jc.datasets.pbc(), "log(bili)", stats.norm.ppf(0.975)
COLUMNS = {"id": "id", "time": "day / 365.25", "event_time": "futime / 365.25"}
COLUMNS |= {"event": "status == 2", "baseline": jc.Piecewise([3, 6])}
SQUARE, BY_SEX = Association(shape="quadratic"), Association(interaction="sex")
COVARIATES = [Covariate("age", shape="quadratic"), "sex"]
COVARIATES += [Covariate("trt", over_time=jc.Piecewise([3]))]


def model(association=(SQUARE, BY_SEX), covariates=COVARIATES):
    return jc.JointModel(Marker(X, association=association), **COLUMNS, covariates=covariates)


@pytest.fixture(scope="module")
def fit():
    return model().fit(PBC)


@pytest.fixture
def ax():
    return Figure().subplots()


def by_hand(fit, weights):
    """The estimates and the covariance of some combinations of x, x², x × sex, age and so on."""
    rows = fit.tidy().query("parameter in ['association', 'hazard_covariate']")
    weights = np.pad(weights, [(0, 0), (0, len(rows) - np.shape(weights)[1])])
    covariance = fit._record.estimate.hazard_covariance[np.ix_(rows.index, rows.index)]
    assert_allclose(np.diag(covariance) ** 0.5, rows.std_error)
    return weights @ rows.estimate, weights @ covariance @ weights.T


def test_a_ratio_is_a_combination_of_the_tidy_coefficients(fit):
    table = fit.hazard_ratio(X, at=[-0.5, 2], versus=1, given={"sex": ["f", "m"]})
    weights = [
        [x - 1, x**2 - 1, (x - 1) * (sex == "m")]
        for x, sex in zip(table["at"], table.sex, strict=True)
    ]
    estimate, covariance = by_hand(fit, weights)
    error = np.sqrt(np.diag(covariance))
    assert len(table) == 4
    assert_allclose(table.estimate, np.exp(estimate))
    assert_allclose(table.conf_low, np.exp(estimate - Z * error))
    assert_allclose(table.p_value, 2 * stats.norm.sf(abs(estimate / error)))


def test_a_covariates_ratio_follows_the_marker_and_the_time(fit):
    of_sex = fit.hazard_ratio("sex", given={X: [0, 2]})
    assert_allclose(of_sex.difference, by_hand(fit, [[0, 0, x, 0, 0, 1] for x in (0, 2)])[0])
    of_arm = fit.hazard_ratio("trt", given={"time": [1, 3, 3.01]})
    assert_allclose(of_arm.difference, by_hand(fit, np.eye(8)[[6, 6, 7]])[0])


def test_a_curve_prints_as_contrasts_with_its_tests(fit):
    lines = {
        line.strip().split("  ")[0]: line.split()[-1] for line in str(fit).splitlines() if line
    }
    assert not any("square" in name for name in lines)
    assert sum(name.startswith("age: ") and " vs " in name for name in lines) == 4
    for name, weights in {
        "age: test of curvature": np.eye(5)[[4]],
        "trt: test of any effect": np.eye(8)[6:],
        "trt: test of change over time": [[0] * 6 + [1, -1]],
    }.items():
        estimate, covariance = by_hand(fit, weights)
        statistic = estimate @ np.linalg.solve(covariance, estimate)
        assert float(lines[name]) == pytest.approx(stats.chi2.sf(statistic, len(weights)), rel=0.06)


@pytest.mark.parametrize(
    ("term", "asked", "message"),
    [
        ("albumin", {}, "has no term 'albumin'. It has"),
        (X, {"given": {"sex": "x"}}, "no level of 'sex'"),
        (X, {"given": {X: 1}}, "is what is compared"),
        (X, {"given": 3}, "must be a dict"),
        (X, {"at": ["high"]}, "must be numbers"),
        (X, {"at": [np.nan]}, "must be numbers"),
        (X, {"at": []}, "is empty"),
        (X, {"versus": [0, 1]}, "Give one"),
        ("trt", {"at": [1, 4]}, r"given=\{'time'"),
        ("trt", {"given": {"time": 1000}}, "in the unit of event_time"),
    ],
)
def test_a_ratio_that_has_no_meaning_is_refused(fit, term, asked, message):
    with pytest.raises(DataError, match=message):
        fit.hazard_ratio(term, **asked)


def test_a_value_in_the_wrong_unit_is_called_an_extrapolation(fit):
    with pytest.warns(DataWarning, match="extrapolation"):
        fit.hazard_ratio(X, at=20)


def test_the_plot_draws_the_tables_ratios_over_a_rug(fit, ax):
    jc.plots.hazard_ratio(fit, "age", versus=50, ax=ax)
    at, drawn = max((line.get_data() for line in ax.lines), key=lambda xy: len(set(xy[1])))
    assert_allclose(drawn, fit.hazard_ratio("age", at=at, versus=50).estimate)
    assert ax.get_yscale() == "log"
    marks = [segment[0, 0] for segment in ax.collections[-1].get_segments()]
    assert_allclose(marks, np.sort(PBC.drop_duplicates("id").age))


@pytest.mark.parametrize(
    ("term", "against", "x_label"),
    [(X, "time", "day"), (X, "value", X), (X, "age", "age"), ("sex", "time", "day")],
)
def test_each_test_of_the_form_has_a_plot(fit, ax, term, against, x_label):
    jc.plots.hazard_form(fit, term, against=against, ax=ax)
    assert x_label in ax.get_xlabel()
    assert ax.lines
    assert all(np.isfinite(line.get_ydata().astype(float)).all() for line in ax.lines)


def test_a_fit_that_has_given_its_ratios_can_still_be_pickled(fit):
    ratios = fit.hazard_ratio(X)
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).hazard_ratio(X), ratios)


def test_a_loaded_fit_has_the_same_ratios_and_its_report_states_the_shapes(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = jc.load(tmp_path / "fit")
    assert str(loaded) == str(fit)
    assert_frame_equal(loaded.hazard_ratio(X), fit.hazard_ratio(X))
    loaded.report(tmp_path / "report.html")
    assert "quadratic" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_line_is_nested_in_a_curve_but_one_curve_is_not_in_another(fit):
    plain = model(["value", BY_SEX], ["age", "sex", "trt"]).fit(PBC)
    test = jc.likelihood_ratio_test(plain, fit)
    assert test.df == 3
    assert test.statistic == pytest.approx(2 * (fit.log_likelihood - plain.log_likelihood))
    spline = model([Association(shape="spline"), BY_SEX]).fit(PBC)
    with pytest.raises(DataError, match="nested"):
        jc.likelihood_ratio_test(fit, spline)


@pytest.mark.slow
def test_a_markers_curved_covariate_is_its_column_and_its_square():
    def fixed_effects(covariates):
        mixed = jc.MixedModel(Marker(X, covariates=covariates), id="id", time="day / 365.25")
        return mixed.fit(PBC).tidy().query("parameter == 'marker_covariate'")

    curved, by_columns = map(fixed_effects, (COVARIATES[0], ["age", "age ** 2"]))
    columns = ["estimate", "std_error"]
    assert_allclose(curved[columns], by_columns[columns], rtol=1e-3)


@pytest.mark.slow
def test_the_posterior_agrees_with_the_curved_likelihood():
    square, asked = model(SQUARE, ["age"]), {"term": X, "at": [1, 2.5], "versus": 0}
    exact, bayes = square.fit(PBC), square.fit(PBC, method="bayes", progress=False)
    ratios, posterior = exact.hazard_ratio(**asked), bayes.hazard_ratio(**asked)
    assert_allclose((posterior.difference - ratios.difference) / ratios.std_error, 0, atol=0.35)
    assert_allclose(posterior.std_error, ratios.std_error, rtol=0.15)
    patients = PBC.query("id <= 30 and futime > 1200")
    widths = (f.predict(patients, landmark=3, times=[6]) for f in (exact, bayes))
    by_delta, by_draws = (table.conf_high - table.conf_low for table in widths)
    assert np.median(by_delta / by_draws) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("sd", "visits"), [(1.2, range(5)), (1.5, [0, 2, 4])])
def test_a_noisy_u_has_the_standard_errors_of_a_far_finer_rule(sd, visits):
    marker = Marker("x", association=SQUARE)
    drawn = {"association": [0, 0.4], "covariance": [1, 0.05], "residual_sd": sd, "baseline": -2.5}
    visits = jc.simulate(400, marker, grid=None, visits=visits, intercept=0, slope=0, **drawn)
    u = jc.JointModel(marker, id="id", time="time", event_time="event_time", event="event")
    usual, fine = (u.fit(visits, method=m).tidy() for m in (None, jc.Exact(tolerance=1e-5)))
    assert_allclose(usual.std_error, fine.std_error, rtol=0.02)
    assert_allclose((usual.estimate - fine.estimate) / fine.std_error, 0, atol=0.02)
