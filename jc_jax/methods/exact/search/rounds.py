"""The search for the maximum, in rounds.

The likelihood is known only through a quadrature, whose nodes should follow the parameters. An
optimiser needs a function that stays the same. So the search alternates. Each round moves the
nodes to where each subject's integrand has its mass, runs the optimiser for a few steps, and then
checks the rule against a finer one. It ends when the point, the nodes and the rule all stay as they
are, or when it is clear that there is no maximum.

Where nodes are costly, a search need not go so far. Once a rough rule has led it near the maximum,
it measures the Hessian, which the standard errors need anyway, and takes its `last_steps` by that.
"""

from typing import NamedTuple

import numpy as np

from jc_jax.likelihood.coordinates import Position, locate
from jc_jax.likelihood.hessian import Hessian, Preconditioner
from jc_jax.likelihood.quadrature.adaptive import Quadrature
from jc_jax.likelihood.study.point import EvaluatedPoint
from jc_jax.methods.exact.search import verdict
from jc_jax.methods.exact.search.last_steps import take_last_steps
from jc_jax.methods.exact.search.ledger import Ledger
from jc_jax.methods.exact.search.objective import Objective
from jc_jax.methods.exact.search.preconditioner import can_measure_hessian, precondition
from jc_jax.methods.exact.search.rule_check import RuleCheck, RuleChecker
from jc_jax.methods.exact.search.saddle import off_saddle
from jc_jax.methods.exact.search.sampling import is_worth_sampling, sampling_error
from jc_jax.methods.exact.search.spikes import refuse_spikes
from jc_jax.methods.exact.search.tolerances import Aim, Tolerances
from jc_jax.methods.exact.search.trail import Trail
from jc_jax.methods.exact.search.verdict import Maximum
from jc_jax.numerics.status import Status

_ROUNDS = 60
"""This is several times as many as the hardest sound fit in the tests needs."""
_FIRST_STEPS, _STEPS, _LARGE_STEPS = 10, 15, 40
"""The evaluations in a round, after which the nodes and the preconditioner have grown stale. They
do so soonest in the first. A large model's preconditioner costs more, and leaves more to learn."""
_FINE_RULE = 3
"""From this refinement on, a round is costly enough to ask each time whether there is a maximum."""
_QUICK_STEPS = 8
"""With the measured Hessian, an ordinary maximum is reached within so many evaluations."""
_WITHIN_A_ROUND = 10.0
"""The standard errors that a large study's search may travel before its nodes lag behind."""
_MISLEADING_SHARE = 0.1
"""A round whose gain is this little due to the rule's error has made real progress."""
_TRIES = 3
"""The most times that the last steps are taken, each with a new Hessian."""


class SearchState(NamedTuple):
    """Where a search stands between two rounds."""

    point: EvaluatedPoint
    check: RuleCheck
    """The last round's check of its quadrature rule."""
    trail: Trail
    guide: Hessian | None = None
    """The Hessian of a like study in the point's layout, for as long as it leads to the maximum."""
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


class _Arrival(NamedTuple):
    """The point at which some rounds met their aim, with the last check and preconditioner."""

    point: EvaluatedPoint
    check: RuleCheck
    preconditioner: Preconditioner


