"""Whether the likelihood has a maximum, and whether a search has found it.

An optimiser meets its tolerance where there is none too. This module looks for four such cases.

- Divergence: the hazard's information vanishes in some direction, as for a level with no event.
- Separation: the markers' true paths decide the events outright.
- A ridge: an association grows without end, while the variance of what it multiplies shrinks.
- Running off: under marginal truncation, the fit supposes that hardly anyone lives to enter.
"""

from typing import NamedTuple

import numpy as np

from jc_jax.design.markers.covariance import between
from jc_jax.likelihood import divergence
from jc_jax.likelihood.hessian import Hessian
from jc_jax.likelihood.quadrature.adaptive import Quadrature
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.likelihood.study.point import EvaluatedPoint
from jc_jax.methods.exact.search.ledger import Ledger
from jc_jax.methods.exact.search.preconditioner import hazard_information
from jc_jax.methods.exact.search.rule_check import RuleCheck
from jc_jax.methods.exact.search.sampling import carried_over, is_worth_sampling, subsamples
from jc_jax.methods.exact.search.tolerances import SETTLED_GAIN
from jc_jax.methods.exact.search.trail import Trail
from jc_jax.methods.exact.search.truncation import SurvivalToEntry
from jc_jax.numerics.status import Status

_STRONG = 2.0
"""The SD of the linear predictor between subjects, above which the events may be separated."""
_SHARPEST = 10.0
"""The predictor's SD given the markers, at which the link's randomness has ceased to count."""
_TAIL_RULE = 5
"""From this refinement on, a small chance of reaching entry is the fit's doing, not the rule's."""
_RAY_NODES = 3200
"""The size of the rule with which a hazard that is nearly a step is judged."""
_NO_LOSS = 0.25
"""About the error in the log-likelihood of that many nodes, on an integrand with sharp edges."""
_BUDGET = 200_000
"""The `Ledger.work` allowed to a search that may have no maximum to find. It is about five seconds
for 300 subjects. A search that has all but settled gets five times as much."""


class Maximum(NamedTuple):
    """Where a search ended, and what is known about that point."""

    point: EvaluatedPoint
    check: RuleCheck
    converged: bool
    """Whether the optimiser arrived, by the rule that it had. It may have diverged even so."""
    status: Status
    evaluations: int
    diverging: np.ndarray
    """The direction of θ in which the likelihood keeps rising, or zeros."""
    unknown: np.ndarray
    """A direction of θ about which the data say nothing, or zeros."""
    loss_at_infinity: float = np.inf
    """The log-likelihood that is lost if the true paths decide the events outright."""
    unsettled: tuple[int, ...] = ()
    """The associations that were still on their way when the search was given up."""
    hessian: Hessian | None = None
    """The Hessian, if the search measured it close enough to the maximum to serve there."""
    run_off: SurvivalToEntry | None = None
    """Why the search was given up, if marginal truncation led it astray."""
    fine: Quadrature | None = None
    """The rule that `check` is of, if it is not the point's. The point's is then a rough rule, and
    the point is its maximum after a correction by this one."""

    @property
    def checked(self) -> Quadrature:
        """The rule that decides where the maximum is."""
        return self.fine or self.point.quadrature


def judge(ledger: Ledger, point: EvaluatedPoint, check: RuleCheck, status: Status) -> Maximum:
    """Look for divergence and separation at the point where a search ended with this status."""
    likelihood, theta = ledger.likelihood, point.position.parameters.hazard
    ledger.forget()
    first = ledger.objective.penalty.size  # A penalised coefficient is always finite.

    def directions_in(likelihood: Likelihood, point: EvaluatedPoint) -> tuple[np.ndarray, ...]:
        information, gram = hazard_information(likelihood, point.position, point.evaluation, first)
        return divergence.directions(theta[first:], information, gram, likelihood.pinned[first:])

    # If a sample that holds every rare level informs all directions, so does the whole study.
    directions = None
    if is_worth_sampling(ledger.objective):
        sample, _, who = next(subsamples(likelihood, likelihood.normalised(point.by_subject)))
        placed = carried_over(point.quadrature, who, sample, point.position)
        directions = directions_in(sample, sample.at(point.position, placed))
    if directions is None or np.any(directions):
        directions = directions_in(likelihood, point)
    diverging, unknown = (np.pad(direction, (first, 0)) for direction in directions)
    loss = _loss_at_infinity(ledger, point)
    if loss < _NO_LOSS:
        diverging = np.where(likelihood.pinned == 0, theta, 0.0)
    converged, status = status == Status.CONVERGED, Status.DIVERGED if diverging.any() else status
    return Maximum(point, check, converged, status, ledger.evaluations, diverging, unknown, loss)


