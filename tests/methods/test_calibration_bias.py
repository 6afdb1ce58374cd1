from dataclasses import replace

import pytest

import jc_jax as jc
from tests.methods.studies import (
    COX,
    GRID,
    POOLED,
    covariate_model,
    pbc_shaped_model,
    quiet_fit,
    simulated_model,
)


def assert_shrunk_if_warned(fit, true, warned):
    assert any("are strong" in warning for warning in fit.convergence_warnings) == warned
    if warned:
        assert fit.tidy().estimate[0] < 0.92 * true


@pytest.mark.parametrize(("true", "warned"), [(0.4, False), (1.5, True), (2.0, True)])
def test_strong_associations_shrink_and_are_warned_of(true, warned):
    visits = jc.simulate(4000, 1, association=true, intercept=0)
    assert_shrunk_if_warned(quiet_fit(simulated_model("x1", grid=range(5)), visits), true, warned)


@pytest.mark.usefixtures("one_cox_shape")
@pytest.mark.parametrize(("true", "warned"), [(0.4, False), (1.8, True)])
def test_strong_associations_shrink_in_coxs_model_too(true, warned):
    truth = {"association": [true, 0], "link": "cloglog", "intercept": 0}
    visits = jc.simulate(512, 2, grid=GRID, covariates={"z": "binary"}, **truth)
    fit = quiet_fit(covariate_model(), visits, method=replace(COX, imputations=10))
    assert_shrunk_if_warned(fit, true, warned)


def test_a_small_stratum_is_not_sent_to_pooling_and_pooling_states_its_bias():
    visits = jc.simulate(100, grid=GRID, covariates={"z": "binary"})
    warnings = quiet_fit(pbc_shaped_model(), visits).convergence_warnings
    (small,) = (warning for warning in warnings if "small strata" in warning)
    assert "pooled" not in small
    pooled = quiet_fit(covariate_model(), visits, method=POOLED)
    assert "biases the associations" in " ".join(str(pooled).split())
