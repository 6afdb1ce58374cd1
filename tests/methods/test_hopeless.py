"""Fits that cannot succeed end early, and name the marker or the term at fault."""

import numpy as np
import pandas as pd
import pytest

import jc_jax as jc
from jc_jax.data.prepare.pipeline import prepare
from jc_jax.design.identifiability.variation import flat_markers
from jc_jax.design.markers.paths import PathDesign
from jc_jax.design.markers.summaries import summarise
from jc_jax.design.scaling import Scaling
from jc_jax.fitting import fit_quietly
from tests.methods.studies import pbc_model, simulated_model


def pbc_with_noise(seed=0):
    pbc = jc.datasets.pbc()
    return pbc.assign(noise=np.random.default_rng(seed).normal(size=len(pbc)))


@pytest.mark.parametrize("method", ["exact", "bayes", "calibration", "naive"])
@pytest.mark.parametrize("seed", range(5))
def test_a_marker_of_pure_noise_is_refused_by_name(method, seed):
    model = pbc_model(["log(bili)", "noise"], covariates=["age", "trt"])
    with pytest.raises(jc.DataError, match="path of 'noise' does not vary between subjects"):
        model.fit(pbc_with_noise(seed), method=method)


def test_one_gross_value_does_not_make_a_marker_pass_for_noise():
    pbc = jc.datasets.pbc()
    pbc.loc[5, "albumin"] = 5000
    others = [jc.Marker(name, random="intercept") for name in ("log(bili)", "log(protime)")]
    assert fit_quietly(pbc_model(["albumin", *others]), pbc, bootstrap=0).usage.events == 86


def test_noise_that_a_covariate_shifts_is_fitted():
    marker = jc.Marker("x1", random="intercept", covariates="dose")
    visits = jc.simulate(
        2000, [marker], covariance=0, covariates={"dose": "normal"}, marker_covariate=1
    )
    table = fit_quietly(simulated_model([marker], grid=range(5)), visits, method="exact").tidy()
    assert table.estimate[0] == pytest.approx(0.4, abs=3 * table.std_error[0])


def test_two_markers_with_one_true_path_are_named_after_a_short_search():
    pbc = pbc_with_noise()
    pbc["twin"] = np.log(pbc.bili) + 0.3 * pbc.noise
    model = pbc_model(["log(bili)", "twin"], covariates=["age", "trt"])
    fit = fit_quietly(model, pbc, method="exact")
    assert fit.diagnostics.optimisations.evaluations[0] < 500
    assert "'log(bili)' and 'twin' grew for next to no gain" in fit.convergence_warnings[0]
    assert not any("diverged" in warning for warning in fit.convergence_warnings)
    table = fit.tidy().set_index(["parameter", "term"])
    assert np.isinf(table.estimate["association"]).all()
    assert not table.estimate.isna().any()
    assert table.note["hazard_covariate", "age"] == "not converged"


@pytest.mark.filterwarnings("ignore:There is no event before")
@pytest.mark.parametrize(("family", "many"), [("binary", 200), ("normal", 10_000)])
@pytest.mark.parametrize("varies", [True, False])
def test_one_subject_with_many_visits_does_not_decide_whether_paths_vary(family, many, varies):
    rng, size = np.random.default_rng(0), 150 if varies else 3000
    subject = np.repeat(np.arange(size), [many, *[5] * (size - 1)])
    time = np.r_[np.linspace(0, 4, many), np.tile(np.arange(5), size - 1)]
    level = np.r_[0, rng.normal(0, varies, size - 1)][subject]
    noisy = level + rng.logistic(size=len(time))
    visits = pd.DataFrame({"id": subject, "time": time, "event": subject % 2})
    visits = visits.assign(event_time=4.5 + subject / size, x1=noisy)
    marker = jc.Marker("x1 > 0", family="binary") if family == "binary" else jc.Marker("x1")
    study = prepare(simulated_model([marker], grid=[0, 6]), visits)
    histories, scaling = study.histories, Scaling.of(study.histories)
    paths = PathDesign([marker], study.coding, scaling)
    data, columns = summarise(histories, paths), scaling.columns(histories)
    assert flat_markers(paths, histories, data, columns, [0]) == ([] if varies else [0])
