"""Numbers and limits as each country writes them, from the file to the marker's values."""

import random

import numpy as np
import pandas as pd
import pytest

import jc_jax as jc
from jc_jax.data.read import delimited
from jc_jax.data.tables.records import Records


def marker(table, name="x"):
    """The values of a marker, and for each whether it lies below (−1) or above (1) that limit."""
    numbers = Records(table, None, "id").by_visit(name, "marker").with_limits().numbers()
    side = np.zeros(len(numbers.values)) if numbers.side is None else numbers.side
    return [pair for pair in zip(numbers.values, side, strict=True) if not np.isnan(pair[0])]


@pytest.fixture
def through(tmp_path):
    """Save a table of text in one of the layouts, and read it again."""

    def through(layout, table, **options):
        path = tmp_path / "study"
        if layout == "memory":
            return table
        if layout == "xlsx":
            table.to_excel(path := path.with_suffix(".xlsx"), index=False)
        elif layout == "parquet":
            table.to_parquet(path)
        elif layout == "factors":
            table.astype("category").to_parquet(path)
        else:
            table.to_csv(path, sep=layout, index=False)
        return jc.read_table(path, id="id", **options)

    return through


def column_of(*cells):
    return pd.DataFrame({"id": [str(k) for k in range(len(cells))], "x": cells})


def results(x, others):
    """A long table, with the results of the test x above those of other tests."""
    table = column_of(*x, *others).rename(columns={"x": "result"})
    return table.assign(t="0", test=["x"] * len(x) + ["other"] * len(others))


def by_visit(long):
    return jc.from_long(long, id="id", time="t", name="test", value="result")


@pytest.mark.parametrize("layout", [";", "xlsx", "parquet", "factors"])
@pytest.mark.parametrize(
    "others", [["01"], ["9" * 20], list("abcdefgh"), [f"<{k}" for k in range(8)]], ids=str
)
def test_the_decimal_mark_holds_whatever_else_the_column_has(through, layout, others):
    table = by_visit(through(layout, results(["850", "1.200", "8,5"], others), decimal=","))
    assert marker(table) == [(850, 0), (1200, 0), (8.5, 0)]
    assert table["other"].dropna().tolist() == others


@pytest.mark.parametrize("layout", [";", "xlsx", "parquet"])
@pytest.mark.parametrize("others", [["01"], list("abcdefgh")], ids=str)
def test_a_point_with_two_readings_is_refused_whatever_else_the_column_has(through, layout, others):
    with pytest.raises(jc.DataError, match=r"'1\.200' .* can be read in two ways"):
        through(layout, results(["850", "1.200"], others))


@pytest.mark.parametrize("layout", [";", "xlsx", "parquet"])
@pytest.mark.parametrize(
    ("cell", "side", "with_point", "with_comma"),
    [(">1.500", 1, 1.5, 1500), ("<1,250", -1, 1250, 1.25), ("≥ 20.000", 1, 20, 20000)],
)
def test_an_ambiguous_limit_needs_the_decimal_mark(
    through, layout, cell, side, with_point, with_comma
):
    table = column_of("850", cell, "990")
    with pytest.raises(jc.DataError, match='decimal="'):
        marker(through(layout, table))
    for decimal, limit in ((".", with_point), (",", with_comma)):
        result = marker(through(layout, table, decimal=decimal))
        assert result == [(850, 0), (limit, side), (990, 0)]


@pytest.mark.parametrize("layout", [",", "xlsx"])
def test_a_comma_in_a_limit_is_not_settled_by_stored_numbers_or_the_separator(through, layout):
    table = column_of(850, "<1,250", 990)
    with pytest.raises(jc.DataError, match=r"'<1,250' \(line 3, column 'x'\) can be read in two"):
        through(layout, table)
    assert marker(through(layout, table, decimal=".")) == [(850, 0), (1250, -1), (990, 0)]


@pytest.mark.parametrize("layout", [";", ",", "xlsx", "parquet", "memory"])
def test_a_limit_grouped_by_a_space_has_one_reading(through, layout):
    assert marker(through(layout, column_of("1 100", ">1 200"))) == [(1100, 0), (1200, 1)]


@pytest.mark.parametrize(
    "cells", [("850", ">1.500"), ("850", "<1,250"), ("<0,5", "1.200"), ("1.5", "1,200")], ids=str
)
def test_an_ambiguous_cell_of_a_table_in_memory_is_refused(cells):
    with pytest.raises(jc.DataError, match=f"{cells[1]}.*row 1.*decimal="):
        marker(column_of(*cells))


