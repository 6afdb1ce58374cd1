import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import jc_jax as jc
from jc_jax.numerics.uncertainty import percentile_p, percentile_spread, wald_spread
from jc_jax.results.estimates.p_values import wald_p
from jc_jax.results.printing.digits import p_value
from tests.results.made_up import made_up, pbc_model


def test_wald_p_values_equal_those_of_statsmodels():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 4))
    found = sm.Logit(rng.random(200) < stats.logistic.cdf(x @ [0, 0.2, 1, -3]), x).fit(disp=0)
    ours = wald_p(found.params, found.bse, np.array(["association"] * 4))
    np.testing.assert_allclose(ours, found.pvalues, rtol=1e-9)


@pytest.mark.parametrize("kind", ["slope", "correlation"])
def test_a_wald_interval_at_one_minus_p_ends_at_zero(kind):
    estimate, std_error = np.array([0.7]), np.array([0.25])
    p = wald_p(estimate, std_error, np.array([kind]))[0]
    assert wald_spread(estimate, std_error, [kind], 1 - p).low == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("level", [0.5, 0.9, 0.95, 0.98])
def test_a_bootstrap_p_is_small_just_when_the_interval_leaves_out_zero(level):
    rng = np.random.default_rng(0)
    values = rng.normal(rng.uniform(-3, 3, 3000), size=(150, 3000))
    for odd in (np.inf, -np.inf, np.nan, 0.0):
        values[rng.random(values.shape) < 0.004] = odd
    _, low, high = percentile_spread(values, level)
    np.testing.assert_array_equal(percentile_p(values) < 1 - level, (low > 0) | (high < 0))


def test_the_floor_of_a_bootstrap_p_is_printed_as_a_bound():
    fit = made_up(replicates=199)
    assert fit.tidy().p_value[0] == pytest.approx(0.01)
    assert "<0.010" in str(fit)
    assert "none below 0.01." in " ".join(str(fit).split())


@pytest.mark.parametrize("options", [{}, {"replicates": 0, "std_error": 0.1}])
def test_baselines_variances_boundaries_and_infinite_estimates_have_no_test(options):
    first = made_up().tidy().parameter.tolist().index("correlation")
    table = made_up(limits=[(1, 1)], flags={first: "boundary"}, **options).tidy()
    untested = table.parameter.isin(["baseline", "var_intercept", "var_slope", "residual_sd"])
    assert table.p_value.isna().equals(untested | table.index.isin([1, first]))


@pytest.mark.parametrize("options", [{"chains": (2, 50)}, {"replicates": 0}])
def test_a_posterior_and_a_fit_with_no_intervals_have_no_p_values(options):
    fit = made_up(pbc_model(link="logit"), **options)
    assert "p_value" not in fit.tidy()
    assert "p-value" not in str(fit).lower()


def test_rounding_never_moves_a_p_value_up_to_a_customary_level():
    shown = [p_value(p) for p in (1e-9, 0.00996, 0.0496, 0.05, 0.0504, 0.234, np.nan)]
    assert shown == ["<0.001", "0.00996", "0.0496", "0.050", "0.050", "0.23", ""]


def test_a_mixed_fit_tests_its_fixed_effects_and_shows_its_label():
    marker = jc.Marker("albumin", covariates="sex", label="Serum albumin")
    fit = jc.MixedModel([marker], id="id", time="day / 365.25").fit(jc.datasets.pbc())
    table = fit.tidy().set_index("parameter")
    row = table.loc["marker_covariate"]
    assert row.p_value == pytest.approx(2 * stats.norm.sf(abs(row.estimate) / row.std_error))
    assert np.isnan(table.p_value["var_slope"])
    assert row.term == "albumin: sex[m]"
    assert "Serum albumin: sex[m]" in str(fit)
