"""The PBC file, however it is saved, gives one table."""

import gzip
import shutil
from pathlib import Path

import pandas as pd
import pytest

import jc_jax as jc
from tests.cli.examples import CSV, FLAGS

PBC = jc.datasets.pbc()
STORED = Path(__file__).parents[1] / "data" / "files"
# Cholesterol has missing values, and sex is text. An R factor would bring its own reference level.
MODEL = [*FLAGS, "--marker", "log(chol)", "--covariate", "sex == 'f'"]
pytestmark = pytest.mark.filterwarnings("ignore")


def text(encoding="utf-8", change=lambda content: content, **options):
    return lambda path: path.write_bytes(
        change(PBC.to_csv(index=False, **options)).encode(encoding)
    )


def header(change):
    return lambda path: PBC.rename(columns=change).to_csv(path, index=False)


def readstat(writer):
    table = PBC.rename(columns={"alk.phos": "alk_phos"})
    return lambda path: getattr(pytest.importorskip("pyreadstat"), writer)(table, str(path))


def rda(path):
    pytest.importorskip("rdata").write_rda(path, {"pbc": PBC.astype({"sex": "category"})})


FORMS = {
    "tab.tsv": text(sep="\t"),
    "bom.csv": text("utf-8-sig"),
    "utf16.txt": text("utf-16", sep="\t", lineterminator="\r\n"),
    "utf16be.csv": text("utf-16-be"),
    "cp1252.csv": text("cp1252", lambda t: t.replace("edema", "œdème")),
    "old_mac.csv": text(lineterminator="\r"),
    "decimal_comma.csv": text(sep=";", decimal=","),
    "bar.txt": text(sep="|"),
    "title.csv": text(change=lambda t: "Mayo Clinic trial\nExported today\n\n" + t),
    "empty_rows.csv": text(change=lambda t: t.replace("\n7,", "\n\n" + "," * 18 + "\n7,")),
    "empty_columns.csv": text(change=lambda t: "," + t.replace("\n", ",,\n,").removesuffix(",")),
    "padded.csv": header(" {} ".format),
    "upper.csv": header(str.upper),
    **{f"missing{k}.csv": text(na_rep=na) for k, na in enumerate(["NA", ".", "NULL", "#N/A"])},
    "text_ids.csv": lambda p: PBC.assign(id=PBC.id.map("{:05}".format)).to_csv(p, index=False),
    "shuffled.csv": lambda path: PBC.sample(frac=1, random_state=0).to_csv(path, index=False),
    "packed.csv.gz": lambda path: path.write_bytes(gzip.compress(PBC.to_csv().encode())),
    "book.xlsx": lambda path: PBC.to_excel(path, index=False),
    "table.parquet": lambda path: PBC.to_parquet(path),
    "stata.dta": readstat("write_dta"),
    "spss.sav": readstat("write_sav"),
    "sas.xpt": readstat("write_xport"),
    "r.rds": lambda path: shutil.copy(STORED / "pbc.rds", path),
    "r.rda": rda,
}


@pytest.fixture(scope="module")
def fitted_once():
    return {}


@pytest.fixture
def expected(command, pbc_file, fitted_once):
    """The table of the plain file. `command` lasts for one test, so the first test fits it."""
    if not fitted_once:
        fitted_once["table"] = command("fit", pbc_file, *MODEL, *CSV).table
    return fitted_once["table"]


@pytest.mark.parametrize("name", FORMS)
def test_each_form_of_file_gives_the_same_table(command, expected, tmp_path, name):
    FORMS[name](tmp_path / name)
    table = command("fit", tmp_path / name, *MODEL, *CSV).table
    pd.testing.assert_frame_equal(table, expected, check_exact=True)


def test_two_sheets_give_the_same_table(command, expected, tmp_path):
    path, constant = tmp_path / "study.xlsx", ["futime", "status", "sex"]
    with pd.ExcelWriter(path) as book:
        PBC[["id", "day", "bili", "chol"]].to_excel(book, sheet_name="labs", index=False)
        PBC.groupby("id")[constant].first().to_excel(book, sheet_name="people")
    assert "--sheet" in command("fit", path, *MODEL).err
    sheets = ["--sheet", "labs", "--subjects", path, "--subjects-sheet", "people"]
    pd.testing.assert_frame_equal(command("fit", path, *sheets, *MODEL, *CSV).table, expected)


