import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from jc_jax.runtime import special
from jc_jax.runtime.kernel import Kernel
from jc_jax.runtime.resources import Resources


def exp_and_slope(x):
    return jax.jvp(special.exp, (x,), (2 * jax.numpy.ones_like(x),))


def test_exp_is_numpys_to_rounding_over_its_whole_range():
    rng = np.random.default_rng(0)
    halves = (np.arange(-1000, 1000) + 0.5) * np.log(2)  # where the series is at its worst
    x = np.r_[rng.uniform(-708, 709, 5000), rng.normal(size=5000), halves, 0, 1e-300, -708, 709]
    value, slope = Kernel(exp_and_slope)(x[None], Resources())
    assert_allclose(value[0], np.exp(x), rtol=1e-15)
    assert_array_equal(slope, 2 * value)


def test_exp_keeps_a_nan_and_is_all_but_zero_far_below():
    value, _ = Kernel(exp_and_slope)(np.array([[np.nan, -1e9, -np.inf]]), Resources())
    assert np.isnan(value[0, 0])
    assert ((value[0, 1:] >= 0) & (value[0, 1:] < 1e-307)).all()
