"""Values taken at the event: those that it has changed are warned of, and honest ones are not."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jc_jax as jc
from jc_jax.checks.at_event import lead_times
from jc_jax.data.prepare.pipeline import prepare

pytestmark = pytest.mark.filterwarnings("ignore::jc_jax.ConvergenceWarning")
MODEL = jc.JointModel(
    "x", id="id", time="t", event_time="end", event="event", grid=range(5), link="cloglog"
)


def study(jump, association=0.0, curvature=0.0, size=1000):
    """Yearly visits and one at the event, where the marker lies `jump` above its path."""
    rng = np.random.default_rng(1)
    level, slope = rng.normal(size=size), rng.normal(0.2, 0.25, size)
    years = np.arange(4)
    rate = np.exp(-2.5 + association * (level[:, None] + slope[:, None] * years))
    waits = rng.exponential(1 / rate)
    onset = np.where(waits < 1, years + waits, np.inf).min(axis=1)
    who, year = np.nonzero(years < onset[:, None])
    cases = np.flatnonzero(np.isfinite(onset))
    who, time = np.r_[who, cases], np.r_[year, onset[cases]]
    true = level[who] + slope[who] * time + curvature * time**2
    value = true + jump * (time == onset[who]) + rng.normal(0, 0.5, len(who))
    outcome = {"end": onset.clip(max=4)[who], "event": np.isfinite(onset)[who]}
    return pd.DataFrame({"id": who, "t": time, "x": value, **outcome})


def fitted(table, method="exact", **changes):
    return replace(MODEL, **changes).fit(table, method=method, bootstrap=0)


def association(fit):
    return fit.tidy().iloc[0]


def p_values(fit):
    return [row["p_value"] for row in fit.diagnostics.details["values_at_event"]]


@pytest.mark.parametrize("jump", [1, 4])
def test_a_jump_at_the_event_gives_one_warning_with_the_estimate_without_it(jump):
    table = study(jump)
    fit, dropped = fitted(table), fitted(table, at_event="dropped")
    assert association(fit).conf_low > 0
    assert association(dropped).conf_low < 0 < association(dropped).conf_high
    (warning,) = (*fit.data_warnings, *fit.convergence_warnings)
    assert f"The {fit.usage.events} values of 'x'" in warning
    assert f"to {association(dropped).estimate:.3g} " in warning
    assert "at_event='dropped'" in warning
    assert not (*dropped.data_warnings, *dropped.convergence_warnings)


@pytest.mark.parametrize(("jump", "truth"), [(1, 0), (0, 0.8)])
def test_values_from_the_day_before_the_event_are_tested_too(jump, truth):
    table = study(jump, truth)
    table["t"] -= (table.t == table.end) * np.minimum(1 / 365, table.end / 2)
    fit = fitted(table)
    assert (p_values(fit)[0] < 0.001) == jump
    assert len((*fit.data_warnings, *fit.convergence_warnings)) == jump
    if jump:
        (warning,) = fit.convergence_warnings
        lead = float(re.search(r"taken within (\S+) of the event", warning)[1])
        mended = fitted(table[~table.event | (table.end - table.t > lead)])
        assert association(mended).conf_low < 0 < association(mended).conf_high
        assert association(fit).conf_low > 0
        assert not mended.convergence_warnings


def test_scheduled_visits_that_fall_just_before_an_event_are_not_singled_out():
    assert lead_times(prepare(MODEL, study(0).query("t < end"))) == [0]


def test_honest_values_raise_nothing_though_they_are_high_where_the_marker_matters():
    fit = fitted(study(0, association=0.8))
    assert not (*fit.data_warnings, *fit.convergence_warnings)
    assert p_values(fit)[0] > 0.01


def test_a_curve_that_all_paths_share_is_not_taken_for_a_jump():
    straight, curved = (fitted(study(0, curvature=size)) for size in (0, 0.1))
    assert_allclose(p_values(curved), p_values(straight), rtol=1e-6)


@pytest.mark.parametrize("jump", [0, 1])
def test_with_two_values_a_subject_the_move_of_the_estimate_decides(jump):
    fit = fitted(study(jump).query("t == 0 or t == end or (t == 3 and not event)"))
    assert p_values(fit) == [None]
    assert sum("at_event" in warning for warning in fit.convergence_warnings) == jump


@pytest.mark.slow
def test_values_inside_a_window_are_tested_and_the_warning_is_saved(tmp_path):
    table = study(1).eval("clear = floor(end)").eval("end = ceil(end)")
    fit = fitted(table, grid=None, link=None, baseline="constant", event_after="clear")
    assert "inside its window" in fit.convergence_warnings[0]
    fit.save(tmp_path / "fit.jcfit")
    loaded = jc.load(tmp_path / "fit.jcfit")
    assert (loaded.convergence_warnings, loaded.usage) == (fit.convergence_warnings, fit.usage)


@pytest.mark.slow
def test_each_cause_is_tested_by_itself():
    table = study(0)
    table["x"] += (table.t == table.end) * (table.id % 2)
    fit = fitted(
        table,
        event={
            "even": "event and id / 2 == floor(id / 2)",
            "odd": "event and id / 2 > floor(id / 2)",
        },
    )
    even, odd = p_values(fit)
    assert odd < 0.001 < even
    assert "at_event" in fit.convergence_warnings[0]