def abandoned(ledger: Ledger, point: EvaluatedPoint, check: RuleCheck, status: Status) -> Maximum:
    """End a search at a point from which nothing can be learned about divergence."""
    nothing = np.zeros(len(point.position.layout.hazard))
    return Maximum(point, check, False, status, ledger.evaluations, nothing, nothing)


def given_up(ledger: Ledger, point: EvaluatedPoint, check: RuleCheck, trail: Trail) -> Maximum:
    """Judge a search that did not converge, and name the associations that were to blame."""
    ended = judge(ledger, point, check, Status.STALLED)
    if ledger.objective.is_penalised:
        return ended
    if (ridge := trail.ridge()).any():
        unsettled = tuple(np.flatnonzero(ridge).tolist())
        ended = ended._replace(diverging=ridge, status=Status.DIVERGED, unsettled=unsettled)
    elif ended.status == Status.STALLED:
        ended = ended._replace(unsettled=trail.unsettled())
    # Far from a maximum, a singular Σ would pass for a direction that the data do not see.
    return ended._replace(unknown=np.zeros_like(ended.unknown)) if ended.unsettled else ended


def run_off(
    likelihood: Likelihood, point: EvaluatedPoint, check: RuleCheck
) -> SurvivalToEntry | None:
    """The chance of reaching entry, if it is too small by a rule that can be believed."""
    is_fine = point.quadrature.refinement >= _TAIL_RULE or check.finer is None
    is_believed = check.holds or (is_fine and check.error < likelihood.subjects / 10)
    if likelihood.normaliser is None or not is_believed:
        return None
    survival = SurvivalToEntry.of(likelihood, point)
    return survival if survival.has_run_off else None


def is_separated(ledger: Ledger, point: EvaluatedPoint) -> bool:
    """Whether a hazard that is a step in the true paths fits as well as any."""
    return _loss_at_infinity(ledger, point) < _NO_LOSS


def is_endless(ledger: Ledger, point: EvaluatedPoint, trail: Trail, gain: float) -> bool:
    """Whether a search is on a ridge, or has spent its budget on a hazard that is very steep."""
    if trail.ridge().any():
        return True
    if not (trail.is_long and ledger.work > _BUDGET * (5 if gain < SETTLED_GAIN else 1)):
        return False
    return trail.is_implausible or _predictor_variances(ledger.likelihood, point)[0] > _STRONG**2


def _loss_at_infinity(ledger: Ledger, point: EvaluatedPoint) -> float:
    """The log-likelihood that is lost as θ grows along its ray, until the hazard is a step.

    Measurement error keeps the information from vanishing on the way there, so this kind of
    separation has to be looked for. The loss is infinite where there can be no separation.
    """
    likelihood, (x, layout) = ledger.likelihood, point.position
    # An exact time has a density, which no threshold on the paths can match.
    if likelihood.design.model.is_continuous or ledger.objective.is_penalised:
        return np.inf
    total, unseen = _predictor_variances(likelihood, point)
    if not total > _STRONG**2:
        return np.inf
    furthest = _SHARPEST / np.sqrt(max(unseen, 1e-6 * total))
    ray = np.tile(x, (4, 1))
    ray[:, layout.hazard] *= np.geomspace(min(furthest / 4, 1), furthest, len(ray))[:, None]
    quadrature = point.adapted.at_refinement(point.quadrature.finest(_RAY_NODES))
    values = likelihood.at_each(ray, layout, quadrature, lambda results: results.log_likelihood)
    ledger.evaluations += len(ray)
    return float(values.max() - values[-1])


def _predictor_variances(likelihood: Likelihood, point: EvaluatedPoint) -> tuple[float, float]:
    """The linear predictor's variance between subjects, and what is left given their markers.

    Both are averages over the rows of the hazard, which on a grid are weighted by their exposure.
    """
    at, hazard, weight = point.position.parameters, likelihood.design.hazard, likelihood.real_weight
    sizes = np.sqrt((hazard.modifier @ likelihood.cohort.columns) ** 2 @ weight / weight.sum())
    exposure = np.ones(hazard.level.shape[1])
    if not likelihood.design.model.is_continuous:
        exposure = np.sum([seen.exposure @ weight[who] for who, _, seen in likelihood.groups], 0)
    loading = hazard.loading.weighted(at.hazard * sizes)
    loading *= np.sqrt(exposure / exposure.sum())[:, None]
    sigma = point.position.markers.covariance
    total = np.trace(between(sigma, loading))
    if point.position.layout.has_factors:
        _, left = likelihood.effects(at).of(loading[..., None])
        return total, np.trace(left) @ weight / weight.sum()
    cross = loading @ sigma
    return total, total - np.vdot(cross @ point.evaluation.precision, cross) / weight.sum()
