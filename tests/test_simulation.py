"""The simulator, against closed forms and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import jc_jax as jc

COLUMNS = {"id": "id", "time": "time", "event_time": "event_time", "event": "event"}
NO_EVENTS = {"baseline": -50, "association": 0, "truth": True}
LINKS = {"probit": "Probit", "logit": "Logit", "cloglog": "CLogLog"}


def periods(table):
    """A row for each interval at risk, when visits stand on the grid 0, ..., 4."""
    rows = table[(table.time < 4) & (table.time < table.event_time)]
    return rows.assign(failed=(rows.event == 1) & (rows.event_time <= rows.time + 1))


def assert_hazard(rows, design, truth, link="probit"):
    family = sm.families.Binomial(getattr(sm.families.links, LINKS[link])())
    matrix = np.column_stack(design).astype(float)
    fit = sm.GLM(rows.failed.to_numpy(float), matrix, family).fit()
    assert fit.bse.max() < 0.1
    assert np.abs((fit.params - truth) / fit.bse).max() < 3.7


def lines(table, marker):
    """Each subject's true intercept and slope, from a table with no events."""
    values = table[f"true_{marker}"].to_numpy().reshape(-1, 5)
    return np.stack([values[:, 0], values[:, 1] - values[:, 0]])


def test_the_default_has_the_risk_of_table_1():
    table = jc.simulate(100_000)
    subjects = table.drop_duplicates("id")
    assert list(table) == ["id", "time", "event_time", "event", "x1", "x2", "x3"]
    assert jc.simulate().id.nunique() == 300
    # Survival is an orthant probability: the four latent predictors are jointly normal.
    starts = np.arange(4)
    covariance = np.eye(4) + 2 * 0.4**2 * 0.25 * (1 + np.outer(starts, starts))
    for k in range(1, 5):
        normal = stats.multivariate_normal(np.full(k, -1.75 + 0.8), covariance[:k, :k], seed=0)
        failed = (subjects.event == 1) & (subjects.event_time <= k)
        assert failed.mean() == pytest.approx(1 - normal.cdf(np.zeros(k)), abs=0.005)
    first = table.loc[table.time == 0, ["x1", "x2", "x3"]]
    assert_allclose(first.mean(), [1, 0.5, 1], atol=0.01)
    assert_allclose(first.cov(), (0.25 + 0.75**2) * np.eye(3), atol=0.012)


@pytest.mark.parametrize("link", LINKS)
def test_a_regression_on_the_true_values_recovers_the_hazard(link):
    baseline = [-2, -1.5, -1.75, -1]
    rows = periods(jc.simulate(10_000, link=link, baseline=baseline, slope=0.1, truth=True))
    design = [rows[["true_x1", "true_x2", "true_x3"]], pd.get_dummies(rows.time)]
    assert_hazard(rows, design, [0.4, 0, 0.4, *baseline], link)


def test_covariates_enter_the_hazard():
    table = jc.simulate(
        15_000,
        1,
        covariates={"age": "normal", "arm": ["placebo", "low", "high"], "sex": "binary"},
        time_varying={"switched": "switch"},
        hazard_covariate={"arm": [-0.2, -0.5], "age": 0.3, "switched": 0.6},
        truth=True,
    )
    rows = periods(table)
    design = [rows.true_x1, rows.time * 0 + 1, rows.age, rows.arm == "low", rows.arm == "high"]
    assert_hazard(rows, [*design, rows.sex, rows.switched], [0.4, -1.75, 0.3, -0.2, -0.5, 0, 0.6])
    assert table.groupby("id").switched.diff().min() == 0


