"""The way to the maximum: rounds of the optimiser, between which nodes and rules are renewed."""

from typing import Any, NamedTuple

import numpy as np

from jc_jax.design.markers.covariance import between
from jc_jax.likelihood import divergence
from jc_jax.likelihood.coordinates import Position, locate
from jc_jax.likelihood.quadrature.nodes import Nodes
from jc_jax.likelihood.study.likelihood import Likelihood, State
from jc_jax.methods.exact import Exact
from jc_jax.methods.exact.search import curvature
from jc_jax.methods.exact.search.rule_check import Check, Checker
from jc_jax.methods.exact.search.saddle import off_saddle
from jc_jax.methods.exact.search.trail import Trail
from jc_jax.methods.exact.search.truncation import Reach, reach
from jc_jax.numerics.status import Status

_ROUNDS = 60
"""Several times what the hardest sound fit in the tests needs."""
_STEPS, _LARGE_STEPS = 15, 40
"""Evaluations in a round, after which the nodes and the preconditioner have grown stale. A large
model's preconditioner is dearer, and leaves the optimiser more to learn."""
_SETTLED = 0.01
"""A round that gains less than this has left the nodes where they belong."""
_NEAR = 0.02
"""Standard errors by which a rule may miss the maximum, and still give its Hessian to within 1%."""
_FINE_RULE = 3
"""From this rule on, rounds are dear enough to ask after each whether there is a maximum."""
_STRONG = 2.0
"""The predictor's SD between subjects above which the events may be separated."""
_SHARPEST = 10.0
"""Its SD given the markers at which the link's own randomness no longer counts."""
_TAIL_RULE = 5
"""From this rule on, a small chance of reaching entry is the fit's doing and not the rule's."""
_RAY_NODES = 3200
"""The size of the rule with which a hazard that is nearly a step is judged."""
_NO_LOSS = 0.25
"""About the error of that many nodes on an integrand with sharp edges."""
_BUDGET = 200_000
"""Nodes per subject, over all evaluations, for a search that may have no maximum to find. It is
about five seconds for 300 subjects. One that has all but settled gets five times as many."""
_MOST_KEPT = 2**18
"""With more subjects, an evaluation that may be wanted again takes too much memory to keep."""
_SAMPLED_TOLERANCE, _PRODUCT_TOLERANCE = 0.05, 1e-3
"""The defaults of `Exact.tolerance`. Quasi-Monte Carlo converges too slowly for the finer one."""


class Maximum(NamedTuple):
    """Where the search ended."""

    state: State
    check: Check
    diverging: np.ndarray
    unknown: np.ndarray
    status: Status
    evaluations: int
    loss_at_infinity: float = np.inf
    unsettled: tuple[int, ...] = ()
    """The associations that were still on their way when the search was given up."""
    measured: curvature.Hessian | None = None
    """The Hessian, if it was taken close enough to the maximum to serve there."""
    run_off: Reach | None = None
    """Why the search was given up, if marginal truncation led it astray."""
    rough: Nodes | None = None
    """A coarser rule that finds nearly the same maximum, if the search used one."""


