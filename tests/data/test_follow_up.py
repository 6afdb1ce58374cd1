"""The two ends of follow-up: entry, the event and its window, and the visits around them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jc_jax as jc
from jc_jax.cli.model_flags import ModelFlags
from jc_jax.data.prepare.pipeline import prepare
from jc_jax.design.markers.panel import settle

pytestmark = pytest.mark.filterwarnings("error")
MODEL = jc.JointModel("x", id="id", time="t", event_time="end", event="event")
WINDOWS = replace(MODEL, event_after="clear")


def cohort(closes=7.5, size=400):
    """Yearly visits up to year 7, which go on whatever becomes of the subject."""
    rng = np.random.default_rng(0)
    level, onset = rng.normal(size=size), rng.exponential(5, size)
    who, time = np.repeat(np.arange(size), 8), np.tile(np.arange(8.0), size)
    value = level[who] + rng.normal(0, 0.5, len(who))
    outcome = {"end": np.minimum(onset, closes)[who], "event": (onset <= closes)[who]}
    return pd.DataFrame({"id": who, "t": time, "x": value, **outcome})


def followed():
    return cohort().query("t <= end")


def found_at_visits():
    """Each event is found at the next yearly visit. The censored were last clear at year 7."""
    table = cohort(closes=7).eval("end = ceil(end)").query("t <= end")
    return table.assign(clear=table.end - table.event)


def left_out(found):
    return {omission.reason: omission.count for omission in found.usage.left_out}


@pytest.mark.parametrize("closes", [1, 2, 5])
@pytest.mark.parametrize("is_fatal", [False, True])
def test_visits_after_an_endpoint_has_closed_are_counted_with_no_warning(closes, is_fatal):
    table = cohort(closes).query("t <= end or not event") if is_fatal else cohort(closes)
    found = MODEL.check(table)
    assert left_out(found) == {"after the subject's event or censoring": sum(table.t > table.end)}
    assert not found.warnings


def test_an_endpoint_that_closes_before_any_second_visit_has_one_warning():
    table = cohort(closes=0.5)
    (warning,) = MODEL.check(table).warnings
    assert "at most one value for each subject" in warning
    again = table[:160:8].assign(t=table.end / 2, x=table.x + 1)
    (warning,) = MODEL.check(pd.concat([table, again])).warnings
    assert "before nearly everyone's second visit" in warning


def test_new_data_whose_later_visits_all_miss_follow_up_are_warned_of():
    coding = prepare(MODEL, cohort()).coding
    with pytest.warns(jc.DataWarning, match="mix of units"):
        prepare(MODEL, cohort().eval("t = 365 * t"), coding=coding)


def test_events_that_crowd_the_close_of_an_endpoint_are_no_sign_of_other_units():
    table = cohort(closes=2)
    assert "mix of units" not in MODEL.check(table.assign(end=1.5 + table.end / 4)).text


@pytest.mark.parametrize("factor", [4, 12, 365])
def test_visits_in_a_finer_unit_than_the_events_are_warned_of(factor):
    assert "mix of units" in replace(MODEL, time=f"t * {factor}").check(followed()).warnings[0]


@pytest.mark.parametrize("grid", [None, [0, 2, 4]])
def test_visits_before_entry_are_kept_and_counted(grid):
    table, model = followed(), replace(MODEL, grid=grid, baseline=None)
    assert "before entry" not in model.check(table).text
    earlier = pd.concat([table, table.query("t == 0 and id < 30").assign(t=-1)])
    assert "Measured before entry, and kept: 30 visits." in model.check(earlier).text
    late = table.assign(joined=2.0 * (table.id % 2)).query("end > joined")
    found = replace(model, entry="joined").check(late)
    assert f"before entry, and kept: {sum(late.t < late.joined)} visits." in found.text
    assert not found.warnings


@pytest.mark.parametrize("grid", [None, [0, 2, 4, 7.5]])
def test_values_at_the_event_are_counted_or_dropped(grid):
    table, model = followed(), replace(MODEL, grid=grid, baseline=None)
    last = table.drop_duplicates("id").eval("t = end")
    both, events = pd.concat([table, last]), last.event.sum()
    assert f"Measured at the event, and kept: {events} visits." in model.check(both).text
    dropped = prepare(replace(model, at_event="dropped"), both)
    assert left_out(dropped) == {"at the event, by at_event='dropped'": events}
    assert dropped.fingerprint == prepare(model, pd.concat([table, last[~last.event]])).fingerprint


def test_values_inside_a_window_are_dropped_and_the_one_at_its_start_is_kept():
    table = found_at_visits()
    table["clear"] = (table.clear - table.event).clip(lower=0)
    dropped = prepare(replace(WINDOWS, at_event="dropped"), table)
    assert dropped.fingerprint == prepare(WINDOWS, table.query("t <= clear")).fingerprint


def test_at_event_is_a_key_of_the_model_file_and_a_flag(tmp_path):
    dropped, path = replace(MODEL, at_event="dropped"), tmp_path / "model.toml"
    columns = "markers = ['x']\nid = 'id'\ntime = 't'\nevent_time = 'end'\nevent = 'event'\n"
    path.write_text(columns + "at_event = 'dropped'")
    assert jc.JointModel.from_toml(path) == dropped
    path.write_text(columns)
    assert ModelFlags(model=[str(path)], at_event="dropped").single() == dropped
    assert "at_event" not in MODEL.to_dict()
    with pytest.raises(jc.DataError, match="Use one of used, dropped"):
        replace(MODEL, at_event="drop")


def test_an_empty_left_end_is_an_exact_time_with_a_count_and_a_warning():
    table = found_at_visits()
    first = table.query("clear == 0").id.nunique()
    found = WINDOWS.check(table.assign(clear=table.clear.replace(0, np.nan)))
    assert found.usage.interval_censored == found.usage.events - first
    assert f"Taken as exact, with an empty event_after: {first} events." in found.text
    (warning,) = found.warnings
    assert "interval2" in warning
    assert not WINDOWS.check(table.assign(clear=table.clear.where(table.event))).warnings


@pytest.mark.parametrize(
    ("open_end", "event"),
    [(np.inf, "event"), (np.inf, "end > 0"), ("Inf", "end < 99"), (np.nan, "end > 0")],
)
def test_a_window_with_no_right_end_is_censoring_at_its_left_end(open_end, event):
    table = found_at_visits()
    ends = table.end.astype(type(open_end)).where(table.event, open_end)
    study = prepare(replace(WINDOWS, event=event), table.assign(end=ends))
    assert study.fingerprint == prepare(WINDOWS, table).fingerprint
    assert f"{np.sum(~study.event)} subjects" in study.usage.remarks[0]


def test_a_left_end_of_minus_infinity_is_the_start_of_follow_up():
    table = found_at_visits()
    open_left = table.assign(clear=table.clear.replace(0, -np.inf))
    assert prepare(WINDOWS, open_left).fingerprint == prepare(WINDOWS, table).fingerprint


def test_a_window_that_says_nothing_or_lacks_the_time_of_an_event_is_refused():
    table = found_at_visits()
    with pytest.raises(jc.DataError, match="does not say how long they were event-free"):
        WINDOWS.check(table.assign(end=np.inf, clear=np.nan))
    with pytest.raises(jc.DataError, match="'end' is missing"):
        WINDOWS.check(table.assign(end=table.end.mask(table.event)))


@pytest.mark.parametrize("name", ["end", "Found at"])
def test_rounded_event_times_are_warned_of_with_the_window_that_mends_them(name):
    table, model = found_at_visits().rename(columns={"end": name}), replace(MODEL, event_time=name)
    (warning,) = model.check(table).warnings
    assert "only 7 times" in warning
    assert "ties" in warning
    mended = prepare(replace(model, event_after=warning.split("'")[1]), table)
    assert_array_equal(mended.event_time - mended.event_after, mended.event)
    assert not replace(model, grid=range(8), baseline=None).check(table).warnings


def test_event_times_in_whole_months_of_a_long_study_raise_no_warning():
    assert not MODEL.check(followed().eval("end = ceil(12 * end) / 12")).warnings


def test_a_grid_starts_where_the_first_subjects_are_at_risk():
    table = followed().query("end > 0.5").assign(joined=0.5, kind=lambda t: t.id % 2)
    causes = {"a": "event and kind == 0", "b": jc.Cause("event and kind == 1", baseline=[0, 1, 2])}
    model = replace(
        MODEL, event=causes, entry="joined", grid=[0, 1, 2, 4], baseline=[0, 1, 1], link="logit"
    )
    causes["b"] = replace(causes["b"], baseline=[1, 2])
    later = replace(model, event=causes, grid=[1, 2, 4], baseline=[1, 1])
    assert settle(model, table, None)[0] == later
    found = model.check(table)
    assert left_out(found)["at the start of the grid, before anyone is at risk"] == 1
    assert not found.warnings


def test_a_placed_grid_starts_at_the_first_entry_despite_earlier_events():
    found = replace(MODEL, entry="joined", grid=3, baseline=None).check(
        followed().assign(joined=0.5)
    )
    assert found.grid[0] == 0.5
    assert min(found.usage.interval_events) > 0


def test_a_gap_between_cohorts_is_not_mended_by_ending_the_grid_earlier():
    table = followed().assign(joined=lambda t: 2.0 * (t.id % 2)).query("end > joined")
    leaves = (table.joined == 0) & (table.end > 1)
    table = table.assign(end=table.end.mask(leaves, 1), event=table.event & ~leaves)
    model = replace(MODEL, entry="joined", grid=[0, 1, 2, 4], baseline=None)
    (warning,) = model.check(table).warnings
    assert "(1, 2]" in warning
    assert "merge it with a neighbour" in warning
