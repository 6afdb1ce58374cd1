"""The mean risk that a fit predicts from the start of follow-up, beside Kaplan–Meier's.

With competing causes, each one's risk is set beside Aalen and Johansen's.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.checks.sample import Sample, blocks, has_diverged, is_finite, sample
from jc_jax.data.intervals import elapsed, tolerance
from jc_jax.data.kaplan_meier import kaplan_meier
from jc_jax.data.prepare.knots import event_quantiles
from jc_jax.data.study import Study
from jc_jax.data.validate.immortal import has_immortal_time
from jc_jax.data.validate.tied_events import has_coarse_times
from jc_jax.design import Design
from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.timeline import hazard_start
from jc_jax.design.markers.working import with_working_values
from jc_jax.design.parameters import StandardParameters
from jc_jax.links import competing
from jc_jax.methods.base import Estimate, Method, generator
from jc_jax.model.causes import about_cause
from jc_jax.numerics.status import Status
from jc_jax.prediction.dynamic.landmark import AtLandmark

_BEYOND_CHANCE = 3.0
"""A gap is clear beyond this many standard errors of Kaplan–Meier's risk. Both figures come from
the same subjects, so under a true model they differ by less than that error suggests."""
_LEAST_GAP, _LEAST_SHARE = 0.03, 0.15
"""A gap matters if it is over 3 points, and over this share of the risk or of its complement."""
_SLICES, _SHOWN = 32, (0.25, 0.5, 0.75)
"""Continuous time is cut into `_SLICES` intervals of equally many events. The risks are compared
after the `_SHOWN` shares of them, while Kaplan–Meier still has many at risk."""
_DRAWS = 2**13
"""The draws of the random effects, over all subjects. They leave an error of about 0.002 in a mean
risk."""

_ADVICE = {
    "calibration": "Use method='exact' for predictions, and compare its associations.",
    "naive": "This method ignores dropout and the error of its paths. Use method='exact'.",
    "observed": "This method predicts as if the markers never changed. Use method='exact'.",
}
_OF_EARLY_SLOPES = (
    "Calibration extends the steep paths of subjects with early events over the whole grid. Use "
    "method=jc.Calibration(early_slopes='limited') (--option early_slopes=limited), or "
    "method='exact'."
)
_OTHERWISE = (
    "Unless censoring follows the markers, the model does not fit: see fit.expected_events(), and "
    "try a baseline {baseline}, another trend or a transformed marker."
)
_OF_TRUNCATION = (
    "Marginal truncation takes late entrants for the survivors of one cohort, and where they are "
    "not it can bias the associations too. Compare with truncation='conditional', and if the gap "
    "stays, see fit.expected_events()."
)
_OF_TIES = (
    "The event times have ties there, which no smooth hazard gives. If they were rounded or found "
    "at visits, {remedy}."
)


class PredictedRisk(NamedTuple):
    """The predicted risk of one cause, from the start of follow-up to each of some times."""

    times: Float[np.ndarray, " times"]
    mean: Float[np.ndarray, " times"]
    """The weighted mean of the subjects' risks."""
    as_followed: Float[np.ndarray, " times"]
    """The risk Σₖ h̄ₖ S̄ₖ₋₁, where h̄ₖ is the mean predicted hazard of those at risk in interval k,
    and S̄ is the survival that those hazards give. Kaplan–Meier estimates this risk when censoring
    depends on covariates or on the first measurements."""
    sampling_variance: Float[np.ndarray, " times"]
    """The variance of `mean` that comes of using only a sample of the subjects."""


def check_risk(design: Design, method: Method, study: Study, estimate: Estimate) -> Estimate:
    """Add the predicted and the observed risks to the details, and warn if they are far apart."""
    # Kaplan–Meier would take the time at which an event was found for that at which it came.
    if study.usage.interval_censored or not (design.link_alone and _can_predict(design, estimate)):
        return estimate
    for cause, predicted in enumerate(predicted_risks(design, study, estimate)):
        estimate = _compare_cause(design, method, study, estimate, cause, predicted)
    return estimate


