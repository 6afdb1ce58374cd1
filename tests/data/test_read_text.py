"""Delimited text, as people and programs save it."""

import bz2
import csv
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jc_jax as jc
from jc_jax.data.read import delimited
from jc_jax.guards import limits

PBC = jc.datasets.pbc()
CSV = PBC.to_csv(index=False, lineterminator="\n")
HEADER, *LINES = CSV.splitlines()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "study.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jc.read_table(path, **options)

    return read


def written(**options):
    return PBC.to_csv(index=False, lineterminator="\n", **options)


FORMS = {
    "clean": CSV,
    "utf-8 mark": CSV.encode("utf-8-sig"),
    "utf-16 tabs": written(sep="\t").encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-be"),
    "utf-32": CSV.encode("utf-32"),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "decimal commas": written(sep=";", decimal=","),
    "quoted decimal commas": written(decimal=","),
    "declared bars": "sep=|\n" + written(sep="|"),
    "spaces": written(sep=" ", na_rep="NA"),
    "all quoted": written(quoting=csv.QUOTE_ALL),
    "padded": CSV.replace(",", " , "),
    "titles": "Liver study, Mayo\nExported,2020-01-01\n\n" + CSV,
    "group names": "Subject,,,,,,Visit" + "," * 12 + "\n" + CSV,
    "empty rows": "\n".join([HEADER, "", *LINES[:1500], "  ", ",,,", *LINES[1500:], "," * 18]),
    "empty columns": "".join(f",{line},\n" for line in CSV.splitlines()),
    "trailing separators": HEADER + "\n" + "".join(f"{line},\n" for line in LINES),
    "joined files": "\n".join([HEADER, *LINES[:1500], "\ufeff" + HEADER, *LINES[1500:]]),
    **{word: written(na_rep=word) for word in ["NA", ".", "NULL", "#N/A", " n/a "]},
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode(), preset=0),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(read, form):
    assert_frame_equal(read(FORMS[form]), PBC, check_exact=True)


@pytest.fixture(params=["short file", "long file"])
def ending(request, read, monkeypatch):
    """Read some lines after enough clean ones that each of the two readers meets them."""
    if request.param == "long file":
        monkeypatch.setattr(delimited, "SAMPLE_ROWS", 4)

    def ending(lines, separator=",", mark=".", **options):
        start = f"id|n|x|note\n1|1|0{mark}5|a\n2|2|1{mark}5|b\n3|3|2{mark}5|c\n"
        return read(start.replace("|", separator) + lines + "\n", **options)[3:]

    return ending


@pytest.mark.parametrize(
    "ids", [["007", "7"], ["12345678901234567", "12345678901234568"], ["9" * 25, "9" * 24 + "8"]]
)
def test_codes_keep_their_digits_in_any_column(ending, ids):
    assert ending(f"{ids[0]},1,1,a\n{ids[1]},1,1,a\n,1,1,a")["id"].tolist()[:2] == ids


@pytest.mark.parametrize("ids", [["1.10", "1.1"], ["1e3", "1000"], ["+7", "7"], ["8", "9"]])
def test_identifiers_stay_as_written(ending, ids):
    assert ending(f"{ids[0]},1,1,a\n{ids[1]},1,1,a", id="ID")["id"].tolist() == ids


@pytest.mark.parametrize("cell", ["0.00000000012345678901234567", "0.30000000000000004", "8.5e-25"])
def test_floats_are_rounded_correctly(ending, cell):
    assert ending(f"4,4,{cell},a")["x"].item() == float(cell)


def test_a_detection_limit_leaves_its_column_as_text(ending):
    assert ending("4,4,<0.5,a\n5,5,1.5,a")["x"].tolist() == ["<0.5", "1.5"]
    assert ending("4;4;<0,5;a\n5;5;1,5;a", ";", ",")["x"].tolist() == ["<0.5", "1.5"]


def test_quoted_cells_hold_separators_and_line_ends(ending):
    assert ending('4,4,1,"a, 01"\n5,5,1,"b\nc"')["note"].tolist() == ["a, 01", "b\nc"]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("4,4,1", r"line 5 has 3.*pad=True"),
        ('4,4,1,"a,b"\n5,5,1', r"line 6 has 3"),
        ("4,4,1,5,", r"line 5 has 5.*skip=\[5\]"),
        ("4,4,1\n5,5,1,5,a", r"line 5 has 3"),
        ('4,4,1,"a\n5,5,1,b', "Line 5 opens a quotation"),
        ('4,4,1,"\n5,5,1,"', "Line 5 opens a quotation"),
        ("Mean,2,1.5,\nSD,1,1,", r"Line 5 .*Mean"),
        ("Total,6,4.5,", r"Line 5 .*skip=\[5\]"),
        ('4,4,"1,234",a', r'1,234.*line 5.*decimal="," if it means 1.234.*"\." if it means 1234'),
    ],
)
def test_a_doubtful_line_is_named(ending, lines, message):
    with pytest.raises(jc.DataError, match=message):
        ending(lines)


