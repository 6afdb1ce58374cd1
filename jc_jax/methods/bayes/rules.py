"""The choice of a quadrature rule that is as fine as the posterior needs, and no finer.

A constant error in the log-likelihood does not change the posterior. So a rule's error is the SD,
over the posterior, of its error in the log-likelihood. That SD bounds the error of any posterior
mean, in posterior SDs.
"""

import functools
from collections.abc import Callable

import numpy as np

from jc_jax.likelihood.quadrature.adaptive import Quadrature
from jc_jax.likelihood.quadrature.rules import MAX_NODES, AxisRule, gauss_hermite
from jc_jax.likelihood.quadrature.tables import RuleTable

TOLERANCE = 0.05
"""The most that a rule's error may be."""
_GOAL = 0.7 * TOLERANCE
"""A rule is chosen with this margin, so that real draws will rarely fail it."""


class RuleTrial:
    """Compares rules at some points of the posterior. `log_density` evaluates those by a rule."""

    def __init__(self, log_density: Callable[[Quadrature], np.ndarray], max_nodes: int) -> None:
        self._log_density, self._max_nodes = log_density, max_nodes
        self._values: dict[str, np.ndarray] = {}
        self._changes: dict[tuple[int, int], np.ndarray] = {}

    def error(self, quadrature: Quadrature) -> float:
        """Estimate a rule's error by one that is finer in every dimension, or else coarser."""
        step = 1 if quadrature.refinement < quadrature.finest(MAX_NODES) else -1
        neighbour = quadrature.at_refinement(quadrature.refinement + step)
        if quadrature.is_graded:
            neighbour = quadrature.regraded(range(quadrature.rank), 1, MAX_NODES) or neighbour
        return float(np.std(self._at(quadrature) - self._at(neighbour)))

    def fine_enough(self, quadrature: Quadrature, goal: float = _GOAL) -> Quadrature:
        """Refine a rule until its error meets a goal, or it has as many nodes as are allowed."""
        while not self._meets(quadrature, goal) and (finer := self.finer(quadrature)):
            quadrature = finer
        return quadrature

    def finer(self, quadrature: Quadrature) -> Quadrature | None:
        """The next rule, if any is allowed. A graded one gains nodes where they change most."""
        if not quadrature.is_graded:
            has_next = quadrature.refinement < quadrature.finest(self._max_nodes)
            return quadrature.at_refinement(quadrature.refinement + 1) if has_next else None
        options = self._by_dimension(quadrature)
        return max(options, key=lambda option: option[1].std())[0] if options else None

    def _meets(self, quadrature: Quadrature, goal: float) -> bool:
        """Whether a rule meets a goal. The sum of its changes by dimension settles a clear case,
        and so spares an evaluation by a much larger rule."""
        changes = [change for _, change in self._by_dimension(quadrature)]
        if changes and len(changes) == quadrature.rank:
            total = np.sum(changes, axis=0).std()
            if not goal / 2 < total <= goal:
                return bool(total <= goal)
        return self.error(quadrature) <= goal

    def _by_dimension(self, quadrature: Quadrature) -> list[tuple[Quadrature, np.ndarray]]:
        """Each allowed rule that refines one dimension, with its change to the log-density.

        The errors of a product rule's dimensions add up, so a change is measured only once.
        """
        options = []
        for j, level in enumerate(quadrature.levels):
            if finer := quadrature.regraded([j], 1, self._max_nodes):
                if (j, level) not in self._changes:
                    self._changes[j, level] = self._at(quadrature) - self._at(finer)
                options.append((finer, self._changes[j, level]))
        return options

    def _at(self, quadrature: Quadrature) -> np.ndarray:
        """The log-density at the points at which the first rule to be tried could compute it."""
        if (name := name_of(quadrature)) not in self._values:
            self._values[name] = self._log_density(quadrature)
        first = next(iter(self._values.values()))
        return self._values[name][np.isfinite(first)]


def name_of(quadrature: Quadrature) -> str:
    """Name a rule by its levels, as the files of a checkpoint do."""
    return "_".join(map(str, quadrature.levels or [quadrature.refinement]))


def named(name: str, like: Quadrature) -> Quadrature | None:
    """The rule of this name, with the placement of another. It is None if there is no such rule."""
    try:
        levels = [int(level) for level in name.split("_")]
    except ValueError:
        return None
    rule = like.with_levels(levels) if like.is_graded else like.at_refinement(levels[0])
    is_whole = len(rule.lags) == len(like.lags) and name_of(rule) == name
    return rule if is_whole and 0 <= rule.refinement <= rule.finest(MAX_NODES) else None


def coarsest_for_values(quadrature: Quadrature) -> Quadrature:
    """The rule from which to refine if no gradient is needed.

    A dimension of a graded rule may then have a single node, which is Laplace's approximation in
    that dimension. The gradient is a covariance over the nodes, and so needs at least two.
    """
    if not quadrature.is_graded:
        return quadrature.at_refinement(0)
    table = _with_single_node(quadrature.table)
    levels = [0, *[table.lowest_level] * (quadrature.rank - 1)]
    return quadrature._replace(table=table).with_levels(levels)


@functools.cache
def _with_single_node(table: RuleTable) -> RuleTable:
    """Add a level of one node below a table's lowest."""

    def axis(level: int) -> AxisRule:
        return gauss_hermite(1) if level < table.lowest_level else table.axis(level)

    return table._replace(axis=axis, lowest_level=table.lowest_level - 1)
