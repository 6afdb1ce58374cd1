"""Each family's functions, against SciPy's distributions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from jc_jax.families import FAMILIES
from jc_jax.families.functions import log_rising
from jc_jax.runtime import special
from jc_jax.runtime.settings import jax_settings

SD, CUTS = 0.7, np.array([0.8, 2.5])
PARAMETERS = {"student": [3.5], "negative_binomial": [1.7], "ordinal": CUTS}


def law(name, x):
    levels = np.diff(expit(np.r_[-np.inf, 0, CUTS, np.inf] - x))
    return {
        "student": stats.t(3.5, x, SD),
        "binary": stats.bernoulli(expit(x)),
        "ordinal": stats.rv_discrete(values=(range(4), levels / levels.sum())),
        "poisson": stats.poisson(np.exp(x)),
        "negative_binomial": stats.nbinom(1.7, 1.7 / (1.7 + np.exp(x))),
    }[name]


@pytest.mark.parametrize("x", [-3.0, 0.0, 1.3])
@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "normal"])
def test_density_distribution_mean_and_draws_agree_with_scipy(name, x):
    family, parameters, expected = FAMILIES[name], np.array(PARAMETERS.get(name, [])), law(name, x)
    y = np.arange(2.0 if name == "binary" else 4.0)
    true, logs = np.full(len(y), x), expected.logpmf if family.is_discrete else expected.logpdf
    assert_allclose(family.log_density(true, y, 0 * y, parameters, SD), logs(y), rtol=1e-10)
    assert_allclose(family.cdf(true, y, parameters, SD), expected.cdf(y), rtol=1e-9)
    assert_allclose(family.mean(true, parameters, y), expected.mean(), atol=1e-12)
    drawn = family.draw(np.random.default_rng(0), np.full(20_000, x), parameters, SD)
    assert_allclose((drawn <= y[:, None]).mean(axis=1), expected.cdf(y), atol=0.012)

    def compiled(true, y, parameters, sd):
        constant, settings = family.prepare(y, 0 * y, parameters, sd)
        return constant + family.kernel(true, *settings)

    with jax_settings():
        assert_allclose(jax.jit(compiled)(true, y, parameters, SD), logs(y), rtol=1e-10)


def test_a_censored_value_has_the_chance_of_lying_beyond_its_limit():
    x, limit = np.array([-30.0, 0.2, 1.0, 30.0]), np.full(4, 0.5)
    for side, logs in ((-1.0, stats.norm.logcdf), (1.0, stats.norm.logsf)):
        computed = FAMILIES["normal"].log_density(x, limit, np.full(4, side), np.zeros(0), SD)
        assert_allclose(computed, logs(limit, x, SD), rtol=1e-10)


@pytest.mark.parametrize("size", [0.01, 5.0, 99.9, 100.1, 1e4, 1e10])
def test_a_rising_factorial_keeps_its_digits_for_any_size(size):
    expected = np.r_[0, np.log1p(np.arange(300) / size).cumsum()]
    assert_allclose(log_rising(np.array(size), np.arange(301.0)), expected, rtol=1e-9, atol=1e-12)


def test_the_quick_log1p_keeps_the_digits_of_a_tiny_number():
    x = np.geomspace(1e-300, 1e300, 2001)
    with jax_settings():
        assert_allclose(jax.jit(special.log1p)(x), np.log1p(x), rtol=1e-14)


@pytest.mark.parametrize("name", PARAMETERS)
def test_parameters_survive_the_way_to_free_numbers_of_either_sign(name):
    family, parameters = FAMILIES[name], np.array(PARAMETERS[name])
    assert_allclose(family.from_free(-family.to_free(parameters)), parameters, rtol=1e-12)


@pytest.mark.parametrize(("count", "size"), [(3e7, 24.0), (3.0, 1e9), (0.0, 0.01), (200.0, 201.0)])
def test_the_negative_binomial_is_smooth_for_any_count_and_size(count, size):
    """Rounding that is rougher than this stalls a search."""
    steps, y = 1e-9 * np.arange(50), np.array([count])
    family, x = FAMILIES["negative_binomial"], np.log(y + 1) + 0.3
    computed = [
        family.log_density(x + h, y, 0 * y, np.array([size * (1 + h)]), 1)[0] for h in steps
    ]
    assert np.abs(np.diff(computed, 2)).max() < 1e-11
    expected = stats.nbinom.logpmf(y, size, size / (size + np.exp(x)))
    assert_allclose(computed[0], expected, atol=1e-5)
