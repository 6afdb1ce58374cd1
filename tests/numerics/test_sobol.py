"""Sobol points are SciPy's, whether they are computed, come from the cache, or were damaged."""

import numpy as np
from scipy.stats import qmc

from tests.runtime.processes import elsewhere

CODE = """
import sys
from jc_jax.numerics.sobol import normal_points
print([normal_points(*a).tolist() for a in ((4, 2, 0), (4, 2, 1), (4, 3, 1), (8, 3, 1))])
print("scipy.stats" in sys.modules)
"""


def test_a_later_process_gets_the_same_points_without_importing_scipy(tmp_path):
    expected = [
        qmc.MultivariateNormalQMC(np.zeros(dimensions), rng=seed).random(count).tolist()
        for count, dimensions, seed in ((4, 2, 0), (4, 2, 1), (4, 3, 1), (8, 3, 1))
    ]
    folder = tmp_path / "cache"
    for imported in (True, False):
        assert elsewhere(CODE, JC_JAX_CACHE=str(folder)).stdout == f"{expected}\n{imported}\n"

    for file in folder.iterdir():
        file.write_bytes(file.read_bytes()[:-1] + b"!")
    assert elsewhere(CODE, JC_JAX_CACHE=str(folder)).stdout == f"{expected}\nTrue\n"
