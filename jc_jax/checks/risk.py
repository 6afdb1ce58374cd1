"""The mean risk that a fit predicts from the start of follow-up, beside Kaplan–Meier's."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.checks.sample import cohorts, is_finite, sample
from jc_jax.data.intervals import tolerance
from jc_jax.data.kaplan_meier import kaplan_meier
from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.methods.base import Estimate, Method, generator
from jc_jax.numerics.status import Status

_BEYOND_CHANCE = 3.0
"""Standard errors of Kaplan–Meier's risk. Both figures come from the same subjects, so under a
true model they differ by less than that error suggests."""
_LEAST_GAP, _LEAST_SHARE = 0.03, 0.15
"""A gap matters if it is over 3 points, and over this share of the risk or of its complement."""
_DRAWS = 2**13
"""Of the random effects, over all subjects. They leave an error of about 0.002 in a mean risk."""

_ADVICE = {
    "calibration": (
        "Calibration extends the paths of subjects with early events over the whole grid, which "
        "can inflate the slopes and their variances. Use method='exact' for predictions and for "
        "the markers' model, and compare its associations."
    ),
    "naive": "This method ignores dropout and the error of its paths. Use method='exact'.",
    "observed": "This method predicts as if the markers never changed. Use method='exact'.",
}
_OTHERWISE = (
    "Either the model does not fit, or censoring follows the markers' later values, which biases "
    "Kaplan–Meier. See fit.expected_events() and fit.residuals(), and try a baseline for each "
    "interval, another trend, or a transformed marker."
)


class Predicted(NamedTuple):
    """The risk from the start of follow-up to each of some times."""

    times: Float[np.ndarray, " times"]
    mean: Float[np.ndarray, " times"]
    as_followed: Float[np.ndarray, " times"]
    """1 − Π(1 − h̄ₖ), with h̄ₖ the mean predicted hazard of those still at risk. Kaplan–Meier
    estimates this one when censoring depends on covariates or on the first measurements."""
    sampling_variance: Float[np.ndarray, " times"]
    """Of `mean`, if it comes from a sample of the subjects."""


def check_risk(design: Design, method: Method, study: Study, estimate: Estimate) -> Estimate:
    """Add both risks to the details, and a warning if they are far apart."""
    if not (design.link_alone and _can_predict(design, estimate)):
        return estimate
    predicted = predicted_risk(design, study, estimate)
    slack = tolerance(study.coding.grid)
    curve = kaplan_meier(study.event_time, study.event, predicted.times, slack=slack)
    observed, variance = 1 - curve.survival, curve.variance
    table = [
        {"time": time, "mean_predicted": round(ours, 4), "kaplan_meier": round(theirs, 4)}
        for time, ours, theirs in np.c_[predicted.times, predicted.mean, observed].tolist()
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
    if not apart.any():
        return estimate
    k = np.flatnonzero(apart)[-1]
    finding = (
        f"The fit predicts a mean risk of {predicted.mean[k]:.3f} from the start to time "
        f"{predicted.times[k]:g}, but Kaplan–Meier gives {observed[k]:.3f} (standard error "
        f"{np.sqrt(variance[k]):.3f}) for the same subjects, so its predictions are in doubt. "
        + _ADVICE.get(method.name, _OTHERWISE)
    )
    if not method.models_markers:
        # Sound data give this gap whenever a marker drifts, and `predict` always warns of that.
        return replace(estimate, notes=(*estimate.notes, finding))
    return replace(estimate, warnings=(*estimate.warnings, finding))


def _can_predict(design: Design, estimate: Estimate) -> bool:
    """A fit that failed or diverged has a warning of its own, which names the true cause."""
    limit = np.delete(estimate.parameters.limit, design.hazard.baselines)
    failed = any(one.status == Status.NOT_FINITE for one in estimate.optimisations)
    return not failed and not limit.any() and is_finite(estimate.parameters)


def predicted_risk(design: Design, study: Study, estimate: Estimate) -> Predicted:
    """As `Fit.predict` with the grid's start as landmark, up to the last interval with anyone in.

    Subject i survives to the end of interval k with probability Sᵢₖ = E Π(1 − h(ηᵢⱼ)), j ≤ k, over
    the random effects given the first measurements. Time-varying covariates are known only while
    a subject is at risk, so with them the mean is `as_followed`.
    """
    grid, hazard, rng = design.hazard.grid, design.hazard.link.hazard, generator(0, "risk")
    entered = int(study.at_risk.any(axis=0).sum())
    pairs = -(-_DRAWS // (2 * entered))
    curves, exposures = [], []
    for who, cohort in cohorts(design, estimate.parameters, study, sample(design, study), grid[0]):
        mean, root = cohort.predictor()
        spread = root @ rng.standard_normal((len(who), root.shape[-1], pairs))
        eta = mean[..., None] + np.concatenate([spread, -spread], axis=-1)
        curves.append((1 - hazard(eta)).cumprod(axis=1).mean(axis=-1))
        exposures.append(study.exposure[:, who].T)
    reached = np.flatnonzero(np.concatenate(exposures).any(axis=0))[-1] + 1
    survival, exposure = (np.concatenate(parts)[:, :reached] for parts in (curves, exposures))
    before = np.c_[np.ones(len(survival)), survival[:, :-1]].clip(1e-300)
    as_followed = 1 - np.average(survival / before, axis=0, weights=exposure).cumprod()
    return Predicted(
        grid[1 : reached + 1],
        as_followed if design.model.time_varying else 1 - survival.mean(axis=0),
        as_followed,
        survival.var(axis=0) * (1 / len(survival) - 1 / entered),
    )
