"""Paths that reach the command with their ~ and their patterns unexpanded."""

import shutil

import pytest

from tests.cli.examples import CSV, FLAGS, QUICK, TOML

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def home(tmp_path, monkeypatch, pbc_file):
    for folder in ("home", "work"):
        (tmp_path / folder).mkdir()
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path / "work")
    for name in ("b.csv", "a.csv"):
        shutil.copy(pbc_file, tmp_path / "home" / name)
    yield tmp_path / "home"
    assert not list((tmp_path / "work").iterdir())


def test_a_batch_expands_its_files_and_folders(command, home):
    folders = ["--out=~/out", "--cache-dir=~/cache", "--checkpoint=~/kept"]
    table = command("batch", "~/*.csv", *FLAGS, *CSV, *folders).table
    assert table["data"].unique().tolist() == [str(home / "a.csv"), str(home / "b.csv")]
    assert (home / "out" / "fits.csv").is_file()
    assert (home / "kept").is_dir()


def test_a_fit_and_its_model_are_found_again(command, home):
    assert command("fit", "~/a.c?v", *FLAGS, *QUICK, "--out=~/out").status == 0
    (home / "model.toml").write_text(TOML)
    assert command("check", "~/b*", "--model=~/*.toml").status == 0
    assert len(command("predict", "~/ou*", "~/a.*", "--landmark", 1, "--format=csv").table)


def test_a_name_with_brackets_is_no_pattern(command, home):
    (home / "[a].csv").write_text("id,x\n1,2\n")
    assert "Read 1 row of" in command("check", "~/[a].csv").out


def test_a_pattern_must_match_as_many_files_as_are_taken(command, home):
    assert "nor any that matches" in command("check", "~/*.xlsx").err
    assert "--subjects takes one file" in command("check", "~/a.csv", "--subjects=~/*.csv").err
