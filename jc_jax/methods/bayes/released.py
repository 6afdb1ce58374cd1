"""The quadrature rules under which the second release wrote its checkpoints.

A chain can go on only under the density that it began with. That release pruned the graded rules
of `SKEWED` to a smaller ball, in which Gauss–Hermite's points had a remoteness too.
"""

from jc_jax.likelihood.quadrature.adaptive import Quadrature
from jc_jax.likelihood.quadrature.rules import AxisRule
from jc_jax.likelihood.quadrature.tables import SKEWED


def _axis(level: int) -> AxisRule:
    axis = SKEWED.axis(level)
    if axis.remoteness.any():
        return axis
    return axis._replace(remoteness=(axis.points / (axis.points[-1] + 2)) ** 2)


_TABLE = SKEWED._replace(axis=_axis, reach=lambda level: 1.1)


def as_released(quadrature: Quadrature) -> Quadrature:
    """Give a quadrature that release's table, and keep its levels and placement."""
    return quadrature._replace(table=_TABLE) if quadrature.table is SKEWED else quadrature