def _compare_cause(
    design: Design,
    method: Method,
    study: Study,
    estimate: Estimate,
    cause: int,
    predicted: PredictedRisk,
) -> Estimate:
    """Compare one cause's predicted risk with its product-limit estimate, as in `check_risk`."""
    name = list(design.model.causes)[cause] * design.model.competes
    key = "aalen_johansen" if name else "kaplan_meier"
    estimator = "Aalen–Johansen" if name else "Kaplan–Meier"
    slack = tolerance(study.coding.grid)
    # Scaled to Kish's effective number of subjects, weights give about the right variance.
    weight = study.weights * study.weights.sum() / (study.weights**2).sum()
    of_cause = study.of_cause(cause).event if name else None
    options = {"weight": weight, "entry": study.histories.entry, "cause": of_cause}
    curve = kaplan_meier(study.event_time, study.event, predicted.times, slack=slack, **options)
    observed, variance = 1 - curve.survival, curve.variance
    table = estimate.details.get("risk_from_the_start", []) + [
        ({"cause": name} if name else {})
        | {"time": time, "mean_predicted": round(fitted, 4), key: round(seen, 4)}
        for time, fitted, seen in np.c_[predicted.times, predicted.mean, observed].tolist()
    ]
    estimate = replace(estimate, details=estimate.details | {"risk_from_the_start": table})

    # Greenwood's variance is zero before the first event, where the binomial one is not.
    binomial = predicted.mean * (1 - predicted.mean) / len(study.event)
    error = np.sqrt(np.maximum(variance, binomial) + predicted.sampling_variance)
    matters = np.maximum(_LEAST_GAP, _LEAST_SHARE * np.minimum(observed, 1 - observed))
    gap = predicted.mean - observed
    # Where censoring explains the gap, it closes among those who are followed.
    remains = (predicted.as_followed - observed) * gap > gap**2 / 2
    apart = remains & (np.abs(gap) > np.maximum(_BEYOND_CHANCE * error, matters))
    # With delayed entry an early risk set may be tiny, and Kaplan–Meier fall to zero for good.
    apart &= observed < 1 if design.model.entry else True
    if not apart.any():
        return estimate
    # Either fault of the data makes the gap by itself, and has a warning that names it.
    if has_coarse_times(design.model, study) or has_immortal_time(design.model, study):
        return estimate
    k = np.flatnonzero(apart)[-1]
    time, standard_error = predicted.times[k], np.sqrt(variance[k])
    finding = (
        f"The fit predicts a mean risk of {predicted.mean[k]:.3f} by time {time:g}, but "
        f"{estimator} gives {observed[k]:.3f} (standard error {standard_error:.3f}). "
    )
    finding = about_cause(name, finding + _advice(design, method, study, time, gap[k]))
    if not method.models_markers:
        # Sound data give this gap whenever a marker drifts, and `predict` always warns of that.
        return replace(estimate, notes=(*estimate.notes, finding))
    return replace(estimate, warnings=(*estimate.warnings, finding))


def _advice(design: Design, method: Method, study: Study, time: float, gap: float) -> str:
    """The likeliest cause of a gap at some time, and its remedy."""
    model = design.model
    if model.is_continuous:
        tied = study.event & (np.abs(study.event_time - time) <= tolerance(study.coding.grid))
        # The middle of a step is half its height from either end.
        if tied.sum() > 1 and np.average(tied, weights=study.weights) > abs(gap):
            remedy = "use a grid" if model.competes else "give event_after, or use a grid"
            return _OF_TIES.format(remedy=remedy)
    if method.name == "calibration" and gap > 0 and "early_slopes" not in method.to_dict():
        return _OF_EARLY_SLOPES
    if method.name not in _ADVICE and model.is_marginal and _risk_before_entry(study) > _LEAST_GAP:
        return _OF_TRUNCATION
    baseline = "with more knots" if model.is_continuous else "for each interval"
    return _ADVICE.get(method.name, _OTHERWISE.format(baseline=baseline))


def _risk_before_entry(study: Study) -> float:
    """Kaplan–Meier's risk by a subject's entry, on average. The truncations agree if it is zero."""
    curve = kaplan_meier(
        study.event_time, study.event, study.entry, weight=study.weight, entry=study.entry
    )
    return float(1 - np.average(curve.survival, weights=study.weights))


def _can_predict(design: Design, estimate: Estimate) -> bool:
    """Whether the fit is sound enough to predict from.

    A fit that failed, or that diverged in more than a baseline, has a warning that names the cause.
    """
    failed = any(search.status == Status.NOT_FINITE for search in estimate.optimisations)
    parameters = estimate.parameters
    return not failed and not has_diverged(design, parameters) and is_finite(parameters)


