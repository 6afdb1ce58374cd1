"""`jc.simulate` with no grid, and with causes, against closed forms."""

import numpy as np
import pytest
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose
from scipy import stats

import jc_jax as jc

TIMES = np.array([0.01, 0.5, 1, 2, 3.9])


def subjects(count=20_000, **options):
    options = {"grid": None, "association": 0} | options
    return jc.simulate(count, 1, **options).drop_duplicates("id")


@pytest.mark.parametrize("shape", [0.5, 2])
def test_event_times_are_weibulls(shape):
    drawn = subjects(baseline=lambda t: np.log(0.3 * shape) + (shape - 1) * np.log(t))
    found = [(drawn.event_time > time).mean() for time in TIMES]
    assert_allclose(found, np.exp(-0.3 * TIMES**shape), atol=0.01)


def test_the_cumulative_hazard_of_each_true_path_is_a_unit_exponential():
    options = {"baseline": -1, "association": 0.7, "follow_up": 60, "slope": 0.5, "truth": True}
    drawn = jc.simulate(5000, 1, grid=None, covariance=[0.25, 0], **options).drop_duplicates("id")
    total = np.exp(-1 + 0.7 * drawn.true_x1) * np.expm1(0.35 * drawn.event_time) / 0.35
    assert drawn.event.all()
    assert stats.kstest(total, "expon").pvalue > 0.01


@pytest.mark.parametrize(("truncation", "seen"), [("marginal", 0.632), ("conditional", 1)])
def test_only_survivors_enter_a_marginal_cohort(truncation, seen):
    drawn = subjects(baseline=np.log(0.5), entry=2, truncation=truncation)
    assert len(drawn) / 20_000 == pytest.approx(seen, abs=0.01)
    assert (drawn.time == drawn.entry).all()
    curve = KaplanMeierFitter().fit(drawn.event_time, drawn.event, entry=drawn.entry)
    assert curve.predict(3) / curve.predict(1) == pytest.approx(np.exp(-1), abs=0.015)


def test_a_window_holds_the_exact_time():
    exact, found = subjects(500), subjects(500, event_at="end")
    cases = exact.event.to_numpy() == 1
    assert_allclose(found.event_time[cases], np.ceil(exact.event_time[cases]))
    assert_allclose(found.event_after[cases], np.floor(exact.event_time[cases]))
    assert found.event_after[~cases].isna().all()


def test_a_cluster_shares_its_frailty():
    drawn = subjects(clusters=100, frailty_sd=0.5, follow_up=1000, baseline=0).groupby("cluster")
    assert np.log(drawn.event_time.mean()).std() == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize("options", [{}, {"grid": range(5)}, {"grid": range(5), "link": "logit"}])
def test_causes_come_in_proportion_to_their_rates(options):
    rates = {"a": np.log(0.05), "b": np.log(0.2)}
    drawn = subjects(causes=["a", "b"], baseline=rates, **options)
    free = 1.25**-4 if "link" in options else np.exp(-1)
    expected = [free, 0.2 * (1 - free), 0.8 * (1 - free)]
    assert_allclose(np.bincount(drawn.event) / len(drawn), expected, atol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link": "logit"}, "link belongs to a grid"),
        ({"grid": range(5), "follow_up": 3}, "give grid=None"),
        ({"baseline": lambda t: [1, 2]}, "a log hazard for each time"),
        ({"causes": ["a", "b"], "baseline": {"a": -1}}, "one key for each of causes"),
        ({"causes": ["a", "b"], "grid": range(5), "link": "probit"}, "more than one"),
    ],
)
def test_a_truth_that_cannot_be_drawn_is_refused(options, message):
    with pytest.raises(jc.DataError, match=message):
        subjects(10, **options)
