"""The sandwich of Fieuws and Verbeke (2006), as a sum of subjects' squared influence on each row.

The covariance of all the pairs' parameters is never formed: 50 markers have about 20,000.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.design.markers.paths import PathDesign
from jc_jax.design.parameters import MixedParameters
from jc_jax.design.table import ParameterTable
from jc_jax.mixed_model.influence import MarkerData
from jc_jax.mixed_model.pairs import PairFit, average_influence
from jc_jax.mixed_model.rows import along_table
from jc_jax.runtime.resources import Resources
from jc_jax.runtime.threads import in_threads

_STEP = 1e-40
"""The imaginary step h of the derivative Im f(x + ih·v) / h, which involves no subtraction."""
_BYTES_AN_ENTRY = 96
"""The bytes for one entry of a subject's influence, with the delta method's complex copies."""
_MOST_SUBJECTS = 4096


class SandwichVariance(NamedTuple):
    """The sampling variance of the rows of the table."""

    variance: Float[np.ndarray, " rows"]
    fixed: Float[np.ndarray, "fixed fixed"]
    """The covariance of the fixed effects, which are the first rows."""


def sandwich(
    paths: PathDesign,
    table: ParameterTable,
    model: MixedParameters,
    pairs: list[PairFit],
    everyone: MarkerData,
    resources: Resources,
) -> SandwichVariance:
    """Sum the squared influence of the subjects, as many at a time as the memory allows."""
    subjects, fixed = everyone.columns.shape[1], len(paths.fixed_labels)
    step = resources.how_many(_BYTES_AN_ENTRY * sum(field.size for field in model), _MOST_SUBJECTS)

    def add_up(firsts: range) -> SandwichVariance:
        total = SandwichVariance(np.zeros(len(table.labels)), np.zeros((fixed, fixed)))
        for first in firsts:
            moves = average_influence(paths, pairs, everyone, slice(first, first + step), resources)
            # The delta method by a complex step, which is exact to rounding.
            moved = (
                a + _STEP * 1j * np.moveaxis(b, -1, 0) for a, b in zip(model, moves, strict=True)
            )
            rows = along_table(table, *paths.to_user(MixedParameters(*moved))).imag / _STEP
            total.variance[:] += (rows**2).sum(axis=0)
            total.fixed[:] += rows[:, :fixed].T @ rows[:, :fixed]
        return total

    firsts, workers = range(0, subjects, step), resources.workers
    shares = [firsts[worker::workers] for worker in range(min(workers, len(firsts)))]
    totals = in_threads(add_up, shares, workers)
    return SandwichVariance(*(np.sum(parts, axis=0) for parts in zip(*totals, strict=True)))
