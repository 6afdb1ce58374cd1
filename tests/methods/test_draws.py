import jax
import numpy as np
import pytest
from scipy import stats

from jc_jax.methods.calibration import draws
from jc_jax.runtime.settings import jax_settings

KEY = np.uint64(1234567)


def run(function, *arguments):
    with jax_settings():
        return np.asarray(jax.jit(function)(*arguments))


def test_the_bits_are_those_of_splitmix64():
    state, expected = int(KEY), []
    for _ in range(5):
        z = state = (state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        expected.append(z ^ z >> 31)
    assert run(draws.bits, KEY, np.arange(5)).tolist() == expected


def test_a_uniform_draw_is_the_middle_of_the_cell_that_its_bits_name():
    cells = run(draws.bits, KEY, np.arange(1000)) >> np.uint64(12)
    assert (run(draws.uniform, KEY, np.arange(1000)) == (cells + 0.5) / 2**52).all()


def test_normal_draws_are_normal_into_the_tails_and_unrelated_to_their_neighbours():
    z = run(draws.normal, KEY, np.arange(10**6))
    edges = np.r_[-np.inf, np.linspace(-4, 4, 81), np.inf]
    expected = len(z) * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(z, edges)[0], expected).pvalue > 1e-3
    for values in (z, z**2):
        for lag in (1, 2, 312):
            assert abs(np.corrcoef(values[lag:], values[:-lag])[0, 1]) < 4e-3


@pytest.mark.parametrize("freedom", [2, 5, 1248, 4 * 10**6])
def test_chi_square_draws_have_their_distribution(freedom):
    found = run(draws.chi_square, KEY, np.r_[0.0, np.full(50_000, freedom)])
    assert found[0] == 0
    assert stats.kstest(found[1:], stats.chi2(freedom).cdf).pvalue > 1e-3
