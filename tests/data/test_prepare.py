"""The rules that lead from a table to the model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jc_jax as jc
from jc_jax.data.prepare.ordering import by_subject_and_time
from jc_jax.data.prepare.pipeline import prepare, prepare_histories, read_markers
from jc_jax.data.study import Omission
from jc_jax.data.tables.records import Records

SIMULATED = {"time": "time", "event_time": "event_time", "event": "event", "covariates": ()}


def test_pbc_has_the_known_counts(clean):
    usage = clean.usage
    assert (usage.subjects, usage.visits, usage.person_periods) == (312, 1303, 1428)
    assert usage.interval_events == (9, 13, 12, 33, 19)
    assert usage.left_out[0] == Omission("visits", "past the end of the grid", 1945 - 1303)
    assert (usage.left_out[1].what, usage.left_out[1].count) == ("events", 169 - 86)


@pytest.mark.filterwarnings("ignore::jc_jax.DataWarning")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("rule", ["partial", "dropped"])
def test_the_arrays_equal_a_loop_over_the_subjects(study, seed, rule):
    rng, grid = np.random.default_rng(seed), [0, 1, 2.5, 3]
    # Times in halves put many visits and events on the grid's points.
    who = rng.integers(40, size=200)
    table = pd.DataFrame({"id": who, "time": rng.integers(-1, 9, 200) / 2})
    table["event_time"] = rng.integers(1, 9, 40)[who] / 2
    table["event"] = rng.integers(2, size=40)[who]
    table[["a", "b"]] = np.where(rng.random((200, 2)) < 0.3, np.nan, rng.random((200, 2)))
    found = study(table, markers=["a", "b"], grid=grid, censored_inside=rule, **SIMULATED)
    assert sorted(found.histories.ids) == sorted(set(who))
    for i, name in enumerate(found.histories.ids):
        own = table[table.id == name]
        end, event = own.event_time.iloc[0], own.event.iloc[0]
        for k in range(3):
            fails = bool(event and grid[k] < end <= grid[k + 1])
            assert found.failed[k, i] == fails
            stayed = max(end - grid[k], 0) / (grid[k + 1] - grid[k]) * (rule == "partial")
            assert found.exposure[k, i] == (1 if fails or end >= grid[k + 1] else stayed)
        for marker, series in zip("ab", found.histories.measurements, strict=True):
            used = own.loc[own.time <= min(end, 3), ["time", marker]].dropna()
            pairs = np.column_stack([series.time, series.value])[series.subject == i]
            assert pairs.tolist() == sorted(used.to_numpy().tolist())
    left_out = sum(each.count for each in found.usage.left_out if each.what == "visits")
    assert found.usage.visits + left_out == len(table)


@pytest.mark.parametrize("spread", [0, 1e-15, 1, 1e300])
def test_rows_sort_as_with_lexsort_however_close_their_times(spread):
    rng = np.random.default_rng(0)
    subject, time = (
        rng.integers(50, size=3000),
        rng.random(3000) * spread + rng.integers(2, size=3000),
    )
    assert_array_equal(by_subject_and_time(subject, time), np.lexsort((time, subject)))


@pytest.mark.parametrize("store", [lambda t: t * 0.1, lambda t: (t / 10).astype("float32")])
def test_rounding_does_not_move_an_event_off_its_grid_point(study, store):
    table = jc.simulate(event_at="end", censoring=0.3)
    tenths = table.assign(time=store(table.time), event_time=store(table.event_time))
    whole = study(table, markers="x1", grid=range(5), **SIMULATED)
    assert study(tenths, markers="x1", grid=np.arange(5) / 10, **SIMULATED).usage == whole.usage


@pytest.mark.parametrize("intervals", [1, 5, 16])
def test_a_number_of_intervals_shares_out_the_events(study, pbc, intervals):
    found = study(pbc, grid=intervals)
    assert found.coding.grid[0] == 0
    assert (len(found.usage.interval_events), found.usage.events) == (intervals, 169)
    assert np.ptp(found.usage.interval_events) <= 2


def test_tied_events_limit_the_number_of_intervals(study):
    table = jc.simulate(event_at="end")
    assert study(table, markers="x1", grid=4, **SIMULATED).coding.grid == (0, 1, 2, 3, 4)
    with pytest.raises(jc.DataError, match="only 4 distinct times"):
        study(table, markers="x1", grid=5, **SIMULATED)


@pytest.mark.parametrize(
    ("covariate", "levels"),
    [
        ("sex", ("f", "m")),
        ("factor(sex, 'm')", ("m", "f")),
        ("factor(size)", ("2", "10", "30")),
        ("grade", ("low", "high")),
        ("size", None),
        ("age > 50", None),
    ],
)
def test_a_covariate_is_a_number_or_has_ordered_levels(study, pbc, covariate, levels):
    pbc["size"] = np.array([30, 2, 10])[pbc.id % 3]
    pbc["grade"] = pd.Categorical(np.where(pbc.trt, "low", "high"), ["unused", "low", "high"])
    assert study(pbc, covariates=covariate).coding.covariates[0].levels == levels


def test_covariates_follow_their_subjects(clean, pbc):
    subjects = pbc.groupby("id").first().loc[clean.histories.ids]
    assert_array_equal(clean.histories.covariates, [subjects.age, subjects.sex == "m"])
    assert_allclose(clean.event_time, subjects.futime / 365.25)


def test_a_changing_covariate_is_carried_forward(study, pbc):
    pbc.loc[(pbc.day > 0) & (pbc.index % 3 == 0), "edema"] = np.nan
    found = study(pbc, time_varying="edema")
    for k, start in enumerate(found.coding.grid[:-1]):
        last = pbc[pbc.day / 365.25 <= start].groupby("id").edema.last()[found.histories.ids]
        assert_array_equal(found.histories.time_varying[0, k], last * found.at_risk[k])


def test_a_changing_covariate_needs_one_value_by_the_start(study, pbc):
    with pytest.raises(jc.DataError, match=r"no value at or before time 0.*1 subject \(1\)"):
        study(pbc.assign(edema=pbc.edema.mask(pbc.index == 0)), time_varying="edema")
    with pytest.raises(jc.DataError, match="two values at one time"):
        study(pd.concat([pbc, pbc.head(1).assign(edema=0, bili=2)]), time_varying="edema")


def test_new_data_are_read_with_the_fits_levels(model, clean, pbc):
    man = pbc[pbc.id == 3]
    assert prepare(model(), man, coding=clean.coding).histories.covariates[1] == [1]
    with pytest.raises(jc.DataError, match=r"level 'x' for 1 subject .3., which the fit has not"):
        prepare(model(), man.assign(sex="x"), coding=clean.coding)


def test_a_history_holds_nothing_after_its_landmark(model, clean, pbc):
    known = pbc[pbc.id < 4].drop(columns=["futime", "status"])
    histories, landmarks = prepare_histories(model(), clean.coding, known, landmark=1)
    assert_allclose(histories.measurements[1].value, known.albumin[known.day <= 365])
    assert_array_equal(landmarks, [1, 1, 1])
    _, last = prepare_histories(model(), clean.coding, known, landmark="last")
    assert_allclose(last, known.groupby("id").day.max() / 365.25)
    with pytest.raises(jc.DataError, match="outside the grid"):
        prepare_histories(model(), clean.coding, known, landmark=365)


def test_markers_alone_use_every_visit(pbc):
    markers = jc.Marker("bili"), jc.Marker("chol")
    coding, histories, _ = read_markers(markers, "day", Records(pbc, None, "id"))
    assert coding.grid == (0, pbc.day.max())
    assert [len(series.value) for series in histories.measurements] == [1945, pbc.chol.count()]


def test_the_fingerprint_sees_any_number_that_is_used(study, clean, pbc):
    for column in ("bili", "day", "age", "futime"):
        changed = pbc.assign(**{column: pbc[column] + 0.01 * (pbc.id == 1)})
        assert study(changed).fingerprint != clean.fingerprint
    assert study(pbc.assign(ast=0)).fingerprint == clean.fingerprint
