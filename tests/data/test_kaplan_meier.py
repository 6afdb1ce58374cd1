import numpy as np
import pytest
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose

from jc_jax.data.kaplan_meier import kaplan_meier

RNG = np.random.default_rng(0)
ENTRY = RNG.integers(0, 4, 200).astype(float)
TIME, EVENT = ENTRY + RNG.integers(1, 9, 200), RNG.random(200) < 0.6
AT = np.arange(0, 13, 0.5)


@pytest.mark.filterwarnings("ignore:::lifelines")
@pytest.mark.parametrize("entry", [None, ENTRY], ids=["from the start", "late entry"])
@pytest.mark.parametrize("weight", [None, RNG.exponential(size=200)], ids=["plain", "weighted"])
def test_the_curve_is_that_of_lifelines_and_the_variance_is_greenwoods(entry, weight):
    found = kaplan_meier(TIME, EVENT, AT, entry=entry, weight=weight)
    expected = KaplanMeierFitter().fit(TIME, EVENT, entry=entry, weights=weight).predict(AT)
    assert_allclose(found.survival, expected, atol=1e-12)

    weight, entry = np.ones(200) if weight is None else weight, -1 if entry is None else entry
    times = np.arange(1.0, 10)[:, None]
    d, n = (EVENT & (times == TIME)) @ weight, ((entry < times) & (times <= TIME)) @ weight
    greenwood = (d / (n * (n - d))) @ (times <= AT[:19])
    assert_allclose(found.variance[:19], found.survival[:19] ** 2 * greenwood)
    followed = (entry <= AT[:, None]) & (AT[:, None] <= TIME)
    assert_allclose(found.at_risk, followed @ weight, atol=1e-12)


def test_whole_weights_repeat_their_subjects():
    counts = np.where(TIME.max() == TIME, 0, np.arange(200) % 3)
    time, event, entry = (own.repeat(counts) for own in (TIME, EVENT, ENTRY))
    found = kaplan_meier(TIME, EVENT, AT, entry=ENTRY, weight=counts)
    assert_allclose(found, kaplan_meier(time, event, AT, entry=entry))


def test_times_that_differ_by_rounding_are_tied():
    time, entry = np.array([TIME, ENTRY]) + np.random.default_rng(1).normal(0, 1e-13, (2, 200))
    found = kaplan_meier(time, EVENT, AT, entry=entry, slack=1e-9)
    assert_allclose(found, kaplan_meier(TIME, EVENT, AT, entry=ENTRY), atol=1e-12)


@pytest.mark.parametrize(("event", "survival"), [(False, [1, 1]), (True, [0.5, 0])])
def test_with_no_event_or_no_survivor_the_last_variance_is_zero(event, survival):
    found = kaplan_meier(np.array([1.0, 2.0]), np.full(2, event), np.array([1.0, 3.0]))
    assert (found.survival.tolist(), found.variance[-1]) == (survival, 0)
