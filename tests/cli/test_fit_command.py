import json
from typing import get_args

import pandas as pd
import pytest

import jc_jax as jc
from jc_jax.cli.fit_flags import MethodName
from jc_jax.cli.messages import with_flags
from jc_jax.methods import METHODS
from tests.cli.examples import (
    COLUMN_FLAGS,
    CSV,
    FLAGS,
    QUICK,
    TOML,
    UNMARKED,
    assert_same_estimates,
    python_fit,
)
from tests.resampling.toy import MODEL

PBC = jc.datasets.pbc()
FIT_DEFAULTS = jc.JointModel.fit.__kwdefaults__


def test_csv_is_the_tidy_table_and_nothing_else(command, pbc_file):
    ran = command("fit", pbc_file, *FLAGS, *CSV, "--seed", 3, "--level", 0.8, "--progress")
    fit = python_fit(seed=3, level=0.8)
    assert list(ran.table) == list(fit.tidy())
    assert_same_estimates(ran.table, fit)
    assert "10/10" in ran.err


def test_the_table_is_the_printed_fit(command, pbc_file):
    # The risk is not linear in bilirubin, and the table warns of that.
    counted = "The table on standard output has 1 warning.\n"
    assert command("fit", pbc_file, *FLAGS, *QUICK) == (0, f"{python_fit()}\n", counted)


def test_json_is_strict_even_when_an_estimate_is_infinite(command, tmp_path):
    PBC.assign(status=PBC.status.where(PBC.futime > 365, 0)).to_csv(tmp_path / "a.csv", index=False)
    ran = command("fit", tmp_path / "a.csv", *FLAGS, *QUICK, "--format", "json")
    result = json.loads(ran.out, parse_constant=pytest.fail)
    assert result["estimates"][1]["estimate"] == "-Infinity"
    assert result["estimates"][1]["std_error"] is None
    assert result["usage"]["subjects"] == 312
    assert ran.err.count("Warning: ") == len(result["warnings"]) > 0


@pytest.fixture
def asked(monkeypatch, command, pbc_file):
    """The model and the arguments with which the command calls `fit`."""

    class Called(Exception):
        pass

    def spy(model, *_, **options):
        raise Called(model, options)

    def ask(*flags):
        with pytest.raises(Called) as caught:
            pytest.fail(command("fit", pbc_file, *flags).err)
        return caught.value.args

    monkeypatch.setattr(jc.JointModel, "fit", spy)
    return ask


def test_every_flag_of_the_model_arrives(asked):
    model, _ = asked(
        *COLUMN_FLAGS,
        *["--marker", "-log(bili)", "--marker", "albumin", "--random-intercept", "albumin"],
        *["--grid", "-1, 0.5,2", "--baseline", "0,early", "--link", "logit", "--trend", "cubic"],
        *["--covariate", "age", "--covariate", "sex", "--time-varying", "edema"],
        *["--marker-covariate", "trt", "--association", "value", "--association", "average"],
        *["--origin", "entry", "--unit", "years", "--censored-inside", "dropped"],
    )
    common = {"covariates": "trt", "association": ["value", "average"], "trend": "cubic"}
    assert model == jc.JointModel(
        [jc.Marker("-log(bili)", **common), jc.Marker("albumin", random="intercept", **common)],
        id="id",
        time="day",
        event_time="futime",
        event="status > 0",
        grid=[-1, 0.5, 2],
        baseline=[0, "early"],
        link="logit",
        covariates=["age", "sex"],
        time_varying="edema",
        origin="entry",
        unit="years",
        censored_inside="dropped",
    )


def test_flags_replace_the_values_of_a_model_file(asked, tmp_path):
    (tmp_path / "model.toml").write_text(TOML)
    model, _ = asked("--model", tmp_path / "model.toml", "--grid", 4)
    assert model.to_dict() == jc.JointModel.from_toml(tmp_path / "model.toml").to_dict() | {
        "grid": 4
    }


def test_the_defaults_are_those_of_python(asked):
    _, options = asked(*FLAGS)
    assert options.items() <= FIT_DEFAULTS.items()


def test_the_options_of_a_method_and_of_the_run_arrive(asked):
    _, options = asked(
        *FLAGS,
        *["--option", "imputations=7", "--covariance", "pooled", "--checkpoint", "kept"],
        *["--workers", 3, "--memory", "2GB", "--vmap-width", 8, "--no-progress"],
    )
    expected = {"method": jc.Calibration(imputations=7, covariance="pooled"), "checkpoint": "kept"}
    expected |= {"workers": 3, "memory": "2GB", "vmap_width": 8, "progress": False}
    assert {name: options[name] for name in expected} == expected


