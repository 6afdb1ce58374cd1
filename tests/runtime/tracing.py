"""A kernel that tells whether it was traced, in a module that a new process imports quickly."""

import jax.numpy as jnp
import numpy as np

from jc_jax.runtime.kernel import Kernel
from jc_jax.runtime.resources import Resources

MATRIX = np.array([[[4.0, 2.0], [2.0, 10.0]]])
TRACES = []


def factor(matrix, power, **_):
    TRACES.append(power)
    return jnp.linalg.cholesky(matrix) ** power


def traced(power=1, **static):
    """Run a new kernel, as a new process would, and say whether it had to be traced."""
    TRACES.clear()
    result = Kernel(factor)(MATRIX, Resources(), power=power, **static)
    np.testing.assert_allclose(result, np.linalg.cholesky(MATRIX) ** power)
    return bool(TRACES)