def test_the_options_of_the_reader_arrive(command, expected, tmp_path):
    lines = PBC.rename(columns={"edema": "œdème"}).to_csv(index=False, sep="\t", decimal=",")
    first, rest = lines.split("\n", 1)
    (tmp_path / "a.txt").write_text(f"Title\n{first}\nunits\n{rest}", encoding="cp1252")
    options = ["--encoding", "cp1252", "--separator", "tab", "--decimal", ",", "--header", 2]
    ran = command("fit", tmp_path / "a.txt", *options, "--skip", 3, *MODEL, *CSV)
    pd.testing.assert_frame_equal(ran.table, expected)
    assert "cp1252" not in ran.err


def test_one_row_a_measurement_gives_the_same_table(command, expected, tmp_path):
    fixed = ["id", "day", "futime", "status", "sex"]
    PBC.melt(fixed, ["bili", "chol"], "test", "result").to_csv(tmp_path / "a.csv", index=False)
    flags = [tmp_path / "a.csv", "--long-name", "test", "--long-value", "result", *CSV]
    pd.testing.assert_frame_equal(command("fit", *flags, *MODEL).table, expected)
    computed = [word if word != "day" else "day + 0" for word in MODEL]
    assert "--time-column" in command("fit", *flags, *computed).err
    table = command("fit", *flags, *computed, "--time-column", "day").table
    pd.testing.assert_frame_equal(table, expected)


def test_one_row_a_subject_gives_the_same_table(command, expected, tmp_path):
    wide = PBC.assign(visit=PBC.groupby("id").cumcount()).pivot(
        index=["id", "futime", "status", "sex"], columns="visit", values=["day", "bili", "chol"]
    )
    wide.set_axis([f"{stem}_{visit}" for stem, visit in wide], axis=1).to_csv(tmp_path / "a.csv")
    stems = ["--wide", "bili", "--wide", "chol", "--wide-times", "day"]
    table = command("fit", tmp_path / "a.csv", *stems, *MODEL, *CSV).table
    pd.testing.assert_frame_equal(table, expected)


@pytest.fixture
def parts():
    return {
        "bili": PBC[["id", "day", "bili", "futime", "status", "sex"]],
        "chol": PBC[["id", "day", "chol"]].dropna(),
    }


def test_a_file_for_each_marker_gives_the_same_table(command, expected, tmp_path, parts):
    for name, table in parts.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    files = [tmp_path / "bili.csv", tmp_path / "chol.csv"]
    pd.testing.assert_frame_equal(command("fit", *files, *MODEL, *CSV).table, expected)
    batch = command("batch", *files, "--join", *MODEL, *CSV).table
    assert batch["estimate"].tolist() == expected["estimate"].tolist()
    assert f"1,124 rows of {files[1]}" in command("check", *files).out
    assert "given twice" in command("fit", *files, files[0], *MODEL).err


def test_a_sheet_for_each_marker_gives_the_same_table(command, expected, tmp_path, parts):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for name, table in parts.items():
            table.to_excel(book, sheet_name=name, index=False)
    ran = command("fit", tmp_path / "a.xlsx", "--sheet", "bili", "--sheet", "chol", *MODEL, *CSV)
    pd.testing.assert_frame_equal(ran.table, expected)


def test_codes_for_a_missing_value_give_the_same_table(command, expected, tmp_path):
    PBC.fillna({"chol": -99}).to_csv(path := tmp_path / "a.csv", index=False)
    for code in ("-99", "chol=-99"):
        table = command("fit", path, "--missing", code, *MODEL, *CSV).table
        pd.testing.assert_frame_equal(table, expected)
    assert "'chl', which no file has" in command("check", path, "--missing", "chl=-99").err
    assert "Repeat --missing" in command("check", path, "--missing", "999,-99").err


def test_identifiers_come_out_as_typed(command, tmp_path):
    typed = {1: "007", 2: "1e3", 3: "12345678901234567890", 4: "12345678901234567891", 5: "1.10"}
    table = PBC.assign(id=[typed.get(id, id) for id in PBC.id], day=PBC.day.mask(PBC.index == 1))
    table.to_csv(path := tmp_path / "a.csv", index=False)
    ran = command("fit", path, *FLAGS, "--method", "naive", "--bootstrap", 0, "--out", tmp_path)
    assert "subject '007'" in " ".join(ran.out.split())
    lines = command("predict", tmp_path, path, "--landmark", 1, "--format=csv").out.splitlines()
    assert {line.split(",")[0] for line in lines} >= {*typed.values(), "7"}
