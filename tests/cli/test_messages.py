import jax.numpy as jnp
import pytest

import jc_jax as jc
from jc_jax.cli import COMMANDS
from tests.cli.examples import FLAGS, QUICK, TOML


def words(text):
    return " ".join(text.split())


@pytest.mark.parametrize("form", ["table", "csv"])
def test_each_warning_is_printed_once(command, tmp_path, form):
    pbc = jc.datasets.pbc()
    pbc.assign(status=pbc.status.where(pbc.futime > 365, 0)).to_csv(tmp_path / "a.csv", index=False)
    ran = command("fit", tmp_path / "a.csv", *FLAGS, *QUICK, "--format", form)
    assert words(ran.out + ran.err).count("The estimate diverged for the baseline") == 1
    assert ("The table on standard output has 1 warning." in ran.err) == (form == "table")


def test_xla_running_out_of_memory_is_one_line(command, pbc_file, monkeypatch):
    monkeypatch.setattr(jc.JointModel, "fit", lambda *_, **__: jnp.ones(2**58).block_until_ready())
    expected = "Error: Memory ran out. Lower --memory or --workers.\n"
    assert command("fit", pbc_file, *FLAGS) == (1, "", expected)


def test_any_other_failure_keeps_its_traceback(command, pbc_file, monkeypatch):
    monkeypatch.setattr(jc.JointModel, "fit", lambda *_, **__: int("x"))
    with pytest.raises(ValueError, match="invalid literal"):
        command("fit", pbc_file, *FLAGS)


@pytest.mark.parametrize("name", COMMANDS)
def test_the_help_has_an_example(command, name):
    assert f"For example jc-jax {name} " in words(command(name, "--help").out)


def test_the_help_marks_the_file_and_the_five_flags_of_a_model(command):
    assert command("fit", "--help").out.count("[required]") == 6


def test_a_label_comes_from_a_flag_or_a_model_file(command, pbc_file, tmp_path):
    labelled = TOML.replace('["bili"]', '[{expression = "bili", label = "Bili = jaundice"}]')
    (tmp_path / "model.toml").write_text(labelled)
    by_flag = command("fit", pbc_file, *FLAGS, *QUICK, "--label", "bili=Bili = jaundice")
    assert "  Bili = jaundice  " in by_flag.out
    assert command("fit", pbc_file, "--model", tmp_path / "model.toml", *QUICK) == by_flag
    assert "MARKER=LABEL" in command("fit", pbc_file, *FLAGS, "--label", "bilirubin=B").err
