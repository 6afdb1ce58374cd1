"""The user's own codes for a missing value."""

import pandas as pd
import pyreadstat
import pytest

import jc_jax as jc

TEXT = "id;day;bili;arm\n999;999;999,0;a\n2;-99;1,5;999\n3;30;ND;b\n4;60;2,5;b\n"


@pytest.fixture
def read(tmp_path):
    def read(text=TEXT, **options):
        (tmp_path / "a.csv").write_text(text)
        return jc.read_table(tmp_path / "a.csv", id="id", **options)

    return read


def cells(table):
    return table.astype(object).where(table.notna(), None).to_dict("list")


def test_a_list_holds_for_every_column_but_the_id(read):
    assert cells(read(missing=[999, "-99", "ND"])) == {
        "id": ["999", "2", "3", "4"],
        "day": [None, None, 30, 60],
        "bili": [None, 1.5, None, 2.5],
        "arm": ["a", None, "b", "b"],
    }


def test_a_mapping_spares_the_other_columns(read):
    table = cells(read(missing={"BILI": [999, "ND"], "day": -99}))
    assert (table["day"], table["bili"]) == ([999, None, 30, 60], [None, 1.5, None, 2.5])


def test_a_first_row_of_codes_is_no_second_header(read):
    assert cells(read("id,x,y\na,ND,ND\nb,1,2\nc,3,4\n", missing="ND"))["y"] == [None, 2, 4]


def test_stored_dates_and_categories_lose_their_codes(tmp_path):
    seen = pd.to_datetime(["1900-01-01", "2020-02-01"])
    pd.DataFrame({"seen": seen, "arm": pd.Categorical(["a", "9"])}).to_parquet(tmp_path / "a")
    table = jc.read_table(tmp_path / "a", missing=[9, "1900-01-01"])
    assert cells(table) == {"seen": [None, seen[1]], "arm": ["a", None]}
    assert table["arm"].cat.categories.tolist() == ["a"]


def test_a_label_does_not_hide_its_code(tmp_path):
    labels = {"arm": {1: "drug", 9: "unknown"}}
    table = pd.DataFrame({"id": [1, 2], "arm": [1, 9]})
    pyreadstat.write_sav(table, tmp_path / "a.sav", variable_value_labels=labels)
    read = jc.read_table(tmp_path / "a.sav", labels="arm", missing=[9])
    assert cells(read)["arm"] == ["drug", None]


@pytest.mark.parametrize(
    ("missing", "message"), [({"billi": 9}, "Did you mean 'bili'"), ([[9]], "numbers or text")]
)
def test_a_bad_code_or_column_is_named(read, missing, message):
    with pytest.raises(jc.DataError, match=message):
        read(missing=missing)
