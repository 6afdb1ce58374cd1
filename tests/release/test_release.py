"""What users of earlier releases hold keeps working. See make.py and make_options.py."""

import pickle
import runpy
import shutil
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jc_jax as jc
from jc_jax.batch import work
from jc_jax.fitting import fit_quietly
from tests.release.make import BATCH, COLUMNS, MODEL, OPTIONS, STORED


@pytest.fixture
def pickled():
    return pickle.loads((STORED / "model.pickle").read_bytes())


def assert_as_stored(table, name, **tolerance):
    stored = pd.read_csv(STORED / name).fillna({"form": ""})
    assert_frame_equal(table[stored.columns], stored, check_dtype=False, **tolerance)


def test_a_pickled_model_is_the_model_that_its_arguments_build(pickled):
    assert type(pickled) is jc.JointModel
    assert (pickled, hash(pickled), repr(pickled)) == (MODEL, hash(MODEL), repr(MODEL))


def test_a_pickled_model_gives_the_releases_fit_under_its_rule_for_censoring(pickled):
    fit = replace(pickled, censored_inside="dropped").fit(jc.datasets.pbc(), method="exact")
    assert_as_stored(fit.tidy(), "model-table.csv", rtol=1e-4, atol=1e-6)


def test_a_batch_resumes_under_the_releases_rule_for_censoring_and_says_so(tmp_path, monkeypatch):
    folder, fitted, fit = (
        shutil.copytree(STORED / "batch", tmp_path / "batch"),
        [],
        work.fit_quietly,
    )

    def counted(model, *tables, **options):
        fitted.append(model)
        return fit(model, *tables, **options)

    monkeypatch.setattr(work, "fit_quietly", counted)
    with pytest.warns(jc.DataWarning, match="keeps that rule, censored_inside='dropped'"):
        table = jc.fit_many(BATCH, jc.datasets.pbc(), checkpoint=folder, **OPTIONS)
    assert fitted == [replace(BATCH["albumin"], censored_inside="dropped")]
    assert_as_stored(table, "batch-table.csv", rtol=1e-6)
    fresh = jc.fit_many(BATCH, jc.datasets.pbc(), **OPTIONS)
    assert list(table.columns) == list(fresh.columns)
    assert (abs(table.estimate / fresh.estimate - 1) > 1e-5).all()


def test_a_checkpoint_whose_strata_shared_their_knots_goes_on_with_those_knots(tmp_path):
    """The last release with shared knots wrote these three replicates. Never make them again."""
    stored, pbc = STORED.with_name("strata_checkpoint"), jc.datasets.pbc()
    columns = COLUMNS | {"event": "status == 2", "grid": None}
    model = jc.JointModel("log(bili)", strata="sex", **columns)
    refit = partial(fit_quietly, model, pbc, method="observed", seed=5)
    old = np.vstack([np.load(path)["hazard"] for path in sorted(stored.glob("*.npz"))])

    # Without its second replicate, the run must compute what the release did.
    folder = shutil.copytree(stored, tmp_path / "old")
    (folder / "replicates-0000002-0000002.npz").unlink()
    resumed = refit(bootstrap=4, checkpoint=folder)
    assert_allclose(resumed._record.replicates.parameters.hazard[:3], old, rtol=1e-6)
    assert any("all strata shared their knots" in note for note in resumed.data_warnings)

    begun, continued = (refit(bootstrap=count, checkpoint=tmp_path / "new") for count in (2, 4))
    assert list(continued.tidy().term) == list(begun.tidy().term) != list(resumed.tidy().term)
    assert not any("shared their knots" in note for note in continued.data_warnings)


@pytest.mark.slow
def test_the_first_releases_guide_runs_unchanged(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(STORED / "guide.txt"))
    # That guide's markers lack the hazard's covariates, which is the one fault to be warned of.
    assert set(names["others"]["status"]) == {"warning"}
    assert names["others"]["warnings"].str.startswith("The hazard covariate 'age / 10'").all()
    assert_frame_equal(names["again"].tidy(), names["fit"].tidy())
    assert (tmp_path / "figure.pdf").exists()
    assert len(pd.read_csv("table.csv")) == 4

    # The guide's table is for the release's rule for censoring.
    model = replace(names["model"], censored_inside="dropped")
    rows = model.fit(names["visits"], names["patients"], method="exact").tidy()
    rows = rows.query("parameter in ['association', 'hazard_covariate']")
    assert [names["cell"].format(**row) for row in rows.to_dict("records")] == [
        "2.19 (1.73 to 2.77)",
        "0.73 (0.64 to 0.83)",
        "1.21 (0.93 to 1.58)",
        "1.83 (0.90 to 3.74)",
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "error::jc_jax.DataWarning",
    "error::jc_jax.ConvergenceWarning",
    "ignore:1 of 3 fits warned.*Weibull's baseline.*bends upward:jc_jax.ConvergenceWarning",
)
def test_the_second_releases_guide_runs_unchanged(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(STORED / "second-guide.txt"))
    assert names["others"].drop_duplicates("model").status.tolist() == ["ok", "warning", "ok"]
    assert "1,945 visits and 169 events" in str(names["fit"])
    assert_frame_equal(names["again"].tidy(), names["fit"].tidy())
    assert (tmp_path / "figure.pdf").exists()
    # This is the table that the guide printed.
    assert pd.read_csv("table.csv").to_numpy().tolist() == [
        ["Bilirubin, per doubling", "2.00 (1.71 to 2.35)"],
        ["Albumin, per g/l", "0.78 (0.73 to 0.84)"],
        ["Age, per 10 years", "1.22 (1.01 to 1.47)"],
        ["Male sex", "1.40 (0.86 to 2.30)"],
    ]
