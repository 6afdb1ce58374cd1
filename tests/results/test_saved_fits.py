"""Files that earlier releases wrote. See saved/make.py."""

from pathlib import Path

import pandas as pd
import pytest

import jc_jax as jc
from jc_jax.methods import METHODS
from jc_jax.results.storage.archive import FORMAT_VERSION
from jc_jax.results.storage.provenance import digests
from jc_jax.runtime.arviz_import import import_arviz
from tests.results.saved.make import predict

FOLDER = Path(__file__).with_name("saved")
every_file = pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("v*/*.jcfit")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)


def expected(path, what):
    return pd.read_csv(path.with_name(f"{path.stem}-{what}.csv")).fillna({"cause": ""})


def test_every_method_has_a_saved_fit_in_the_present_format():
    assert {path.stem for path in FOLDER.glob(f"v{FORMAT_VERSION}/*.jcfit")} == set(METHODS)


@every_file
def test_an_old_file_gives_its_table(path):
    fit = jc.load(path)
    pd.testing.assert_frame_equal(fit.tidy().iloc[:, :6], expected(path, "table"), rtol=1e-9)
    assert fit.method.name == path.stem
    assert fit.method.describe() in str(fit.diagnostics)


@every_file
def test_an_old_file_still_knows_its_data(path):
    fit = jc.load(path)
    assert digests(fit._record, fit._study_for(jc.datasets.pbc())) == fit._provenance.digests


@every_file
@pytest.mark.filterwarnings("ignore::jc_jax.DataWarning", "ignore::jc_jax.ConvergenceWarning")
def test_an_old_file_gives_its_predictions(path):
    stored = expected(path, "predictions")
    # The tolerance leaves room for a better quadrature.
    pd.testing.assert_frame_equal(predict(jc.load(path))[stored.columns], stored, atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_works_on_a_loaded_bayesian_fit_once_it_has_the_data():
    fit, maximum = jc.load(FOLDER / "v1/bayes.jcfit"), jc.load(FOLDER / "v1/exact.jcfit")
    assert not hasattr(fit.to_arviz(), "log_likelihood")
    loo = import_arviz().loo(fit.to_arviz(jc.datasets.pbc()))
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    # AIC estimates the same quantity, though it is too kind to a model that is not the true one.
    assert -2 * elpd == pytest.approx(maximum.aic, abs=20)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("v1/*.jcfit")), ids=lambda path: path.stem)
def test_a_file_of_version_1_keeps_its_rule_for_censoring_and_says_so(path):
    fit = jc.load(path)
    assert fit.model.censored_inside == "dropped"
    assert "censored_inside='dropped'" in str(fit)
