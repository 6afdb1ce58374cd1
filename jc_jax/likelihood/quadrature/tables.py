"""The tables of quadrature rules, each of which runs from coarse rules to fine ones.

`SMOOTH` is for an integrand that holds the events alone. `SKEWED` is for one that also holds
measurements, because they are censored or not normal. Such an integrand may have a sharp edge on
one side, and on the other a tail that is wider than its variance shows, as for a subject whose
every answer is no. `CURVED` is for the events alone under a hazard that is not linear. Its steepest
axis may have a kink or two modes, and so gets the same rules. Its flat ones need only two points.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jc_jax.likelihood.quadrature import rules
from jc_jax.likelihood.quadrature.rules import ORDERS, SAMPLE_SIZES, AxisRule, Rule

_MOST_GAUSSIAN = 7
"""Up to this many points, Gauss–Hermite's rule does best on a skewed integrand too."""
_STRETCH = 3.0
"""The number of SDs from the centre at which the spacing of a trapezoidal rule starts to grow."""


class RuleTable(NamedTuple):
    """The rules that suit one kind of integrand."""

    axis: Callable[[int], AxisRule]
    """The rule of one dimension at a level, which is an index of `ORDERS` or the `lowest_level`."""
    lowest_level: int
    reach: Callable[[int], float]
    """The `reach` of a graded product, given the highest level of its dimensions."""
    max_product_rank: int
    """In more dimensions, a rule that is not graded is a `sample`."""
    sample: Callable[[int, int], Rule]
    """Quasi-Monte Carlo points, given the rank and their number."""

    @functools.lru_cache(maxsize=128)  # noqa: B019 (the tables are constants)
    def graded(self, levels: tuple[int, ...]) -> Rule | None:
        """The pruned product rule with a level for each dimension, or None if it is too large."""
        if max(levels) >= len(ORDERS):
            return None
        return rules.product(map(self.axis, levels), self.reach(max(levels)))

    @functools.lru_cache(maxsize=32)  # noqa: B019
    def starred(self, level: int, rank: int) -> Rule | None:
        """The rule with this level in the first dimension, and a star in all the others."""
        first = self.graded((level,))
        return first and rules.with_star(first, rank - 1)

    @functools.lru_cache(maxsize=32)  # noqa: B019
    def uniform(self, rank: int, refinement: int) -> Rule | None:
        """The rule that refines all dimensions together, or None if it is too large."""
        if rank > self.max_product_rank:
            exists = refinement < len(SAMPLE_SIZES)
            return self.sample(rank, SAMPLE_SIZES[refinement]) if exists else None
        return rules.product([self.axis(refinement)] * rank) if refinement < len(ORDERS) else None

    def uniform_sizes(self, rank: int) -> list[int]:
        """The number of nodes of each `uniform` rule, from the coarsest."""
        sizes = SAMPLE_SIZES if rank > self.max_product_rank else [n**rank for n in ORDERS]
        return [size for size in sizes if size <= rules.MAX_NODES]


def _smooth_axis(level: int) -> AxisRule:
    """Gauss–Hermite's rule. The level −1 has two points."""
    return rules.gauss_hermite(2 if level < 0 else ORDERS[level])


def _smooth_reach(level: int) -> float:
    """Keep weights above 10^−(6 + level), so that a finer rule also checks the pruning."""
    return (6 + level) * np.log(10)


def _skewed_axis(level: int) -> AxisRule:
    """Gauss–Hermite's rule if it is coarse, and else the trapezoidal in t, for z = c·sinh(t/c).

    The latter is denser in the middle than Gauss–Hermite's, and reaches further. The remoteness
    of a point is the square of about its share of the way to the last, so a product is a ball.
    Gauss–Hermite's few points all weigh too much to be left out, and have no remoteness.
    """
    count = 2 if level < 0 else ORDERS[level]
    if count <= _MOST_GAUSSIAN:
        return rules.gauss_hermite(count)._replace(remoteness=np.zeros(count))
    share = np.linspace(-1, 1, count)
    t = share * (1.6 * np.log(count)) / _STRETCH
    points = _STRETCH * np.sinh(t)
    weights = np.exp(-0.5 * points**2) * np.cosh(t)
    return AxisRule(points, np.log((weights / weights.sum()).clip(1e-300)), share**2)


def _skewed_reach(level: int) -> float:
    """The ball is a fifth wider than one dimension's points, at any level.

    What a smaller ball leaves out has the same sign for every subject, and so adds up.
    """
    return 1.5


SMOOTH = RuleTable(_smooth_axis, -1, _smooth_reach, rules.MAX_PRODUCT_RANK, rules.normal_sample)
SKEWED = RuleTable(_skewed_axis, 0, _skewed_reach, 4, rules.long_tailed_sample)
CURVED = SMOOTH._replace(axis=_skewed_axis, reach=_skewed_reach)
