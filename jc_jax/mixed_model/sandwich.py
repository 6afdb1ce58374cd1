"""The sandwich of Fieuws and Verbeke (2006), as a sum of subjects' squared influence on each row.

The covariance of all the pairs' parameters is never formed: 50 markers have about 20,000.
"""

import numpy as np
from jaxtyping import Float

from jc_jax.design.parameters import MixedParameters
from jc_jax.design.table import ParameterTable
from jc_jax.mixed_model.pairs import PairFits
from jc_jax.mixed_model.rows import along_table
from jc_jax.runtime.threads import in_threads

_STEP = 1e-40
"""The imaginary step h of the derivative Im f(x + ih·v) / h, which involves no subtraction."""
_BYTES_AN_ENTRY = 96
"""The bytes for one entry of a subject's influence, with the delta method's complex copies."""
_MOST_SUBJECTS = 4096


def sandwich(
    pairs: PairFits, table: ParameterTable, model: MixedParameters
) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, "fixed fixed"]]:
    """Give each row's variance, and the covariance of the fixed effects, which are the first rows.

    The subjects' squared influence is summed for as many at a time as the memory allows.
    """
    paths, resources = pairs.paths, pairs.resources
    subjects, fixed = pairs.everyone.columns.shape[1], len(paths.fixed_labels)
    step = resources.how_many(_BYTES_AN_ENTRY * sum(field.size for field in model), _MOST_SUBJECTS)

    def add_up(firsts: range) -> tuple[np.ndarray, np.ndarray]:
        variance, covariance = np.zeros(len(table.labels)), np.zeros((fixed, fixed))
        for first in firsts:
            # The delta method by a complex step, which is exact to rounding.
            moves = zip(model, pairs.influence(slice(first, first + step)), strict=True)
            moved = (estimate + _STEP * 1j * np.moveaxis(move, -1, 0) for estimate, move in moves)
            rows = along_table(table, *paths.to_user(MixedParameters(*moved))).imag / _STEP
            variance += (rows**2).sum(axis=0)
            covariance += rows[:, :fixed].T @ rows[:, :fixed]
        return variance, covariance

    firsts, workers = range(0, subjects, step), resources.workers
    shares = [firsts[worker::workers] for worker in range(min(workers, len(firsts)))]
    variances, covariances = zip(*in_threads(add_up, shares, workers), strict=True)
    return np.sum(variances, axis=0), np.sum(covariances, axis=0)