def predicted_risks(design: Design, study: Study, estimate: Estimate) -> list[PredictedRisk]:
    """Predict each cause's mean risk, as `Fit.predict_risk` would with entry as the landmark.

    The times run to the last interval with anyone at risk. Continuous time is cut into short
    intervals. With delayed entry, or with covariates that are known only while a subject is at
    risk, not everyone has a risk over all intervals, and `as_followed` stands in for the mean.
    """
    model, grid, who = design.model, design.hazard.grid, sample(design, study)
    if model.is_continuous:
        grid = np.r_[grid[0], event_quantiles(study, _SLICES)]
    entered = int(study.at_risk.any(axis=0).sum())
    at, rng = design.to_standard(estimate.parameters), generator(0, "risk")
    pairs = math.ceil(_DRAWS / (2 * entered))
    exposure = study.exposure[:, who]
    if model.is_continuous:
        exposure = elapsed(grid, study.event_time[who]) - elapsed(grid, study.entry[who])
    exposure = exposure * study.weights[who]
    shown = np.arange(np.flatnonzero(exposure.any(axis=1))[-1] + 1)
    if model.is_continuous:
        shown = np.unique(np.round(shown[-1] * np.array(_SHOWN)).astype(int))
    intervals, parts = shown[-1] + 1, map(study.take, blocks(design, who))
    by_part = [_interval_risks(design, at, part, grid, intervals, rng, pairs) for part in parts]
    steps, exposure = np.concatenate(by_part, axis=-1), exposure[:intervals]
    cumulative = steps.cumsum(axis=1)
    survival = (1 - (cumulative - steps).sum(axis=0)).clip(1e-12)
    hazards = np.vecdot((steps / survival).clip(max=1), exposure)
    hazards /= exposure.sum(axis=1).clip(1e-300)
    followed = (hazards * np.r_[1, 1 - hazards.sum(axis=0)[:-1]].cumprod()).cumsum(axis=1)
    is_partial = model.time_varying or model.entry
    return [
        PredictedRisk(
            grid[1 + shown],
            as_followed if is_partial else np.average(risks, axis=1, weights=study.weights[who]),
            as_followed,
            risks.var(axis=1) * (1 / len(who) - 1 / entered),
        )
        for risks, as_followed in zip(cumulative[:, shown], followed[:, shown], strict=True)
    ]


def _interval_risks(
    design: Design,
    at: StandardParameters,
    study: Study,
    grid: np.ndarray,
    intervals: int,
    rng: np.random.Generator,
    pairs: int,
) -> Float[np.ndarray, "causes intervals subjects"]:
    """Each subject's chance of each cause in each of the first `intervals` of the grid.

    With hₖ the hazard of any event in interval k, and πₖ a cause's share of it, the chance is

        E[ πₖ hₖ Π (1 − hⱼ) ],    with the product over j < k.

    The expectation is over the random effects, given the measurements up to entry. It is taken by
    that many antithetic `pairs` of draws.
    """
    hazard, causes, subjects = design.hazard, len(design.hazard.causes), len(study.event)
    first = with_working_values(
        design, AtLandmark.cut(study.histories, grid, study.entry).histories, at
    )
    time, log_length = None, np.zeros(intervals)
    if design.model.is_continuous:
        time = np.repeat((grid[:-1] + grid[1:])[:intervals, None] / 2, subjects, axis=1)
        log_length = np.log(np.diff(grid) / hazard.span)
    sample = Sample(design, at, Cohort.of(design, first, time))
    z = _antithetic(rng, sample.rank, subjects, pairs)
    etas = np.array([sample.eta(draw) for draw in z]).reshape(len(z), causes, -1, subjects)
    has_begun = elapsed(grid, hazard_start(design, first)) < 1
    survival, risks = np.ones((len(z), subjects)), np.empty((causes, intervals, subjects))
    for k in range(intervals):
        eta = etas[:, :, k].swapaxes(0, 1) + log_length[k]
        total, log_share = competing.pooled(eta.reshape(causes, -1), causes)
        ending = survival * hazard.link.hazard(total).reshape(survival.shape)
        if not has_begun[k].all():
            ending *= has_begun[k]
        risks[:, k] = np.einsum("di,cdi->ci", ending, np.exp(log_share).reshape(eta.shape))
        survival -= ending
    return risks / len(z)


def _antithetic(
    rng: np.random.Generator, rank: int, subjects: int, pairs: int
) -> Float[np.ndarray, "2*pairs rank subjects"]:
    """Draw standard normal vectors for each subject, followed by their negatives."""
    half = np.ascontiguousarray(rng.standard_normal((subjects, rank, pairs)).T)
    return np.concatenate([half, -half])
