"""The search for the maximum, in rounds.

The likelihood is known only through a quadrature, whose nodes should follow the parameters. An
optimiser needs a function that stays the same. So the search alternates. Each round moves the
nodes to where each subject's integrand has its mass, runs the optimiser for a few steps, and then
checks the rule against a finer one. It ends when the point, the nodes and the rule all stay as they
are, or when it is clear that there is no maximum.
"""

from typing import NamedTuple

import numpy as np

from jc_jax.likelihood.coordinates import Position, locate
from jc_jax.likelihood.hessian import FLAT, Hessian, Preconditioner
from jc_jax.likelihood.quadrature.adaptive import Quadrature
from jc_jax.likelihood.study.likelihood import EvaluatedPoint
from jc_jax.methods.exact.search import verdict
from jc_jax.methods.exact.search.ledger import Ledger
from jc_jax.methods.exact.search.objective import Objective
from jc_jax.methods.exact.search.optimiser import Ascent
from jc_jax.methods.exact.search.preconditioner import can_measure_hessian, precondition
from jc_jax.methods.exact.search.rule_check import RuleCheck, RuleChecker
from jc_jax.methods.exact.search.saddle import off_saddle
from jc_jax.methods.exact.search.spikes import refuse_spikes
from jc_jax.methods.exact.search.tolerances import NEAR, Tolerances
from jc_jax.methods.exact.search.trail import Trail
from jc_jax.methods.exact.search.verdict import Maximum
from jc_jax.numerics.status import Status

_ROUNDS = 60
"""This is several times as many as the hardest sound fit in the tests needs."""
_STEPS, _LARGE_STEPS = 15, 40
"""The evaluations in a round, after which the nodes and the preconditioner have grown stale. A
large model's preconditioner costs more, and leaves the optimiser more to learn."""
_FINE_RULE = 3
"""From this refinement on, a round is costly enough to ask each time whether there is a maximum."""
_CLOSE = 1e-3
"""The standard errors from a fine rule's maximum at which a large model's last steps stop."""
_TRIES = 3
"""The most times that the last steps are taken, each with a new Hessian."""


class SearchState(NamedTuple):
    """Where a search stands between two rounds."""

    point: EvaluatedPoint
    check: RuleCheck
    """The last round's check of its quadrature rule."""
    trail: Trail
    may_cut_short: bool
    """Whether `Search._cut_short` has yet to be tried."""
    rounds: int = 0
    measured_at: int = 0
    """The count of evaluations when a round last measured the Hessian."""


class _Round(NamedTuple):
    """What one run of the optimiser reached, from the position `origin`, and what it gained."""

    state: SearchState
    origin: Position
    gain: float
    preconditioner: Preconditioner
    converged: bool