def test_options_settle_doubtful_lines(ending):
    assert ending("4,4", pad=True)["x"].isna().item()
    assert ending("4,4,1,5,a\n5,5,7,b", skip=[5])["x"].item() == 7
    assert ending('4,4,"1,234",a', decimal=".")["x"].item() == 1234


def test_a_point_among_decimal_commas_needs_proof(ending):
    with pytest.raises(jc.DataError, match=r"1\.234.*line 5"):
        ending("4;1.234;1;a", ";", ",")
    assert ending("4;1.234;2.000,5;a", ";", ",").iloc[0, 1:3].tolist() == [1234, 2000.5]
    assert ending("4;1\u00a0234;−1,234;a", ";", ",").iloc[0, 1:3].tolist() == [1234, -1.234]


@pytest.mark.parametrize("rows", [2, 1200])
@pytest.mark.parametrize(("sign", "other"), [".,", ",."])
def test_three_digits_after_the_only_mark_are_ambiguous(read, sign, other, rows):
    text = "id;x\n" + f"1;1{sign}234\n" * rows
    with pytest.raises(jc.DataError, match=r"line 2.*two ways"):
        read(text)
    assert read(text, decimal=sign)["x"][0] == 1.234
    assert read(text, decimal=other)["x"][0] == 1234


def test_a_long_column_of_few_codes_keeps_its_zeros(read):
    assert read("site,x\n" + "007,1\n7,2\n" * 600)["site"][:2].tolist() == ["007", "7"]


def test_identifiers_that_turn_to_numbers_far_down_stay_as_written(read):
    # pandas guesses the type of each block of 262,144 such rows anew.
    table = read("id,x\n" + "a,1\n" * 2000 + "1.10,1\n" * 300_000, id="id")
    assert set(table["id"].unique()) == {"a", "1.10"}


def test_a_list_of_ticked_boxes_is_not_a_decimal(ending):
    assert ending('4,"1,2",1,a')["n"].item() == "1,2"


def test_a_grade_called_average_is_no_summary(read):
    assert len(read("grade,x\naverage,1\ngood,2\naverage,3\n")) == 3


def test_truth_values_and_dates(read):
    table = read("id,dead,seen\n1,TRUE,01/02/2020\n2,,02/02/2020\n3,FALSE,03/02/2020\n")
    assert table["dead"].tolist() == [True, pd.NA, False]
    assert table["seen"][0] == "01/02/2020"


def test_a_clean_long_file_is_not_read_line_by_line(read, monkeypatch):
    monkeypatch.setattr(delimited, "_even_rows", None)
    table = PBC.assign(id=PBC["id"].map("{:04}".format), seen="01/02/2020", note="a, b")
    assert_frame_equal(read(table.to_csv(index=False)), table)
    assert_frame_equal(read(FORMS["decimal commas"]), PBC)


def test_repeated_names(read):
    with pytest.raises(jc.DataError, match=r"Column 3 .*rename_repeats=True"):
        read("id,x,x \n1,2,3\n")
    renamed = read("id,x,x,x.1\n1,2,3,4\n", rename_repeats=True)
    assert renamed.iloc[0].to_dict() == {"id": 1, "x": 2, "x.2": 3, "x.1": 4}
    assert list(read("id,x,id\n1,2,1\n")) == ["id", "x"]


def test_a_row_of_units_is_named(read):
    text = "id,day,bili\n,days,mg/dl\n1,0,1.5\n1,30,2.5\n"
    with pytest.raises(jc.DataError, match=r"skip=\[2\]"):
        read(text)
    assert read(text, skip=[2])["bili"].tolist() == [1.5, 2.5]


def test_numbers_are_names_only_on_request(read):
    with pytest.raises(jc.DataError, match="header=1"):
        read("id,0,6\n1,2,3\n")
    assert list(read("id,0,6\n1,2,3\n", header=1)) == ["id", "0", "6"]


