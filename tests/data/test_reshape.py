"""Long and wide tables, turned into one row a visit."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jc_jax as jc
from jc_jax.data.prepare.pipeline import prepare

MARKERS = ["bili", "albumin", "chol"]
PBC = jc.datasets.pbc()[["id", "day", "futime", "status", "sex", *MARKERS]]


def from_long(rows, extra=(), **options):
    table = pd.DataFrame(rows, columns=["id", "day", "test", "result", *extra])
    return jc.from_long(table, id="id", time="day", name="test", value="result", **options)


def cells(table):
    return table.astype(object).where(table.notna(), None).to_dict("list")


def test_long_pbc_comes_back_whatever_its_order_and_index():
    long = (
        PBC.melt(id_vars=PBC.columns[:5], var_name="Test").dropna().sample(frac=1, random_state=0)
    )
    long.index = np.zeros(len(long))
    before = long.copy()
    visits = jc.from_long(long, id="id", time="day", name="test", value="value")
    assert_frame_equal(visits.sort_values(["id", "day"], ignore_index=True)[PBC.columns], PBC)
    assert_frame_equal(long, before)


def test_repeats_unmeasured_subjects_and_untimed_results_are_kept():
    rows = [
        (1, 0, "a", 1, 50),
        (1, 0, "b", 2, None),
        (1, 0, " a", 3, None),
        (2, None, None, None, 60),
        (3, None, "a", 4, 70),
    ]
    assert cells(from_long(rows, ["futime"])) == {
        "id": [1, 1, 2, 3],
        "day": [0, 0, None, None],
        "futime": [50, 50, 60, 70],
        "a": [1, 3, None, 4],
        "b": [2, None, None, None],
    }


def test_a_column_that_differs_within_a_visit_is_kept_for_each_test():
    visits = from_long([(1, 0, "a", "<1", "mg"), (1, 0, "b", "2", "g")], ["unit"])
    assert visits.iloc[0, 2:].to_dict() == {"a": "<1", "b": "2", "a_unit": "mg", "b_unit": "g"}


def test_two_units_of_one_test_are_named():
    rows = [(1, 0, "a", 1, "mg/dl"), (1, 5, "a", 1, "mg/dL"), (2, 0, "a", 17, "umol/l")]
    with pytest.raises(jc.DataError, match=r"mg/dl.*umol/l"):
        from_long(rows, ["u"], unit="u")
    with pytest.warns(jc.DataWarning, match="more than one unit"):
        from_long(rows, ["Units"])
    assert len(from_long(rows[:2], ["u"], unit="u")) == 2


@pytest.mark.parametrize(("second", "message"), [("a", "repeat an earlier"), ("A", "only in case")])
def test_likely_doubles_warn(second, message):
    with pytest.warns(jc.DataWarning, match=message):
        visits = from_long([(1, 0, "a", 1), (1, 0, second, 1)])
    assert visits.iloc[:, 2:].count().sum() == 2


@pytest.mark.parametrize(("test", "message"), [("", "no test name"), ("day", "two columns named")])
def test_a_result_with_no_place_is_refused(test, message):
    with pytest.raises(jc.DataError, match=message):
        from_long([(1, 0, test, 1)])


def test_wide_pbc_comes_back():
    numbered = PBC.assign(visit=PBC.groupby("id").cumcount() + 1)
    wide = numbered.pivot(index=["id", "futime", "status", "sex"], columns="visit")
    wide.columns = [f"{stem}.{visit}" for stem, visit in wide.columns]
    visits = jc.from_wide(wide.reset_index(), id="id", markers=MARKERS, times="day")
    assert_frame_equal(visits, PBC, check_dtype=False)


def test_a_model_takes_both_shapes_and_counts_an_unmeasured_subject():
    wide = pd.DataFrame(
        {"id": range(4), "end": [3, 1.5, 3, 0.5], "dead": [0, 1, 0, 1], "day_1": [0, 0, 0, None]}
        | {"day_2": [1, 1.2, None, None], "a_1": [1, 2, 4, None], "a_2": [3, 7, None, None]}
    )
    visits = jc.from_wide(wide, id="id", markers="a", times="day")
    long = visits.melt(id_vars=["id", "day", "end", "dead"])
    model = jc.JointModel(["a"], id="id", time="day", event_time="end", event="dead", grid=[0, 2])
    for table in visits, jc.from_long(long, id="id", time="day", name="variable", value="value"):
        study = prepare(model, table)
        assert sorted(study.histories.measurements[0].value) == [1, 2, 3, 4, 7]
        assert study.usage.subjects == 4


def test_suffixes_are_times_and_no_subject_is_lost():
    wide = pd.DataFrame(
        {"id": ["x", "y"], "A_12": [3, None], "a0.5": [1, None], "a_b_012": ["<2", "NA"], "ab": 9}
    )
    assert cells(jc.from_wide(wide, id="id", markers=["a", "a_b"], times="suffix")) == {
        "id": ["x", "x", "y"],
        "time": [0.5, 12, 0.5],
        "ab": [9, 9, 9],
        "a": [1, 3, None],
        "a_b": [None, "<2", None],
    }


def test_a_mapping_gives_the_times():
    wide = pd.DataFrame({"id": [1], "a_end": 3, "a": 1, "a.1": 2, "a_unit": "mg"})
    times = {"": 0, 1: 0.5, "End": 4}
    visits = jc.from_wide(wide, id="id", markers="a", times=times, time="year", keep="a_unit")
    assert cells(visits) == {
        "id": [1] * 3,
        "year": [0, 0.5, 4],
        "a_unit": ["mg"] * 3,
        "a": [1, 2, 3],
    }


def test_dates_stay_dates_and_an_undated_value_is_kept():
    day = pd.Timestamp("2020-02-01")
    wide = pd.DataFrame({"id": [1], "seen1": day, "seen2": np.nan, "a1": 1.0, "a2": 2.0})
    visits = jc.from_wide(wide, id="id", markers="a", times="seen")
    assert visits["seen"].dtype.kind == "M"
    assert cells(visits) == {"id": [1, 1], "seen": [day, None], "a": [1, 2]}


@pytest.mark.parametrize(
    ("columns", "times", "message"),
    [
        ({"a_base": 1}, "suffix", "no time for .*a_base"),
        ({"a_2": 1}, {1: 0}, "no time for .*a_2"),
        ({"a_2": 1, "day_1": 0}, "day", "no time for .*a_2"),
        ({}, "day", "No column is .*day"),
        ({}, {1: "soon"}, "finite number"),
        ({"a.01": 1}, "suffix", "at one visit"),
        ({"time": 1}, "suffix", "two columns named"),
        ({"id": [5, 5]}, "suffix", "repeats .*5"),
    ],
)
def test_a_doubtful_wide_table_is_refused(columns, times, message):
    wide = pd.DataFrame({"id": [1, 2], "a_1": 1} | columns)
    with pytest.raises(jc.DataError, match=message):
        jc.from_wide(wide, id="id", markers=["a"], times=times)