class Search:
    """One maximisation of an objective. `tolerance` and `max_nodes` are the options of `Exact`."""

    def __init__(self, objective: Objective, tolerance: float | None, max_nodes: int) -> None:
        self.objective, self.likelihood = objective, objective.likelihood
        self.tolerances = Tolerances.of(self.likelihood, tolerance, max_nodes)
        self.ledger = Ledger(objective, sampling_error(tolerance))

    def run(
        self,
        start: Position,
        quadrature: Quadrature,
        needs_hessian: bool = False,
        guide: Hessian | None = None,
    ) -> Maximum:
        """Find the maximum, by a rule that meets the tolerance.

        If the caller `needs_hessian` anyway, the search may measure it early, and use it to finish.
        A `guide` is the Hessian of a like study at the start, and preconditions the first rounds.
        """
        if self.likelihood.integrates_measurements:
            rough = self._rounds(self.tolerances.rough, start, quadrature, guide)
            return rough if isinstance(rough, Maximum) else self._sharpen(rough)
        has_costly_nodes = self.likelihood.design.term.has_many_rows and not self.objective.is_large
        if needs_hessian and has_costly_nodes:
            rough = self._rounds(self.tolerances.rough, start, quadrature.starred, guide)
            if isinstance(rough, Maximum):
                return rough
            if maximum := self._cut_short(rough):
                return maximum
            start, quadrature, guide = rough.point.position, rough.point.adapted.unstarred, None
            del rough
        return self._judged(self._rounds(self.tolerances.fine, start, quadrature, guide))

    def run_roughly(self, start: Position, quadrature: Quadrature) -> Maximum:
        """Find the maximum to a few hundredths of a standard error."""
        return self._judged(self._rounds(self.tolerances.rough, start, quadrature.starred))

    def _judged(self, end: _Arrival | Maximum) -> Maximum:
        if isinstance(end, Maximum):
            return end
        return verdict.judge(self.ledger, end.point, end.check, Status.CONVERGED)

    def _rounds(
        self, aim: Aim, start: Position, quadrature: Quadrature, guide: Hessian | None = None
    ) -> _Arrival | Maximum:
        """Take rounds until one meets the aim, or until the search has to be given up.

        If the finest rule that is allowed misses the aim, it has to do. The check then says so.
        """
        # One variable holds the state, so that a large study's old evaluations are freed early.
        state: SearchState | _Round | _Arrival | Maximum
        state = SearchState(self._approach(start, quadrature, guide), RuleCheck(), Trail(), guide)
        while isinstance(state, SearchState):
            if not np.isfinite(state.point.gradient).all():
                return verdict.abandoned(self.ledger, state.point, state.check, Status.NOT_FINITE)
            state = self._ascend(aim, state)
            state = self._after(aim, state)
        return state

    def _approach(
        self, start: Position, quadrature: Quadrature, guide: Hessian | None
    ) -> EvaluatedPoint:
        """Evaluate the start or, in a large study, a point that the guide leads to from there.

        A sample's maximum is many of the study's standard errors away, and nodes that were placed
        there would not last a round. So each costly evaluation gives both Newton's step and new
        places for the nodes, until the maximum is near.
        """
        point = self.ledger.at(start, quadrature)
        if guide is None or not is_worth_sampling(self.objective):
            return point
        root = guide.preconditioner
        while np.linalg.norm(slope := root @ point.gradient) > _WITHIN_A_ROUND:
            step = point.position._replace(x=point.position.x + slope @ root)
            moved = self.ledger.at(step, point.adapted)
            if not np.linalg.norm(root @ moved.gradient) < np.linalg.norm(slope) / 2:
                break
            point = moved
        return point

    def _after(self, aim: Aim, last: _Round) -> SearchState | _Arrival | Maximum:
        """Check a round's rule, and give the state for the next round or else the rounds' end."""
        state, origin, gain, preconditioner, converged = last
        ledger, point = self.ledger, state.point
        check = RuleChecker(ledger, aim.rule, preconditioner).check(point, converged)
        is_fine = point.quadrature.refinement >= _FINE_RULE or check.finer is None
        if run_off := verdict.run_off(self.likelihood, point, check):
            return verdict.abandoned(ledger, point, check, Status.STALLED)._replace(run_off=run_off)
        # Another study's Hessian would overlook a coefficient that is slowly diverging in this one.
        is_settled = gain < aim.settled_gain and (aim.distance or not state.guide)
        if not (converged and aim.distance):
            state = state._replace(guide=None)

        # Choose where the next round starts, and by which rule.
        finer = check.finer
        is_misled = check.error > max(self.tolerances.misleading_error, _MISLEADING_SHARE * gain)
        if finer and is_misled and finer.size > point.quadrature.size:
            # The optimiser has maximised the rule's error, and may have run far. Undo the round.
            point = ledger.at(origin, finer._replace(placement=point.quadrature.placement))
        elif finer and not check.holds:
            point = ledger.again(point, finer)
        elif converged and (beside := off_saddle(self.objective, point, aim.distance)):
            point, state = ledger.at(beside, point.adapted), state._replace(guide=None)
        elif converged and is_settled:
            # Nodes that lag behind a subject spoil the Hessian long before they spoil the gradient.
            # The check has evaluated them in their new places, except for quasi-Monte Carlo.
            if aim.distance and not point.quadrature.is_sampled:
                point = ledger.again(point, point.adapted)
            return _Arrival(point, check, preconditioner)

        # Give up if there seems to be no maximum. Under a penalty there always is one.
        trail = state.trail.after(self.likelihood.design, point)
        is_hopeless = not self.objective.is_penalised and (
            (is_fine and verdict.is_separated(ledger, point))
            or (not converged and verdict.is_endless(ledger, point, trail, gain))
        )
        if is_hopeless or state.rounds == _ROUNDS:
            return verdict.given_up(ledger, point, check, trail)
        return state._replace(point=point, check=check, trail=trail)

    def _ascend(self, aim: Aim, state: SearchState) -> _Round:
        """Take a round: move the nodes, renew the preconditioner, and run the optimiser."""
        ledger, objective, quadrature = self.ledger, self.objective, state.point.adapted
        ledger.forget()
        objective.report(f"maximising, round {state.rounds + 1}")
        if state.guide:
            position, preconditioner = state.point.position, state.guide.preconditioner
            if not state.rounds and is_worth_sampling(objective):  # One more step of `_approach`.
                step = preconditioner @ state.point.gradient @ preconditioner
                position = position._replace(x=position.x + step)
        else:
            position = locate(self.likelihood.design, state.point.position.parameters)
            preconditioner = precondition(objective, position, state.point.evaluation)
        state.point.set_aside()
        start = ledger.at(position, quadrature)
        # The real Hessian is worth its price once the approximation has cost more.
        is_slow = ledger.evaluations - state.measured_at > 4 * _STEPS + len(position.x)
        if is_slow and can_measure_hessian(objective, position):
            hessian = ledger.hessian(start, preconditioner)
            preconditioner = hessian.preconditioner
            state = state._replace(measured_at=ledger.evaluations)
        steps = _STEPS if state.rounds or state.guide else _FIRST_STEPS
        steps = _LARGE_STEPS if objective.is_large else steps
        ascent = ledger.maximise(start, preconditioner, steps, aim.distance)
        refuse_spikes(self.likelihood, ascent.point.position.parameters)
        origin = state.point.position
        gain = ascent.point.log_likelihood - state.point.log_likelihood
        state = state._replace(point=ascent.point, rounds=state.rounds + 1)
        return _Round(state, origin, abs(gain), preconditioner, ascent.converged)

    def _cut_short(self, rough: _Arrival) -> Maximum | None:
        """Take the last steps, from the maximum of a rule that is nearly fine enough.

        They are preconditioned by the measured Hessian, and so are about Newton's steps.

        The Hessian by that rule is good to about the same share as its shift, so it serves for the
        standard errors too. The result is None if the rounds must go on after all.
        """
        point, check, preconditioner = rough
        if not check.holds:
            return None
        hessian = self.ledger.hessian(point, preconditioner)
        if hessian.is_flat:  # So it is at a saddle too.
            return None
        checker = RuleChecker(self.ledger, self.tolerances.fine.rule, hessian.preconditioner)
        ascent, check, fine = take_last_steps(checker, point, check, _QUICK_STEPS)
        if not (ascent.converged and self._still_serves(hessian, point, ascent.point)):
            return None
        maximum = verdict.judge(self.ledger, ascent.point, check, Status.CONVERGED)
        return maximum._replace(hessian=hessian, fine=fine)

    def _sharpen(self, rough: _Arrival) -> Maximum:
        """Go from a rough rule's maximum to a fine rule's. The rough rule gives the Hessian.

        It is measured again if the last steps move far, up to `_TRIES` times. If it is stale even
        then, the result has none, and the caller measures it at the maximum.
        """
        ledger, (point, check, approximate) = self.ledger, rough
        for tries in range(_TRIES):
            if tries:
                point, check = ledger.again(point, point.adapted), RuleCheck()
            preconditioner, steps, hessian = approximate, 4 * _STEPS, None
            if can_measure_hessian(self.objective, point.position):
                hessian = ledger.hessian(point, approximate)
                preconditioner, steps = hessian.preconditioner, _STEPS
            checker = RuleChecker(ledger, self.tolerances.fine.rule, preconditioner)
            is_flat, start = bool(hessian and hessian.is_flat), point
            ascent, check, fine = take_last_steps(checker, start, check, steps, is_flat)
            point = ascent.point
            if hessian and not self._still_serves(hessian, start, point):
                hessian = None
            elif ascent.converged:
                break
        maximum = verdict.judge(ledger, point, check, ascent.status)
        return maximum._replace(hessian=hessian, fine=fine)

    def _still_serves(self, hessian: Hessian, start: EvaluatedPoint, end: EvaluatedPoint) -> bool:
        """Whether a Hessian that was measured at `start` is good enough at `end`."""
        move = np.linalg.solve(hessian.preconditioner.T, end.position.x - start.position.x)
        return bool(np.linalg.norm(move) < self.tolerances.stale_distance)
