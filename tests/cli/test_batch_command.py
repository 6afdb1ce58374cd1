import json

import pytest

import jc_jax as jc
from tests.cli.examples import CSV, FLAGS, QUICK, TOML, assert_same_estimates, python_fit

PBC = jc.datasets.pbc()


def test_each_file_gets_its_rows_and_an_unreadable_one_its_reason(command, pbc_file, tmp_path):
    half = PBC[PBC.id % 2 == 0]
    half.to_csv(tmp_path / "half.csv", index=False)
    files = [pbc_file, tmp_path / "half.csv", tmp_path / "absent.csv"]
    ran = command("batch", *files, *FLAGS, *CSV, "--out", tmp_path / "out")
    whole, part, absent = (ran.table[ran.table.data == str(file)] for file in files)
    assert_same_estimates(whole, python_fit())
    assert_same_estimates(part, python_fit(half, seed=1))
    assert absent.status.tolist() == ["failed"]
    assert "1 of 3 fits failed" in ran.err
    assert (tmp_path / "out" / "fits.csv").read_text() == ran.out
    assert f"Failed ({files[2]}" in command("batch", *files, *FLAGS, *QUICK).out
    rows = json.loads(command("batch", *files, *FLAGS, *QUICK, "--format", "json").out)
    assert (rows[0]["subjects"], rows[-1]["subjects"], rows[-1]["estimate"]) == (312, None, None)


def test_each_marker_is_screened_alone(command, pbc_file):
    table = command("batch", pbc_file, *FLAGS, "--marker", "albumin", "--each-marker", *CSV).table
    assert table.model.unique().tolist() == ["bili", "albumin"]
    assert_same_estimates(table[table.model == "bili"], python_fit())


def test_a_screened_marker_enters_only_its_own_causes(command, pbc_file, tmp_path):
    text = TOML.replace('["bili"]', '["bili", "albumin"]').replace('event = "status > 0"\n', "")
    text += '[event]\ntransplant = {expression = "status == 1", markers = ["bili"]}\n'
    (model := tmp_path / "model.toml").write_text(text + 'death = "status == 2"')
    table = command("batch", pbc_file, "--model", model, "--each-marker", *CSV).table
    causes = table.query("parameter == 'association'").groupby("model").cause.agg(list)
    assert causes.to_dict() == {"bili": ["transplant", "death"], "albumin": ["death"]}
    model.write_text(text + 'death = {expression = "status == 2", markers = ["bili"]}')
    ran = command("batch", pbc_file, "--model", model, "--each-marker", *CSV)
    assert "'albumin' alone, as it enters no cause" in ran.err


def test_several_model_files_are_named_by_their_paths(command, pbc_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for marker in ("bili", "ast"):
        (tmp_path / f"{marker}.toml").write_text(TOML.replace("bili", marker))
    table = command("batch", pbc_file, "--model", "bili.toml", "--model", "ast.toml", *CSV).table
    assert table.groupby("model").term.first().to_dict() == {"bili.toml": "bili", "ast.toml": "ast"}


def test_a_column_splits_the_visits_and_the_subjects(command, pbc_file, tmp_path):
    PBC[["id", "trt", "day", "bili"]].to_csv(tmp_path / "visits.csv", index=False)
    PBC.groupby("id")[["trt", "futime", "status"]].first().to_csv(tmp_path / "subjects.csv")
    for files in ([pbc_file], [tmp_path / "visits.csv", "--subjects", tmp_path / "subjects.csv"]):
        table = command("batch", *files, "--by", "trt", *FLAGS, *CSV).table
        for k, (arm, visits) in enumerate(PBC.groupby("trt")):
            assert_same_estimates(table[table.data == arm], python_fit(visits, seed=k))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--by", "centre"], "must be a column"),
        (["--by", "chol"], "missing in 821 rows"),
        (["other.csv", "--by", "trt"], "splits one file"),
        (["--covariate", "absent"], "Every fit failed"),
    ],
)
def test_a_batch_that_gives_nothing_ends_with_status_2(command, pbc_file, flags, message):
    ran = command("batch", pbc_file, *flags, *FLAGS, *QUICK)
    assert ran.status == 2
    assert message in ran.err