class Search:
    """One maximisation of one likelihood."""

    _settled = _SETTLED

    def __init__(self, likelihood: Likelihood, options: Exact, needs_hessian: bool = False) -> None:
        self.likelihood, sampled = likelihood, likelihood.plain_nodes().is_sampled
        self._has_costly_nodes = needs_hessian and likelihood.design.term.has_many_rows
        self._has_costly_nodes &= not likelihood.is_large
        usual = _SAMPLED_TOLERANCE if sampled else _PRODUCT_TOLERANCE
        self._check = Checker(likelihood, self._with, options.tolerance or usual, options.max_nodes)
        self._tried: list[State] = []
        self.evaluations = self._measured_at = self._work = self._rounds = 0
        self._misleading = max(1.0, likelihood.subjects / 1000)

    def run(self, start: Position, nodes: Nodes) -> Maximum:
        """Find the maximum, by a rule that meets the tolerance."""
        return self.roughly(start, nodes)

    def roughly(self, start: Position, nodes: Nodes) -> Maximum:
        """Maximise until the point, the nodes and the rule all stay as they are."""
        state = self._count(self.likelihood.at(start, nodes))
        check, nothing = Check(np.nan, np.nan, np.nan, np.nan), np.zeros(len(start.layout.hazard))
        trail = Trail(self.likelihood.design.hazard.associations)
        for _ in range(_ROUNDS):
            if not np.isfinite(state.gradient).all():
                return Maximum(state, check, nothing, nothing, Status.NOT_FINITE, self.evaluations)
            origin, before = state.position, state.evaluation.log_likelihood
            state, preconditioner = self._round(state)
            check = self._check(state, preconditioner)
            gain = abs(state.evaluation.log_likelihood - before)
            converged = state.status == Status.CONVERGED
            is_fine = state.nodes.refinement >= _FINE_RULE or check.finer is None
            if astray := self._run_off(state, check):
                state = state._replace(status=Status.STALLED)
                ended = Maximum(state, check, nothing, nothing, Status.STALLED, self.evaluations)
                return ended._replace(run_off=astray)
            near = converged and check.shift < _NEAR
            if (
                self._has_costly_nodes
                and near
                and not check.holds
                and (done := self._finish(state, check, preconditioner))
            ):
                return done
            if (
                check.finer
                and check.error > self._misleading
                and check.finer.size > state.nodes.size
            ):
                # The optimiser has climbed the rule's error, and may have run far along it.
                finer = check.finer._replace(placement=state.nodes.placement)
                state = self._count(self.likelihood.at(origin, finer))
            elif check.finer and not check.holds:
                state = self._with(state, check.finer)
            elif converged and (freed := off_saddle(self.likelihood, state)) is not None:
                state = self._count(self.likelihood.at(freed, state.adapted))
            elif converged and gain < self._settled:
                return self._judge(state, check, Status.CONVERGED)
            if self.likelihood.shrinkage is not None:  # there is always a maximum
                continue
            trail.add(state.position.parameters.hazard, float(state.evaluation.log_likelihood))
            if is_fine and self._loss_at_infinity(state) < _NO_LOSS:
                break
            if not converged and (trail.ridge().any() or self._is_spent(state, trail, gain)):
                break
        ended = self._judge(state._replace(status=Status.STALLED), check, Status.STALLED)
        if self.likelihood.shrinkage is not None:
            return ended
        if (ridge := trail.ridge()).any():
            unsettled = tuple(np.flatnonzero(ridge).tolist())
            ended = ended._replace(diverging=ridge, status=Status.DIVERGED, unsettled=unsettled)
        elif ended.status == Status.STALLED:
            ended = ended._replace(unsettled=trail.unsettled())
        # Far from a maximum, a singular Σ would pass for a direction that the data do not see.
        return ended._replace(unknown=nothing) if ended.unsettled else ended

    def _finish(self, state: State, check: Check, preconditioner: np.ndarray) -> Maximum | None:
        """From near the maximum, go to the rule that holds and end by Newton's steps.

        The Hessian by the present rule is good to about the same share as its shift, so it serves
        for the standard errors too. The result is None if the search is not over after all.
        """
        likelihood, self._has_costly_nodes = self.likelihood, False
        measured = curvature.measure(likelihood, state, preconditioner)
        self._count(state, len(preconditioner))
        if (measured.curvatures < curvature.FLAT).any() or off_saddle(
            self.likelihood, state
        ) is not None:
            return None
        first = state.position.x
        for _ in range(_ROUNDS):
            if check.holds or check.finer is None:
                break
            state = self._with(state, check.finer)
            check = self._check(state, measured.preconditioner, earlier=check)
        before = state.evaluation.log_likelihood
        state = self._count(
            likelihood.maximise(state.position, state.nodes, measured.preconditioner, _STEPS)
        )
        moved = np.linalg.norm(np.linalg.solve(measured.preconditioner.T, state.position.x - first))
        if state.status != Status.CONVERGED or not moved < 2 * _NEAR:
            return None
        gained = float(state.evaluation.log_likelihood - before)
        check = check._replace(log_likelihood=check.log_likelihood + gained)
        return self._judge(state, check, Status.CONVERGED)._replace(measured=measured)

    def _run_off(self, state: State, check: Check) -> Reach | None:
        """The chance of reaching entry, if it is too small by a rule that can be believed."""
        is_fine = state.nodes.refinement >= _TAIL_RULE or check.finer is None
        if not (check.holds or (is_fine and check.error < self.likelihood.subjects / 10)):
            return None
        found = reach(self.likelihood, state)
        return found if found and found.has_run_off else None

    def _is_spent(self, state: State, trail: Trail, gain: float) -> bool:
        """Whether a search that may have no maximum has had its share of the work."""
        steep = trail.is_implausible or self._variances(state)[0] > _STRONG**2
        return trail.is_long and steep and self._work > _BUDGET * (5 if gain < _SETTLED else 1)

    def _count(self, state: State, evaluations: int | None = None) -> State:
        evaluations = evaluations or state.evaluations
        self.evaluations += evaluations
        # The markers' density costs about as much as this many nodes.
        design = self.likelihood.design
        gaussian = (
            design.paths.terms * (1 if design.model.factors else design.paths.terms**2) // 120
        )
        self._work += evaluations * (state.nodes.size + gaussian)
        return state

    def _round(self, state: State) -> tuple[State, Any]:
        likelihood, nodes, self._tried = self.likelihood, state.adapted, []
        self._rounds += 1
        likelihood.report(f"maximising, round {self._rounds}")
        position = locate(likelihood.design, state.position.parameters)
        preconditioner = curvature.precondition(likelihood, position, state.evaluation)
        # The real Hessian is worth its price once the approximation has cost more.
        is_slow = self.evaluations - self._measured_at > 4 * _STEPS + len(position.x)
        if is_slow and curvature.can_measure(likelihood, position):
            preconditioner = curvature.measure(
                likelihood, likelihood.at(position, nodes), preconditioner
            ).preconditioner
            self._count(state, 1 + len(preconditioner))
            self._measured_at = self.evaluations
        steps = _LARGE_STEPS if likelihood.is_large else _STEPS
        state = self._count(likelihood.maximise(position, nodes, preconditioner, steps))
        return state, preconditioner

    def _with(self, state: State, nodes: Nodes) -> State:
        """The same point by another rule, which a check may just have tried."""
        self._tried = [own for own in self._tried if own.position is state.position]
        for own in (state, *self._tried):
            if own.nodes.placement is nodes.placement and own.nodes[::2] == nodes[::2]:
                return own
        found = self.likelihood.at(state.position, nodes)._replace(position=state.position)
        if self.likelihood.size <= _MOST_KEPT:
            self._tried.append(found)
        return self._count(found)

    def _variances(self, state: State) -> tuple[float, float]:
        """The predictor's variance between subjects, and what is left of it given the markers."""
        likelihood, theta = self.likelihood, state.position.parameters.hazard
        hazard, weight = likelihood.design.hazard, likelihood.real_weight
        sizes = np.sqrt((hazard.modifier @ likelihood.columns) ** 2 @ weight / weight.sum())
        exposure = np.ones(hazard.level.shape[1])
        if hazard.basis is None:
            exposure = np.sum(
                [seen.exposure @ weight[who] for who, _, seen in likelihood.groups], 0
            )
        loading = hazard.loading.weighted(theta * sizes)
        loading *= np.sqrt(exposure / exposure.sum())[:, None]
        sigma = state.position.markers.covariance
        total = np.trace(between(sigma, loading))
        if state.evaluation.precision is None:
            left = likelihood.effects(state.position.parameters).of(loading[..., None])[1]
            return total, np.trace(left) @ weight / weight.sum()
        cross = loading @ sigma
        return total, total - np.vdot(cross @ state.evaluation.precision, cross) / weight.sum()

    def _loss_at_infinity(self, state: State) -> float:
        """The log-likelihood lost if the true paths decide the events outright, as θ grows.

        Measurement error keeps the information from vanishing on the way there, so this kind of
        separation has to be looked for.
        """
        likelihood, (x, layout) = self.likelihood, state.position
        # An exact time has a density, which no threshold on the paths can match.
        if likelihood.design.hazard.basis is not None or likelihood.shrinkage is not None:
            return np.inf
        total, unseen = self._variances(state)
        if not total > _STRONG**2:
            return np.inf
        furthest = _SHARPEST / np.sqrt(max(unseen, 1e-6 * total))
        ray = np.tile(x, (4, 1))
        ray[:, layout.hazard] *= np.geomspace(min(furthest / 4, 1), furthest, len(ray))[:, None]
        nodes = state.adapted._replace(refinement=state.nodes.top(_RAY_NODES))
        values = likelihood.at_each(ray, layout, nodes, lambda end: end.log_likelihood)
        self.evaluations += len(ray)
        return float(values.max() - values[-1])

    def _judge(self, state: State, check: Check, status: Status) -> Maximum:
        likelihood, theta = self.likelihood, state.position.parameters.hazard
        self._tried = []
        first = 0 if likelihood.shrinkage is None else len(likelihood.shrinkage.scale)
        information, gram = curvature.hazard_information(
            likelihood, state.position, state.evaluation, first
        )
        found = divergence.directions(theta[first:], information, gram, likelihood.pinned[first:])
        diverging, unknown = (np.pad(own, (first, 0)) for own in found)
        loss = self._loss_at_infinity(state)
        if loss < _NO_LOSS:
            diverging = np.where(likelihood.pinned == 0, theta, 0.0)
        status = Status.DIVERGED if diverging.any() else status
        return Maximum(state, check, diverging, unknown, status, self.evaluations, loss)
