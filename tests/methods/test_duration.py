"""A long fit says so before it begins. The clock is replaced, so that nothing here is timed."""

import itertools
import logging
from unittest.mock import Mock

import pytest

import jc_jax as jc
from jc_jax.methods import duration
from jc_jax.methods.exact import forecast

COLUMNS = {name: name for name in ("id", "time", "event_time", "event")}


@pytest.fixture
def told(caplog):
    caplog.set_level(logging.WARNING, "jc_jax")
    return lambda: [record.getMessage() for record in caplog.records if record.name == "jc_jax"]


def with_evaluations_of(seconds, monkeypatch):
    """Make each timed evaluation seem to take so long, and time one however small the model."""
    ticks = itertools.count(step=seconds)
    monkeypatch.setattr(forecast, "perf_counter", lambda: next(ticks))
    monkeypatch.setattr(forecast, "_MARGIN", 1e9)


@pytest.mark.parametrize(
    ("seconds", "words"), [(61, "over a minute"), (600, "about 10 minutes"), (1e4, "about 3 hours")]
)
def test_a_long_wait_is_told_once(told, seconds, words):
    with duration.foreseeing():
        duration.foresee(59, "Not yet.")
        duration.foresee(seconds, "Use less.")
        duration.foresee(seconds, "Again.")
    duration.foresee(seconds, "Outside a fit.")
    assert told() == [f"This fit will take {words}. Use less."]


@pytest.mark.parametrize(("seconds", "count"), [(0.1, 0), (10, 1)])
def test_an_exact_fit_is_forecast_from_one_evaluation(told, monkeypatch, seconds, count):
    with_evaluations_of(seconds, monkeypatch)
    fit = jc.JointModel("x1", **COLUMNS).fit(jc.simulate(300, 1, grid=None, baseline=-2.5))
    assert len(told()) == count
    assert fit.data_warnings == fit.convergence_warnings == ()


def test_a_wide_integral_is_told_before_the_search_and_names_its_remedy(told, monkeypatch):
    with_evaluations_of(10, monkeypatch)
    monkeypatch.setattr(forecast, "first_guess", lambda likelihood: None)
    monkeypatch.setattr(forecast.Likelihood, "at", lambda *_: Mock())
    monkeypatch.setattr("jc_jax.methods.exact.estimator.pilot", lambda *_: 1 / 0)
    signs = [jc.Marker(f"x{p}", family="binary") for p in range(3)]
    with pytest.raises(ZeroDivisionError):
        jc.JointModel(signs, **COLUMNS).fit(jc.simulate(300, signs, grid=None, baseline=-2.5))
    assert "6 dimensions, and random='intercept'" in told()[0]


def test_a_long_bootstrap_is_told_after_its_first_replicates(told, monkeypatch):
    monkeypatch.setattr(duration, "LONG", 0)
    model = jc.JointModel("x1", **COLUMNS, grid=range(5))
    model.fit(jc.simulate(100, 1), method="observed", bootstrap=200, workers=1)
    assert ["200 bootstrap replicates" in message for message in told()] == [True]


def test_a_model_that_is_plainly_slow_is_told_before_anything_is_compiled(told, monkeypatch):
    monkeypatch.setattr(forecast.Likelihood, "at", lambda *_: 1 / 0)
    signs = [jc.Marker(f"x{p}", family="binary", random="intercept") for p in range(20)]
    visits = jc.simulate(2000, signs, grid=None, baseline=-2.0, association=0)
    with pytest.raises(ZeroDivisionError):
        jc.JointModel(signs, **COLUMNS).fit(visits, workers=1)
    assert "20 dimensions, and fewer markers that are censored or not normal" in told()[0]