def test_each_association_has_its_meaning():
    mean = jc.Association(shared="mean")
    markers = [
        jc.Marker("a", association=["slope", "average"]),
        jc.Marker("b", association=[jc.Association(lag=1), "random_intercept"]),
        jc.Marker("c", association=[mean, jc.Association(interaction="z")]),
        jc.Marker("d", association=[mean, jc.Association("random_slope", by_interval=True)]),
    ]
    truth = [0.5, -0.3, 0.2, 0.4, 0.6, -0.25, 0.1, 0.3, -0.4, 0.0]
    options = {"slope": 0.2, "intercept": 1, "covariates": {"z": "normal"}, "seed": 1}
    rows = periods(jc.simulate(20_000, markers, association=truth, **options))
    # The same seed gives the same paths, whatever the hazard.
    whole = jc.simulate(20_000, markers, **options, **NO_EVENTS)
    a, b, c, d = (lines(whole, name)[:, rows.id - 1] for name in "abcd")
    t = rows.time.to_numpy()
    design = [a[1], a[0] + a[1] * t / 2, b[0] + b[1] * (t - 1), b[0] - 1]
    design += [(c[0] + d[0] + (c[1] + d[1]) * t) / 2, (c[0] + c[1] * t) * rows.z]
    design += [(d[1] - 0.2) * (t == k) for k in range(4)]
    assert_hazard(rows, [*design, np.ones(len(t))], [*truth, -1.75])


def test_the_mean_path_has_its_curve_and_covariates():
    marker = jc.Marker("y", trend="quadratic", covariates=["arm", "age"], trend_covariates="arm")
    table = jc.simulate(
        50,
        [marker, jc.Marker("w", trend=jc.BrokenLine([1.5]))],
        intercept=[1, 2],
        slope=[3, 4],
        curve=[5, 6],
        marker_covariate=[7, 8, 9],
        trend_covariate=[10, 11, 12, 13],
        covariates={"arm": ["a", "b", "c"], "age": lambda rng, n: rng.uniform(20, 80, n)},
        covariance=0,
        residual_sd=0,
        jitter=0.4,
        **NO_EVENTS,
    )
    t, b, c = table.time, table.arm == "b", table.arm == "c"
    expected = 1 + 3 * t + 5 * t**2 + 7 * b + 8 * c + 9 * table.age
    assert_allclose(table.y, expected + b * (10 * t + 11 * t**2) + c * (12 * t + 13 * t**2))
    assert_allclose(table.w, 2 + 4 * t + 6 * np.maximum(t - 1.5, 0))


@pytest.mark.parametrize("freedom", [None, 6])
def test_random_effects_have_the_given_covariance_and_tails(freedom):
    covariance = np.array([[4, 0.3, -1], [0.3, 0.25, 0], [-1, 0, 1]])
    markers = ["a", jc.Marker("b", random="intercept")]
    table = jc.simulate(
        60_000, markers, covariance=covariance, degrees_of_freedom=freedom, **NO_EVENTS
    )
    effects = np.vstack([lines(table, "a"), lines(table, "b")])
    assert not effects[3].any()
    assert_allclose(np.cov(effects[:3]), covariance, rtol=0.04, atol=0.01)
    law = stats.t(freedom, scale=np.sqrt(1 - 2 / freedom)) if freedom else stats.norm()
    assert stats.kstest(effects[1] / 0.5, law.cdf).pvalue > 0.001


def test_errors_and_gaps_are_each_markers_own():
    table = jc.simulate(10_000, 2, residual_sd=[0.1, 2], missing=[0.1, 0.3], truth=True)
    errors = table[["x1", "x2"]] - table[["true_x1", "true_x2"]].to_numpy()
    assert_allclose(errors.std(), [0.1, 2], rtol=0.02)
    assert_allclose(errors.isna().mean(), [0.1, 0.3], atol=0.01)
    assert errors.isna().all(axis=1).mean() == pytest.approx(0.03, abs=0.004)


@pytest.mark.parametrize("event_at", ["anywhere", "end"])
def test_visits_come_strictly_before_an_event(event_at):
    subjects = jc.simulate(5000, event_at=event_at).groupby("id")
    ends, event = subjects.event_time.first(), subjects.event.first() == 1
    assert (subjects.size() == np.ceil(ends) + ~event).all()
    if event_at == "end":
        assert set(ends) == {1, 2, 3, 4}
    else:
        assert stats.kstest(ends[event] % 1, "uniform").pvalue > 0.001


