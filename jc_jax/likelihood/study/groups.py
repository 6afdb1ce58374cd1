"""The likelihood of a study as the sum over its groups, which have arrays of different sizes."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import numpy as np

from jc_jax.design.hazard.lengths import Positions, rejoined
from jc_jax.likelihood import joint
from jc_jax.likelihood.quadrature.nodes import Nodes
from jc_jax.likelihood.quadrature.wide_nodes import WideNodes
from jc_jax.likelihood.study.parts import Evaluated


def of_group(tree: Any, subjects: Positions) -> Any:
    """The columns of one group, from arrays that have one for every subject of the study."""

    def columns(array: np.ndarray) -> np.ndarray:
        return array if array.shape[-1] == len(subjects) else array[..., subjects]

    return jax.tree.map(columns, tree)


def nodes_of_group(nodes: Nodes, subjects: Positions) -> Nodes:
    """Keep the quadrature rule, and take the placement of one group's subjects."""
    if isinstance(nodes, WideNodes):
        nodes = nodes._replace(needs=of_group(nodes.needs, subjects))
    return nodes._replace(placement=of_group(nodes.placement, subjects))


class Summed:
    """The whole study's likelihood at `x`, from that of each group."""

    def __init__(self, groups: Sequence[Evaluated], positions: list[Positions]) -> None:
        self.x, self._groups = groups[0].x, groups
        self._positions = positions
        self.gradient = _total(*(group.gradient for group in groups))
        self.log_likelihood = sum(group.log_likelihood for group in groups)

    def by_subject(self) -> np.ndarray:
        """Each subject's log-likelihood."""
        return rejoined([group.by_subject() for group in self._groups], self._positions)

    def evaluation(self) -> joint.Evaluation:
        """All that was found. `Subjects.information`, which has rows, is a tuple of the groups'."""
        each = [group.evaluation() for group in self._groups]
        left_out: Any = None
        totals = jax.tree.map(_total, *(found._replace(subjects=left_out) for found in each))
        subjects = rejoined(
            [found.subjects._replace(information=None) for found in each], self._positions
        )
        information = tuple(found.subjects.information for found in each)
        return totals._replace(subjects=subjects._replace(information=information))


def _total(*arrays: np.ndarray) -> np.ndarray:
    return reduce(np.add, arrays)