def test_every_method_is_offered(asked):
    assert set(get_args(MethodName)) == set(METHODS)
    for name in METHODS:
        assert asked(*FLAGS, "--method", name)[1]["method"] == getattr(jc, METHODS[name])()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--id", "id"], "lacks --time, --event-time, --event and --marker"),
        ([*UNMARKED, "--marker", "billy"], "Did you mean 'bili'"),
        ([*UNMARKED, "--marker", "__import__('os')"], "__import__"),
        ([*FLAGS, "--random-intercept", "ast"], "--random-intercept names 'ast'"),
        ([*COLUMN_FLAGS, "--marker", "bili", "--grid", "0;1"], "--grid takes numbers"),
        ([*COLUMN_FLAGS, "--marker", "bili", "--grid", "0,2,1"], "must increase"),
        ([*COLUMN_FLAGS, "--marker", "bili", "--grid", "inf"], "finite"),
        ([*FLAGS, "--baseline", "0,,1"], "empty label"),
        ([*FLAGS, "--model", "absent.toml"], "absent.toml"),
        ([*FLAGS, "--model", "a", "--model", "b"], "jc-jax batch"),
        ([*FLAGS, *QUICK, "--method", "exact"], "jc-jax batch"),
        ([*FLAGS, "--method", "guess"], "guess"),
        ([*FLAGS, *QUICK, "--imputations", "5"], "has no option 'imputations'"),
        ([*FLAGS, "--imputations", "0"], "imputations"),
        ([*FLAGS, "--option", "imputations"], "NAME=VALUE"),
        ([*FLAGS, "--option", "imputations=[[1"], "imputations"),
        ([*FLAGS, "--bootstrap", "many"], "--bootstrap"),
        ([*FLAGS, "--bootstrap", "-1"], "bootstrap"),
        ([*FLAGS, "--seed", "inf"], "seed"),
        ([*FLAGS, "--level", "95"], "level"),
        ([*FLAGS, "--memory", "lots"], "memory"),
        ([*FLAGS, "--scheduler", ""], "No Dask scheduler"),
        ([*FLAGS, "--scheduler", "nonsense://"], "No Dask scheduler"),
        ([*FLAGS, "--subjects", "absent.csv"], "absent.csv"),
        ([*FLAGS, "--subjects-sheet", "a"], "--subjects-sheet needs --subjects"),
        ([*FLAGS, "--long-name", "test"], "--long-name needs --long-value"),
        ([*FLAGS, "--wide", "bili", "--wide-times", "a=1,a=2"], "--wide-times"),
        ([*FLAGS, "--time-column", "day"], "--time-column"),
        ([*FLAGS, "--colour\x1b[2J"], "--colour"),
    ],
)
def test_bad_input_gives_status_2_and_one_line(command, pbc_file, flags, message):
    status, out, err = command("fit", pbc_file, *flags)
    assert (status, out) == (2, "")
    assert err.startswith("Error: ")
    assert err.removesuffix("\n").isprintable()
    assert message in err


def test_a_message_gives_the_flag_for_the_argument_it_suggests():
    message = with_flags('Pass decimal="," or skip=[3, 4], or pad=True.')
    assert message.endswith('(As a flag: --decimal "," or --skip 3 --skip 4 or --pad)')
    assert with_flags("status == 2") == "status == 2"
    assert with_flags("Use levels=['no', 'yes'].").endswith("--levels MARKER=no,yes)")
    assert with_flags("Use below='x <= 0.5'.").endswith("--below 'MARKER=x <= 0.5')")


def test_labels_stay_text_in_terminals_and_spreadsheets(command, tmp_path):
    name = "=cmd|\x1b[2J[red]"
    PBC.rename(columns={"bili": name}).to_csv(tmp_path / "a.csv", index=False)
    flags = [tmp_path / "a.csv", *UNMARKED, "--marker", name]
    runs = [command("check", *flags), command("check", flags[0])] + [
        command(verb, *flags, *QUICK, "--format", form)
        for verb in ("fit", "batch")
        for form in ("table", "json", "csv")
    ]
    for ran in runs:
        assert ran.status == 0, ran.err
        assert "[red]" in ran.out
        assert "\x1b" not in ran.out + ran.err
    assert not runs[4].table.term[0].startswith("=")
    assert not runs[7].table.term[0].startswith("=")


def test_a_folder_that_cannot_be_written_is_refused_before_the_fit(asked, command, pbc_file):
    for out in (pbc_file, pbc_file / "below", ""):
        ran = command("fit", pbc_file, *FLAGS, "--out", out)
        assert ran.status == 2
        assert "cannot be written" in ran.err


def test_out_holds_the_fit_and_predict_reads_it(command, pbc_file, tmp_path):
    ran = command("fit", pbc_file, *FLAGS, *CSV, "--out", tmp_path / "new" / "out")
    fit = python_fit()
    assert_same_estimates(ran.table, fit)
    patients = PBC.loc[PBC.id.isin([2, 5]), ["id", "day", "bili"]]
    patients.to_csv(tmp_path / "new.csv", index=False)
    predict = ["predict", tmp_path / "new" / "out", tmp_path / "new.csv", "--landmark", 400]
    with pytest.warns(jc.DataWarning, match="carrying"):
        expected = fit.predict(patients, landmark=400)
    pd.testing.assert_frame_equal(
        command(*predict, "--format", "csv").table, expected, check_dtype=False, rtol=1e-9
    )
    listed = json.loads(command(*predict, "--format", "json").out)
    assert [row["survival"] for row in listed] == pytest.approx(expected.survival.tolist())
    assert f"{expected.survival[0]:.4f}" in command(*predict).out
    for flags in (["--show", "paths"], ["--times", "1,2"]):
        assert command(*predict, *flags)[:2] == (2, "")
    for landmark in ("soon", "9999", "nan"):
        assert "landmark" in command(*predict[:-1], landmark).err
    assert command("predict", pbc_file, pbc_file, "--landmark", 1).status == 2


@pytest.mark.slow
def test_predict_gives_paths_and_random_effects(command, pbc_file, tmp_path):
    fit = MODEL.fit(PBC, method="naive", bootstrap=10)
    fit.save(tmp_path / "fit")
    patients = PBC.loc[PBC.id.isin([2, 5]), ["id", "day", "bili"]]
    patients.to_csv(tmp_path / "new.csv", index=False)
    predict = ["predict", tmp_path / "fit", tmp_path / "new.csv", "--landmark=400", "--format=csv"]
    for flags, expected in [
        (["paths", "--times", "0,900"], fit.predict_paths(patients, landmark=400, times=[0, 900])),
        (["effects"], fit.random_effects(patients, landmark=400)),
    ]:
        found = command(*predict, "--show", *flags).table
        pd.testing.assert_frame_equal(found, expected, check_dtype=False)
