"""A list of tables of visits is the same study as the one table."""

import numpy as np
import pandas as pd
import pytest

import jc_jax as jc
from jc_jax.data.tables.records import Records

CONSTANT = ["id", "futime", "status", "age", "sex"]
MARKERS = ["bili", "albumin", "chol"]


@pytest.fixture
def people(pbc):
    return pbc[CONSTANT].drop_duplicates()


@pytest.fixture
def labs(pbc):
    return [
        pbc[["id", "day", name]].dropna().sample(frac=1, random_state=k)
        for k, name in enumerate(MARKERS)
    ]


def assert_same(joined, expected):
    assert (joined.fingerprint, joined.usage) == (expected.fingerprint, expected.usage)


def test_a_table_for_each_marker(study, clean, labs, people):
    assert_same(study(labs, people), clean)


def test_the_outcome_may_stand_in_one_table_or_in_all(study, clean, labs, people):
    assert_same(study([labs[0], labs[1].merge(people), labs[2]]), clean)
    assert_same(study([table.merge(people) for table in labs]), clean)


def test_a_table_for_each_centre(study, clean, pbc):
    assert_same(study([pbc[pbc.id > 100], pbc[:0], pbc[pbc.id <= 100]]), clean)


def test_tables_may_store_a_column_in_different_ways(study, clean, labs, people):
    labs[0] = labs[0].assign(id=labs[0].id.map("{:04}".format), day=labs[0].day.astype(str))
    labs[1] = labs[1].astype({"id": float, "day": "float32"}).rename(columns={"id": "ID"})
    joined = study(labs, people)
    assert_same(joined, clean)
    assert joined.histories.ids.tolist() == [f"{id:04}" for id in clean.histories.ids]


def test_stored_dates_meet_written_ones():
    one = pd.DataFrame({"id": 1, "seen": pd.to_datetime(["2020-01-05", "2020-02-05"]), "x": [1, 2]})
    other = {"id": [1], "seen": ["2020-02-05"], "y": [3]}
    frame = Records([one, other], None, "id").visits.frame
    np.testing.assert_array_equal(frame[["x", "y"]], [[1, np.nan], [2, 3]])


def test_a_repeat_in_one_table_does_not_repeat_the_other():
    one, other = {"id": 1, "day": [0, 0], "x": [1, 2]}, {"id": 1, "day": [0], "y": [3]}
    frame = Records([one, other], None, "id").visits.frame
    np.testing.assert_array_equal(frame[["x", "y"]], [[1, 3], [2, np.nan]])


def test_a_marker_in_two_tables_keeps_both_values():
    tables = [{"id": 1, "day": [0], name: [k]} for k, name in enumerate("xyx")]
    assert Records(tables, None, "id").visits.frame["x"].tolist() == [0, 2]


def test_an_expression_reads_across_tables(study, pbc, labs, people):
    assert_same(study(labs, people, markers="bili / albumin"), study(pbc, markers="bili / albumin"))
    with pytest.warns(jc.DataWarning, match="821 of the visits have only some.*'id' and 'day'"):
        study(labs, people, markers="bili / chol")


def test_a_row_is_named_in_its_own_table(study, labs, people):
    labs[0].loc[17, "bili"] = 0
    with pytest.raises(jc.DataError, match="row 17 in table 1 with row 17 in table 2"):
        study(labs, people)


def test_a_table_without_the_time_is_refused(study, labs, people):
    with pytest.raises(jc.DataError, match=r"table 4 has no column 'day'.*subjects"):
        study([*labs, people])


def test_a_column_in_two_spellings_is_warned_of(study, pbc):
    with pytest.warns(jc.DataWarning, match="'bili', and not 'BILI'"):
        study([pbc[pbc.id > 9], pbc[pbc.id <= 9].rename(columns={"bili": "BILI"})])


def test_identifiers_padded_in_two_ways_are_refused():
    with pytest.raises(jc.DataError, match="'07' and '007'"):
        Records([{"id": ["07"], "x": 1}, {"id": ["007"], "y": 1}], None, "id")


def test_an_empty_list_is_refused(study):
    with pytest.raises(jc.DataError, match="empty list"):
        study([])


@pytest.mark.filterwarnings("ignore")
def test_every_entrance_takes_a_list(model, pbc, labs, people):
    model = model(markers=["log(bili)", "albumin"], covariates=[])
    fit, times = model.fit(labs, people, method="naive", bootstrap=0), {"landmark": 1, "horizon": 4}
    mixed = jc.MixedModel(["log(bili)", "albumin"], id="id", time="day / 365.25")
    for use in (
        lambda *tables: fit.predict(*tables, landmark=1),
        lambda *tables: fit.residuals(*tables),
        lambda *tables: fit.accuracy(*tables, **times, bootstrap=0).scores,
        lambda *tables: jc.cross_validate(model, *tables, **times, method="naive", folds=2).scores,
        lambda *tables: jc.fit_many(model, [tables], method="naive", bootstrap=0),
        lambda *tables: mixed.fit(*tables).tidy(),
    ):
        pd.testing.assert_frame_equal(use(labs, people), use(pbc, people))
