"""A study laid out for the joint likelihood's kernel."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.design.summaries import summarise
from jc_jax.errors import DataError
from jc_jax.methods import divergence
from jc_jax.methods.exact.coordinates import Position
from jc_jax.numerics import joint, kernel, quadrature
from jc_jax.numerics.quadrature import Placement
from jc_jax.numerics.threads import in_threads
from jc_jax.resources import Resources

MAX_RANK = 20
MAX_PARAMETERS = 3000
_LANES = 32
_LARGEST_BLOCK = 2**13


class Nodes(NamedTuple):
    """A rule, by its position on the ladder, and where each subject has it."""

    rung: int
    placement: Placement


class State(NamedTuple):
    """The likelihood at one point. Its arrays of subjects are not in blocks."""

    position: Position
    nodes: Nodes
    gradient: np.ndarray
    found: joint.Evaluation
    status: int
    evaluations: int

    @property
    def followed(self) -> Nodes:
        """The same rule, moved to where this evaluation found each subject's weight."""
        return Nodes(self.nodes.rung, self.nodes.placement.following(self.found.subjects.moments))


class Likelihood:
    """The joint likelihood of one study, with a weight for each subject."""

    def __init__(self, design: Design, study: Study, resources: Resources) -> None:
        # An accelerator is filled by the subjects: each call here has few lanes, or one.
        self.design, self.resources = design, replace(resources, vmap_width=1)
        self.terms = _terms(design)
        self.rank = self.terms.left.shape[2]
        _check_size(design, self.rank)
        self.summaries = summarise(study.histories, design.paths)
        self.columns = design.scaling.columns(study.histories)
        self.varying = design.scaling.varying(study.histories)
        self.at_risk, self.failed = study.exposure, study.failed
        self.subjects = self.columns.shape[1]
        self.weight = np.ones(self.subjects)
        self.pinned = np.zeros(len(design.hazard.labels))
        self._padded = kernel.capacity(self.subjects)
        self._size = kernel.block_size(self._padded, _LARGEST_BLOCK)
        rows = joint.Rows(self.summaries, self.columns, self.varying, self.at_risk, self.failed)
        self._rows = self.in_blocks(rows)

    def weighted(self, counts: np.ndarray) -> "Likelihood":
        """A resample's likelihood, without the intervals that an infinite baseline explains."""
        other = copy.copy(self)
        other.weight = counts.astype(float)
        other.pinned, informative = divergence.pin_baselines(
            self.design.hazard, self.at_risk @ other.weight, self.failed @ other.weight
        )
        other.at_risk = self.at_risk * informative[:, None]
        other._rows = self._rows._replace(at_risk=self.in_blocks(other.at_risk))
        return other

    @property
    def change_of_scale(self) -> np.ndarray:
        """What each subject's log-likelihood gains on the way to the user's units."""
        return -np.log(self.design.paths.marker_scale) @ self.summaries.count

    @property
    def working_bytes(self) -> float:
        """About the memory of one evaluation."""
        rows = self.design.paths.terms + len(self.at_risk) + 2 * (1 + self.rank) ** 2
        return 32.0 * rows * self._padded

    def plain_nodes(self, rung: int = 0) -> Nodes:
        """Nodes that have not yet followed any subject."""
        return Nodes(rung, Placement.plain(self.rank, self.subjects))

    def in_blocks(self, tree: Any) -> Any:
        """Cut arrays of subjects into the kernel's blocks."""
        return jax.tree.map(lambda a: kernel.in_blocks(a, self._padded, self._size, lead=0), tree)

    def data(self, rung: int) -> joint.Data:
        """The kernel's view of the study."""
        blocks = np.int64(-(-self.subjects // self._size))
        return joint.Data(self._rows, blocks, self.terms, quadrature.rule(self.rank, rung).padded())

    def at(self, position: Position, nodes: Nodes) -> State:
        """Evaluate the likelihood."""
        return self.climb(position, nodes, np.eye(len(position.x)), 0)

    def climb(self, position: Position, nodes: Nodes, white: np.ndarray, steps: int) -> State:
        """Run the optimiser for about `steps` evaluations, preconditioned by `white`."""
        ended = self._run(position.x[None], position.layout, nodes, white, steps)
        x, gradient, found, status, evaluations = jax.tree.map(lambda lanes: lanes[0], ended)
        found = found._replace(subjects=jax.tree.map(self.from_blocks, found.subjects))
        return State(position._replace(x=x), nodes, gradient, found, int(status), int(evaluations))

    def at_each(
        self,
        points: np.ndarray,
        layout: joint.Layout,
        nodes: Nodes,
        keep: Callable[[joint.Climbed], np.ndarray],
    ) -> np.ndarray:
        """Evaluate each row of `points`, and join what `keep` takes from each batch of them."""
        lanes = self.resources.how_many(self.working_bytes, _LANES)
        lanes = min(lanes, -(-len(points) // self.resources.workers))
        identity = np.eye(points.shape[1])

        def batch(first: int) -> np.ndarray:
            ended = self._run(points[first : first + lanes], layout, nodes, identity, 0)
            return keep(ended).copy()

        firsts = range(0, len(points), lanes)
        return np.concatenate(in_threads(batch, firsts, self.resources.workers))

    def from_blocks(self, blocks: np.ndarray) -> np.ndarray:
        """Undo `in_blocks` for one array."""
        return np.moveaxis(blocks, 0, -2).reshape(*blocks.shape[1:-1], -1)[..., : self.subjects]

    def _run(
        self, points: np.ndarray, layout: joint.Layout, nodes: Nodes, white: np.ndarray, steps: int
    ) -> joint.Climbed:
        same = jax.tree.map(
            lambda a: np.broadcast_to(a, (len(points), *a.shape)),
            (np.int64(steps), *self.in_blocks((self.weight, nodes.placement))),
        )
        shared = (self.data(nodes.rung), layout, white)
        problems = joint.Problem(points, *same)
        return joint.climb(problems, self.resources, shared, link=self.design.hazard.link)


def _terms(design: Design) -> joint.Terms:
    hazard = design.hazard
    by_interval = np.zeros(len(hazard.labels), dtype=bool)
    by_interval[hazard.associations] = [f.interval is not None for f in hazard.features]
    member = np.eye(len(hazard.multipliers))[:, [0, *hazard.multiplier]]
    reduction = quadrature.reduce_rank(hazard.loading, by_interval)
    return joint.Terms(
        hazard.level, hazard.varying, hazard.mean_loading, *reduction, hazard.multipliers, member
    )


def _check_size(design: Design, rank: int) -> None:
    if rank > MAX_RANK:
        raise DataError(
            f"This model's likelihood is an integral in {rank} dimensions, and the limit is "
            f"{MAX_RANK}. Use fewer coefficients by interval, fewer random terms in curved "
            "trends, a coarser grid, or method='calibration'."
        )
    if (size := len(design.table.labels)) > MAX_PARAMETERS:
        raise DataError(
            f"This model has {size:,} parameters, and the joint likelihood takes at most "
            f"{MAX_PARAMETERS:,}. Use fewer markers, random='intercept', or method='calibration'."
        )