def test_irregular_visits_stay_in_order_and_in_range():
    table = jc.simulate(2000, 1, visits=[0, 0.25, 2, 4], jitter=0.5, **NO_EVENTS)
    time = table.time.to_numpy().reshape(-1, 4)
    assert (time[:, 0] == 0).all()
    assert (np.diff(time) > 0).all()
    assert time.max() < 4
    assert stats.kstest(time[:, 2], "uniform", args=(1.5, 1)).pvalue > 0.001


def test_censoring_falls_on_inner_grid_points_unless_asked():
    ends = jc.simulate(20_000, 1, censoring=0.3, **NO_EVENTS).groupby("id").event_time.first()
    assert_allclose(ends.value_counts(normalize=True)[[1, 2, 3, 4]], [0.1] * 3 + [0.7], atol=0.01)
    table = jc.simulate(3000, 1, censoring=1, censor_at="anywhere", **NO_EVENTS)
    assert stats.kstest(table.event_time.unique(), "uniform", args=(0, 4)).pvalue > 0.001
    assert (table.time <= table.event_time).all()


def test_censoring_leaves_the_hazard_as_it_is():
    rows = periods(jc.simulate(15_000, 1, censoring=0.6, truth=True))
    assert_hazard(rows, [rows.true_x1, pd.get_dummies(rows.time)], [0.4, *[-1.75] * 4])


def test_the_hazard_sees_the_last_recorded_value_of_a_changing_covariate():
    table = jc.simulate(
        500,
        1,
        baseline=-100,
        jitter=0.9,
        time_varying={"dose": lambda rng, time: rng.random(time.shape) < 0.2},
        hazard_covariate={"dose": 200},
    )
    for _, visits in table.groupby("id"):
        starts = [t for t in range(4) if t < visits.event_time.iloc[0]]
        doses = [visits.dose[visits.time <= t].iloc[-1] for t in starts]
        assert doses == [0] * (len(starts) - 1) + [visits.event.iloc[0]]


def test_the_seed_settles_the_table():
    assert_frame_equal(jc.simulate(seed=3), jc.simulate(seed=3, truth=True).iloc[:, :7])
    assert not jc.simulate(seed=3).equals(jc.simulate(seed=4))


def test_a_model_reads_a_hundred_simulated_markers_and_warns_only_of_their_number():
    table = jc.simulate(400, 100, association=0.01, censoring=0.2, jitter=0.2, missing=0.1)
    found = jc.JointModel(list(table)[4:], grid=range(5), **COLUMNS).check(table)
    assert (len(found.usage.measurements), found.usage.subjects) == (100, 400)
    events, covariance = found.warnings
    assert "100 associations for" in events
    assert "20,100 parameters" in covariance


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subjects": 0}, "subjects must be"),
        ({"markers": 0}, "markers must be"),
        ({"markers": ["time"]}, "'time' more than once"),
        ({"grid": 4}, "list of times"),
        ({"association": [1, 2]}, "association must be .* list of 3"),
        ({"baseline": "low"}, "baseline must hold finite numbers"),
        ({"covariance": np.eye(5)}, "6 by 6"),
        ({"markers": 1, "covariance": [[1, 2], [2, 1]]}, "negative eigenvalue"),
        ({"markers": 1, "covariance": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"covariance": -1}, "covariance must lie"),
        ({"missing": 10}, "between 0 and 1"),
        ({"curve": 0.1}, "No marker has a term for curve"),
        ({"degrees_of_freedom": 2}, "above 2"),
        ({"hazard_covariate": {"age": 1}}, "how to draw 'age'"),
        ({"markers": [jc.Marker("y", covariates="age")]}, "how to draw 'age'"),
        ({"covariates": ["age"]}, "must be a dict"),
        ({"covariates": {"age": "gamma"}}, "normal, binary"),
        ({"covariates": {"age": [1, 2]}}, "two or more names"),
        ({"covariates": {"age": lambda rng, n: 1.0}}, r"shape \(300,\)"),
        ({"time_varying": {"dose": "ramp"}}, "switch"),
        ({"visits": [1, 2]}, "first at or before 0"),
        ({"grid": [0, 1], "censoring": 0.2}, "no inner point"),
        ({"event_at": "start"}, "anywhere, end"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(jc.DataError, match=message):
        jc.simulate(**options)