@pytest.mark.parametrize("cells", [("1.001", "1.002", "12.003"), ("ok", "1.200", "again")], ids=str)
def test_stored_text_whose_numbers_all_have_three_decimals_is_kept_with_a_warning(through, cells):
    with pytest.warns(jc.DataWarning, match="two ways.*kept as written"):
        assert through("parquet", column_of(*cells))["x"].tolist() == list(cells)
    with pytest.raises(jc.DataError, match="two ways"):
        through("parquet", column_of(*cells).assign(y=["0,5", "1,5", "2"]))


def test_a_point_in_a_table_in_memory_otherwise_marks_decimals():
    assert marker(column_of("1.234", "<1.500")) == [(1.234, 0), (1.5, -1)]
    assert marker(column_of("1.234", "≤ 0,5", "2.5")) == [(1.234, 0), (0.5, -1), (2.5, 0)]


def test_a_code_with_a_point_does_not_settle_a_file_of_decimal_commas(through):
    table = results(["850", "1.200"], ["401.9", "V45.81"]).assign(t="0,5")
    with pytest.raises(jc.DataError, match="two ways"):
        through(";", table)
    with pytest.raises(jc.DataError, match="two ways"):
        through(";", column_of("850", "1.200", "900").assign(note=["a", "3.1", "b"]))


@pytest.mark.parametrize("layout", [",", ";"])
def test_bands_of_income_are_read_and_found_by_their_names(through, layout):
    table = through(layout, column_of("<10,000", "10,000-50,000", ">50,000"))
    assert table["x"][0] == "<10,000"
    assert marker(table, "x == '>50,000'") == [(0, 0), (0, 0), (1, 0)]


def test_a_missing_code_may_be_typed_as_the_file_has_it(through):
    table = column_of("-99,9", "<0,1", "2,5").assign(y=["-99,9", "1,5", "2"])
    table = through(";", table, missing=["-99,9", "<0,1"])
    assert (marker(table), marker(table, "y")) == ([(2.5, 0)], [(1.5, 0), (2, 0)])


def test_blanking_a_code_does_not_settle_an_ambiguous_number(through):
    table = through(";", column_of("a", "b", "c", "1,250"), missing=list("abc"))
    with pytest.raises(jc.DataError, match="1,250"):
        marker(table)


LOCALES = [(".", ""), (".", ","), (".", "'"), (".", " "), (",", ""), (",", "."), (",", "\u202f")]
"""The decimal mark, and what groups thousands."""
SIGNS = {"<": -1, "<= ": -1, "≤": -1, ">": 1, "> ": 1, "≥ ": 1}
OTHER_CELLS = ["01", "007", "1" * 18, "neg", "see note", "<LOD", "1:80", "2020-03-14", "3+", "TRUE"]
LAYOUTS = [",", ";", ";", "\t", "|", "xlsx", "parquet", "memory"]


def random_cell(rng, mark, grouping, limits):
    """A number or a limit as a locale writes it, with its value and side."""
    places = rng.choice([0, 0, 1, 2, 3, 3])
    size = rng.randrange(1, 10 ** rng.randint(1, 5)) * rng.choice([1, 10, 100])
    value = rng.choice([1, 1, 1, -1]) * size / 10**places
    text = f"{value:,.{places}f}".translate({ord("."): mark, ord(","): grouping})
    sign = rng.choice(list(SIGNS)) if rng.random() < limits else ""
    return sign + text.replace("-", rng.choice("-−")), (value, SIGNS.get(sign, 0))


def test_any_locale_and_layout_gives_the_values_back_or_a_refusal(through, monkeypatch):
    rng, read_unaided = random.Random(0), 0
    for _ in range(100):
        (mark, grouping), layout = rng.choice(LOCALES), rng.choice(LAYOUTS)
        limits = rng.choice([0, 0.3, 0.9])
        drawn = [random_cell(rng, mark, grouping, limits) for _ in range(rng.randint(2, 6))]
        cells, expected = map(list, zip(*drawn, strict=True))
        others = rng.sample(OTHER_CELLS, rng.choice([0, 1, 8]))
        is_long = rng.random() < 0.7
        table = results(cells, others)
        if not is_long:
            table = column_of(*cells).assign(note=rng.choices(OTHER_CELLS, k=len(cells)))
        # A sample of three lines sends a text file to the reader of long files.
        monkeypatch.setattr(delimited, "SAMPLE_ROWS", rng.choice([3, 1000]))
        # In these two layouts a bare 1.200 is documented to have a decimal point.
        marks = [] if grouping == "." and layout in (",", "memory") else [None]
        for decimal in marks + [mark] * (layout != "memory"):
            case = layout, decimal, cells, others
            try:
                result = through(layout, table, decimal=decimal, header=1)
                result = marker(by_visit(result) if is_long else result)
            except jc.DataError as error:
                result = str(error)
            if isinstance(result, str):
                assert (decimal, "decimal=" in result) == (None, True), (case, result)
            else:
                assert result == expected, case
                read_unaided += decimal is None
    assert read_unaided > 50
