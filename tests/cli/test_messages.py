import jax.numpy as jnp
import pandas as pd
import pytest

import jc_jax as jc
from jc_jax.cli import COMMANDS
from jc_jax.cli.messages import with_flags
from tests.cli.examples import FLAGS, QUICK, TOML, UNMARKED, python_fit


def words(text):
    return " ".join(text.split())


@pytest.mark.parametrize("form", ["table", "csv"])
def test_each_warning_is_printed_once(command, tmp_path, form):
    pbc = jc.datasets.pbc()
    pbc.assign(status=pbc.status.where(pbc.futime > 365, 0)).to_csv(tmp_path / "a.csv", index=False)
    ran = command("fit", tmp_path / "a.csv", *FLAGS, *QUICK, "--format", form)
    assert words(ran.out + ran.err).count("The estimate diverged for the baseline") == 1
    assert "There is no event in" not in words(ran.out + ran.err)
    assert "or give entry" in words(ran.out + ran.err)
    count = f"The table on standard output has {ran.out.count('Warning: ')} warning"
    assert (count in ran.err) == (form == "table")


@pytest.mark.parametrize("form", ["table", "csv"])
def test_a_data_warning_is_printed_once_and_ends_the_table(command, tmp_path, form):
    pbc = jc.datasets.pbc()
    pd.concat([pbc, pbc[:1]]).to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(jc.DataWarning):
        warning = python_fit(jc.read_table(tmp_path / "a.csv", id="id")).data_warnings[0]
    ran = command("fit", tmp_path / "a.csv", *FLAGS, *QUICK, "--format", form)
    assert words(ran.out + ran.err).count(warning) == 1
    assert (warning in words(ran.out)) == (form == "table")


def test_a_warning_that_comes_before_the_fit_is_only_counted_in_the_table(
    command, pbc_file, monkeypatch
):
    monkeypatch.setattr("jc_jax.fitting.too_rich", lambda *_: ["The model is too rich."])
    ran = command("fit", pbc_file, *UNMARKED, "--marker", "log(bili)", *QUICK)
    assert ran.err == "Warning: The model is too rich.\n"
    assert "too rich" not in ran.out
    assert ran.out.endswith("See the 1 warning on standard error.\n")


def test_the_flag_full_gives_the_full_print(command, pbc_file):
    assert command("fit", pbc_file, *FLAGS, *QUICK, "--full").out == f"{python_fit().full()}\n"


@pytest.mark.parametrize(
    ("advice", "flag"),
    [
        ("Use method='exact'.", " (As a flag: --method 'exact')"),
        ("Give event_after='end - 1'.", " (As a flag: --event-after 'end - 1')"),
        ("Use method=jc.Calibration(imputations=50).", " (As a flag: --imputations 50)"),
        ("Use method=Exact(penalty='lasso').", ""),
    ],
)
def test_advice_gains_a_flag_only_where_one_says_the_same(advice, flag):
    assert with_flags(advice) == advice + flag


def test_xla_running_out_of_memory_is_one_line(command, pbc_file, monkeypatch):
    # A pebibyte is more than any machine has, in a shape that XLA still accepts.
    monkeypatch.setattr(jc.JointModel, "fit", lambda *_, **__: jnp.ones(2**48).block_until_ready())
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