@pytest.mark.parametrize(
    ("encoding", "site"),
    [("cp1252", "Zürich"), ("cp1251", "Городская больница"), ("cp932", "東京の大学病院です")],
)
def test_a_guessed_code_page_is_announced(read, encoding, site):
    content = ("id,site\n" + f"1,{site}\n" * 5).encode(encoding)
    with pytest.warns(jc.DataWarning, match=f'line 2 .*encoding="{encoding}"'):
        assert read(content)["site"][0] == site
    assert read(content, encoding=encoding)["site"][0] == site


def test_chinese_levels_of_one_character_are_read(read):
    with pytest.warns(jc.DataWarning, match="gb18030"):
        assert read("id,sex\n1,男\n2,女\n".encode("gb18030"))["sex"].tolist() == ["男", "女"]


def test_a_no_break_space_is_a_space(read):
    assert set(read("id,arm\n1,high dose\n2,high\u00a0dose\n")["arm"]) == {"high dose"}


def test_the_warning_shows_both_spellings_of_a_file_in_two_encodings(read):
    with pytest.warns(jc.DataWarning, match="line 2 has .*Other cells were read as") as caught:
        table = read("id,x\nZü,1\n".encode() + "Zü,2\n".encode("cp1252"))
    assert all(repr(spelling) in str(caught[0].message) for spelling in table["id"])


def test_the_warning_shows_each_letter_that_a_guess_could_garble(read):
    lines = ["site,x", *["Zürich,1"] * 20, *["Bern,2"] * 40_000, "São Paulo,3"]
    with pytest.warns(jc.DataWarning, match="line 2 has 'Zürich'") as caught:
        table = read("\n".join(lines).encode("cp1252"))
    assert f"read as {table['site'].iloc[-1]!r}." in str(caught[0].message)


@pytest.mark.filterwarnings("error")
def test_a_lone_accent_at_the_end_of_a_long_utf8_file_is_no_guess(read):
    assert read("site,x\n" + "Bern,2\n" * 40_000 + "São,3")["site"].iloc[-1] == "São"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_byte_order_mark_overrules_a_named_encoding(read, encoding):
    assert read("site,x\nŁódź,1\n".encode(encoding), encoding="cp1252")["site"][0] == "Łódź"


@pytest.mark.parametrize("name", ["BMI", "MZ", "ID3", "PAR1"])
def test_a_first_column_named_like_the_signature_of_a_binary_format_is_text(read, name):
    assert list(read(f"{name},x\n1,2\n")) == [name, "x"]


def test_a_zip_archive_of_several_files_needs_a_choice(tmp_path):
    path = tmp_path / "study.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a.csv", "id,x\n1,2\n")
        archive.writestr("__MACOSX/._a.csv", "\0")
    assert jc.read_table(path)["x"].item() == 2
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("b.csv", "id,x\n1,3\n")
    with pytest.raises(jc.DataError, match="member="):
        jc.read_table(path)
    assert jc.read_table(path, member="b.csv")["x"].item() == 3


@pytest.mark.parametrize("form", ["clean", "gzip", "bzip2", "xz"])
def test_the_limit_is_on_the_unpacked_size(read, monkeypatch, form):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", len(CSV) - 1)
    with pytest.raises(jc.DataError, match="larger than the limit"):
        read(FORMS[form])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        (" \n,,\n", {}, "empty"),
        ("id,x\n", {}, "no rows"),
        (np.random.default_rng(0).bytes(5000), {}, "not text"),
        (FORMS["gzip"][:-20], {}, "cut short"),
        (FORMS["utf-16 tabs"][:-1], {}, "cut short"),
        ("<html><table>", {}, "HTML"),
        (b"id,x\n" + b"1,2\n" * 50 + b"3,4\0\n", {}, "Line 52 has a NUL"),
        ("id,x\n1,2\n", {"id": "subject"}, "subject"),
        ("id,x\n1,2\n", {"encoding": "nonsense"}, "unknown"),
        ("id,x\n1,2\n", {"decimal": ";"}, "decimal must"),
        ("id,x\n1,2\n", {"header": 0}, "from 1"),
    ],
    ids=range(12),
)
def test_a_bad_file_or_option_is_a_data_error(read, content, options, message):
    with pytest.raises(jc.DataError, match=message):
        read(content, **options)


def test_only_a_local_file_is_read(tmp_path):
    (tmp_path / "a.csv").write_text("id,x\n1,2\n")
    for path, message in [
        ((tmp_path / "a.csv").as_uri(), "Only local files"),
        (tmp_path / "b.csv", "no such file"),
        (tmp_path, "folder"),
    ]:
        with pytest.raises(jc.DataError, match=message):
            jc.read_table(path)
