import numpy as np
import pytest
from scipy import stats

from jc_jax.numerics.uncertainty import percentile_spread, wald_spread


@pytest.mark.parametrize("seed", range(10))
def test_percentiles_and_sd_equal_numpys_with_missing_values_left_out(seed):
    rng = np.random.default_rng(seed)
    values, level = rng.standard_t(3, (rng.integers(20, 300), 6)), rng.uniform(0.5, 0.999)
    values[rng.random(values.shape) < 0.2] = np.nan
    spread = percentile_spread(values, level)
    limits = np.nanquantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
    np.testing.assert_allclose([spread.low, spread.high], limits, atol=1e-7)
    np.testing.assert_allclose(spread.std_error, np.nanstd(values, axis=0, ddof=1))


@pytest.mark.parametrize("seed", range(10))
def test_infinity_counts_as_a_huge_number_would(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(rng.integers(30, 200), 40))
    for sign in (-1, 1):
        values[rng.random(values.shape) < rng.uniform(0, 0.05, 40)] = sign * np.inf
    expected = np.quantile(np.clip(values, -1e30, 1e30), [0.025, 0.975], axis=0)
    expected[np.abs(expected) > 1e20] *= np.inf
    np.testing.assert_allclose(percentile_spread(values, 0.95)[1:], expected)


def test_a_limit_on_the_last_finite_replicate_stays_finite():
    values = np.r_[-np.inf, np.arange(39.0), np.inf][:, None]
    assert percentile_spread(values, 0.95)[1:] == (0, 38)


def test_a_column_of_one_infinity_is_unbounded_on_both_sides():
    spread = percentile_spread(np.full((50, 2), [-np.inf, np.inf]), 0.95)
    np.testing.assert_array_equal(spread[1:], [[-np.inf] * 2, [np.inf] * 2])


def test_the_standard_error_with_diverged_replicates_estimates_the_sd_of_the_rest():
    values = np.random.default_rng(0).normal(5, 2, (20_000, 1))
    values[np.argmax(values)] = np.inf
    assert percentile_spread(values, 0.95).std_error == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize("values", [[], [1.0], [1.0, np.nan], [np.nan, np.nan]])
def test_fewer_than_two_values_give_nothing(values):
    assert np.isnan(percentile_spread(np.array(values)[:, None], 0.95)).all()


def test_wald_limits_are_quantiles_of_a_normal_a_lognormal_and_fishers_z():
    kinds = ["slope", "var_slope", "residual_sd", "correlation"]
    spread = wald_spread(np.array([-1, 0.5, 0.5, 0.8]), np.array([2, 1, 1, 0.36]), kinds, 0.9)
    positive = stats.lognorm(2, scale=0.5).interval(0.9)
    fisher = np.tanh(stats.norm(np.log(3), 1).interval(0.9))
    expected = [stats.norm(-1, 2).interval(0.9), positive, positive, fisher]
    np.testing.assert_allclose(np.transpose(spread[1:]), expected)