class Search:
    """One maximisation of an objective. `tolerance` and `max_nodes` are the options of `Exact`."""

    def __init__(self, objective: Objective, tolerance: float | None, max_nodes: int) -> None:
        self.objective, self.likelihood = objective, objective.likelihood
        self.tolerances = Tolerances.of(self.likelihood, tolerance, max_nodes)
        self.ledger = Ledger(objective)

    def run(self, start: Position, quadrature: Quadrature, needs_hessian: bool = False) -> Maximum:
        """Find the maximum, by a rule that meets the tolerance.

        If the caller `needs_hessian` anyway, the search may measure it early, and use it to finish.
        """
        if self.likelihood.integrates_measurements:
            rough = self.run_rounds(start, quadrature)
            return self._sharpen(rough) if rough.converged else rough
        has_costly_nodes = self.likelihood.design.term.has_many_rows and not self.objective.is_large
        return self.run_rounds(start, quadrature, needs_hessian and has_costly_nodes)

    def run_rounds(
        self, start: Position, quadrature: Quadrature, may_cut_short: bool = False
    ) -> Maximum:
        """Take rounds until one ends the search.

        The rule then meets `Tolerances.in_rounds`, or else is the finest that is allowed. The
        result's check says which, and a rule that misses its tolerance gets a warning later.
        """
        # One variable holds the state, so that a large study's old evaluations are freed early.
        state: SearchState | _Round | Maximum
        state = SearchState(self.ledger.at(start, quadrature), RuleCheck(), Trail(), may_cut_short)
        while isinstance(state, SearchState):
            if not np.isfinite(state.point.gradient).all():
                return verdict.abandoned(self.ledger, state.point, state.check, Status.NOT_FINITE)
            state = self._ascend(state)
            state = self._after(state)
        return state

    def _after(self, last: _Round) -> SearchState | Maximum:
        """Check a round's rule, and give the state for the next round or else the search's end."""
        state, origin, gain, preconditioner, converged = last
        ledger, tolerances, point = self.ledger, self.tolerances, state.point
        check = RuleChecker(ledger, tolerances.in_rounds, preconditioner).check(point, converged)
        is_fine = point.quadrature.refinement >= _FINE_RULE or check.finer is None
        if run_off := verdict.run_off(self.likelihood, point, check):
            return verdict.abandoned(ledger, point, check, Status.STALLED)._replace(run_off=run_off)
        if state.may_cut_short and converged and check.shift < NEAR and not check.holds:
            state = state._replace(may_cut_short=False)
            if maximum := self._cut_short(point, check, preconditioner):
                return maximum

        # Choose where the next round starts, and by which rule.
        finer = check.finer
        is_misled = check.error > tolerances.misleading_error
        if finer and is_misled and finer.size > point.quadrature.size:
            # The optimiser has maximised the rule's error, and may have run far. Undo the round.
            point = ledger.at(origin, finer._replace(placement=point.quadrature.placement))
        elif finer and not check.holds:
            point = ledger.again(point, finer)
        elif converged and (beside := off_saddle(self.objective, point)):
            point = ledger.at(beside, point.adapted)
        elif converged and gain < tolerances.settled_gain:
            return verdict.judge(ledger, point, check, Status.CONVERGED)

        # Give up if there seems to be no maximum. Under a penalty there always is one.
        trail = state.trail.after(self.likelihood.design, point)
        is_hopeless = not self.objective.is_penalised and (
            (is_fine and verdict.is_separated(ledger, point))
            or (not converged and verdict.is_endless(ledger, point, trail, gain))
        )
        if is_hopeless or state.rounds == _ROUNDS:
            return verdict.given_up(ledger, point, check, trail)
        return state._replace(point=point, check=check, trail=trail)

    def _ascend(self, state: SearchState) -> _Round:
        """Take a round: move the nodes, renew the preconditioner, and run the optimiser."""
        ledger, objective, quadrature = self.ledger, self.objective, state.point.adapted
        ledger.forget()
        objective.report(f"maximising, round {state.rounds + 1}")
        position = locate(self.likelihood.design, state.point.position.parameters)
        preconditioner = precondition(objective, position, state.point.evaluation)
        # The real Hessian is worth its price once the approximation has cost more.
        is_slow = ledger.evaluations - state.measured_at > 4 * _STEPS + len(position.x)
        if is_slow and can_measure_hessian(objective, position):
            hessian = ledger.hessian(ledger.at(position, quadrature), preconditioner)
            preconditioner = hessian.preconditioner
            state = state._replace(measured_at=ledger.evaluations)
        steps = _LARGE_STEPS if objective.is_large else _STEPS
        ascent = ledger.maximise(position, quadrature, preconditioner, steps)
        refuse_spikes(self.likelihood, ascent.point.position.parameters)
        distance = float(np.linalg.norm(preconditioner @ ascent.point.gradient))
        has_arrived = not objective.is_penalised and distance < self.tolerances.arrival_distance
        origin, gain = (
            state.point.position,
            ascent.point.log_likelihood - state.point.log_likelihood,
        )
        state = state._replace(point=ascent.point, rounds=state.rounds + 1)
        return _Round(state, origin, abs(gain), preconditioner, ascent.converged or has_arrived)

    def _cut_short(
        self, point: EvaluatedPoint, check: RuleCheck, preconditioner: Preconditioner
    ) -> Maximum | None:
        """Take the last steps, from the maximum of a rule that is nearly fine enough.

        They are preconditioned by the measured Hessian, and so are about Newton's steps.

        The Hessian by that rule is good to about the same share as its shift, so it serves for the
        standard errors too. The result is None if the rounds must go on after all.
        """
        hessian = self.ledger.hessian(point, preconditioner)
        if (hessian.curvatures < FLAT).any() or off_saddle(self.objective, point):
            return None
        ascent, check = self._last_steps(point, check, hessian.preconditioner, _STEPS)
        if not (ascent.converged and self._still_serves(hessian, point, ascent.point)):
            return None
        maximum = verdict.judge(self.ledger, ascent.point, check, Status.CONVERGED)
        return maximum._replace(hessian=hessian)

    def _sharpen(self, rough: Maximum) -> Maximum:
        """Go from a rough rule's maximum to a fine rule's. The rough rule gives the Hessian.

        It is measured again if the last steps move far, up to `_TRIES` times. After that the last
        one is kept, though it was measured one run of the optimiser before the end.
        """
        ledger, point, converged = self.ledger, rough.point, True
        coarse, hessian = point.quadrature, None
        approximate = precondition(self.objective, point.position, point.evaluation)
        for _ in range(_TRIES):
            preconditioner, steps = approximate, 4 * _STEPS
            if can_measure_hessian(self.objective, point.position):
                placed = coarse._replace(placement=point.quadrature.placement)
                hessian = ledger.hessian(ledger.again(point, placed), approximate)
                preconditioner, steps = hessian.preconditioner, _STEPS
            checker = RuleChecker(ledger, self.tolerances.at_the_end, preconditioner)
            check = checker.check(point, converged)
            ascent, check = self._last_steps(point, check, preconditioner, steps)
            start, point, converged = point, ascent.point, ascent.converged
            if converged and (hessian is None or self._still_serves(hessian, start, point)):
                break
        maximum = verdict.judge(ledger, point, check, ascent.status)
        return maximum._replace(hessian=hessian, rough=coarse)

    def _last_steps(
        self, point: EvaluatedPoint, check: RuleCheck, preconditioner: Preconditioner, steps: int
    ) -> tuple[Ascent, RuleCheck]:
        """Refine the rule where the point stands until it holds, and then maximise by it."""
        ledger = self.ledger
        checker = RuleChecker(ledger, self.tolerances.at_the_end, preconditioner)
        while not check.holds and check.finer and check.finer is not point.quadrature:
            point = ledger.again(point, check.finer)
            check = checker.check(point, earlier=check)
        ascent = ledger.maximise(point.position, point.quadrature, preconditioner, steps, _CLOSE)
        gain = ascent.point.log_likelihood - point.log_likelihood
        return ascent, check._replace(log_likelihood=check.log_likelihood + gain)

    def _still_serves(self, hessian: Hessian, start: EvaluatedPoint, end: EvaluatedPoint) -> bool:
        """Whether a Hessian that was measured at `start` is good enough at `end`."""
        move = np.linalg.solve(hessian.preconditioner.T, end.position.x - start.position.x)
        return bool(np.linalg.norm(move) < self.tolerances.stale_distance)
