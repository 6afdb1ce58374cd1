"""The convergence warnings that any method's fit can raise. Each names a cause and a remedy."""

import math
from collections.abc import Iterator

import numpy as np

from jc_jax.guards.text import counted, listing, printable
from jc_jax.results.estimates.rows import EFFECTS, FitRows

_LARGE_MONTE_CARLO_SHARE = 0.4
"""The ratio of Monte Carlo error to standard error that raises a warning. At this ratio the
imputations make about a sixth of the variance."""
_SMALL_MONTE_CARLO_SHARE = 0.2
"""The ratio to which the recommended number of imputations would bring it."""

_KINDS = {
    "association": "association{} of",
    "hazard_covariate": "covariate{}",
    "baseline": "baseline{}",
}
_TOO_EARLY = " If nobody could have the event that early, start the grid later, or give entry."
_SIMPLER = "Merge rare levels, drop a term, or use method='bayes', whose priors keep it finite."


def concerns(rows: FitRows) -> tuple[str, ...]:
    """The text of each `ConvergenceWarning`: the method's, then those that its numbers call for."""
    warnings = [
        *rows.record.estimate.warnings,
        *_optimisation_warnings(rows),
        *_estimate_warnings(rows),
        *_replicate_warnings(rows),
        *_monte_carlo_warnings(rows),
    ]
    return tuple(dict.fromkeys(map(printable, warnings)))


def _names(rows: FitRows, mask: np.ndarray) -> str:
    """Name the rows that `mask` picks, as in "the associations of 'a' and 'b'"."""
    groups = []
    for parameter in dict.fromkeys(rows.parameter[mask]):
        chosen = np.flatnonzero(mask & (rows.parameter == parameter)).tolist()
        kind = _KINDS.get(parameter, f"{parameter} of").format("s" * (len(chosen) > 1))
        names = [rows.prefix(row) + rows.name(row) for row in chosen]
        groups.append(f"the {kind} {listing(names)}")
    return ", and ".join(groups)


def _baseline_remedy(rows: FitRows) -> str:
    """What to do about a piece of the baseline that has too few events."""
    design = rows.record.design
    if not design.model.is_continuous:
        return "Use a coarser grid, or let neighbouring intervals share a baseline."
    if design.models_markers:
        return "Use a baseline with fewer knots."
    return "Cox's baseline serves predictions alone, so the hazard ratios are not affected."


def _negligible_loss(rows: FitRows) -> float:
    """The number of replicates that can be lost with no warning: a fifth of the two tails.

    So small a loss cannot move a limit far. The printed table counts it all the same.
    """
    return len(rows.sample) * (1 - rows.level) / 5


def _is_explained(rows: FitRows) -> bool:
    """Whether the method has already warned of the reason why its search found no maximum."""
    return "search_stopped_by" in rows.record.estimate.details


def _optimisation_warnings(rows: FitRows) -> Iterator[str]:
    """Warn of the optimisations that stopped short of a maximum."""
    optimisations = rows.record.estimate.optimisations
    if (stuck := rows.unconverged) and not _is_explained(rows):
        names = [", ".join(filter(None, (run.step, run.part, run.status.label))) for run in stuck]
        yield (
            f"{len(stuck):,} of {counted(len(optimisations), 'optimisations')} did not converge "
            f"({listing(names, 3)}), so the estimates may not be the maximum. Look for outlying "
            "values, and try a simpler model, such as random='intercept' for a marker with few "
            "repeated values."
        )


def _estimate_warnings(rows: FitRows) -> Iterator[str]:
    """Warn of point estimates that are infinite or undetermined.

    A baseline is infinite if its intervals hold no event, or nothing but events. That needs another
    remedy than any other infinite estimate, which suggests that a term separates the events.
    """
    hazard, usage = rows.record.design.hazard, rows.record.usage
    infinite, baseline = np.isinf(rows.estimate), rows.parameter == "baseline"
    events = hazard.baseline @ np.ravel(usage.cause_events or usage.interval_events)
    at_risk = hazard.baseline @ np.tile(usage.at_risk, len(hazard.causes))
    one_sided = np.zeros_like(infinite)
    one_sided[: len(events)] = (events == 0) | (events == at_risk)
    one_sided &= infinite & baseline
    if (separated := infinite & ~one_sided).any() and not _is_explained(rows):
        # Baselines diverge with a coefficient that does, and are no further fault.
        at_fault = separated if baseline[separated].all() else separated & ~baseline
        yield (
            f"The estimate diverged for {_names(rows, at_fault)}, and is shown as infinite. The "
            "likelihood has no finite maximum, as when the events are separated from the rest by a "
            "level (perhaps the reference) or a marker, or a marker is nearly all noise. "
            + _SIMPLER
        )
    if one_sided.any():
        is_first = hazard.baseline[:, :: len(usage.at_risk)].any(axis=1)
        is_first &= not rows.record.design.model.is_continuous
        early = _TOO_EARLY * bool((one_sided[: len(events)] & is_first & (events == 0)).any())
        yield (
            f"The estimate diverged for {_names(rows, one_sided)}, where there is no event, or "
            f"nobody without one. It is shown as infinite. {_baseline_remedy(rows)}{early}"
        )
    if (unknown := np.isnan(rows.estimate)).any():
        remedy = "Drop such terms, or simplify the model."
        if baseline[unknown].all():
            remedy = _baseline_remedy(rows)
        yield f"The data do not determine {_names(rows, unknown)}, shown as NaN. {remedy}"


def _replicate_warnings(rows: FitRows) -> Iterator[str]:
    """Warn of bootstrap replicates that failed, diverged, or gave no value for some rows."""
    counts = rows.replicates
    if counts is None:
        return
    total = counted(counts.requested, "bootstrap replicates")
    if counts.failed > _negligible_loss(rows):
        effect = "No interval is given" if rows.too_few.all() else "The intervals may be too narrow"
        yield (
            f"{counts.failed:,} of {total} failed numerically and are left out. {effect}. "
            "Try a simpler model or a coarser grid."
        )
    finite, effects = np.isfinite(rows.estimate), np.isin(rows.parameter, EFFECTS)
    unbounded = finite & (np.isinf(rows.spread.low) | np.isinf(rows.spread.high))
    diverged = finite & effects & (rows.diverged > 0)
    missing = finite & (rows.unknown > np.where(effects, 0, _negligible_loss(rows)))
    # A rare level has no event in some resamples, and no subject in others.
    rare = diverged & missing & (rows.parameter == "hazard_covariate")
    diverged_count = np.isinf(rows.sample[:, diverged]).any(axis=1).sum()
    if rare.any() and np.array_equal(rare, diverged | (missing & effects)):
        yield (
            f"Of {total}, {diverged_count:,} diverged and up to {rows.unknown[missing].max():,} "
            f"give no value for {_names(rows, rare)}, as with a rare level. The first count as "
            "infinite and the others are left out, so that interval is "
            f"{'unbounded' if unbounded[rare].any() else 'unreliable'}. {_SIMPLER}"
        )
        missing[:] = False
    elif diverged.any():
        reached = unbounded & effects
        outcome = (
            f", which leaves the interval unbounded for {_names(rows, reached)}"
            if reached.any()
            else f" of {_names(rows, diverged)}, whose limits stay finite"
        )
        yield (
            f"{diverged_count:,} of {total} diverged. They count "
            f"as infinite in the percentiles{outcome}. In such resamples the likelihood has no "
            "finite maximum: compare with method='exact' or 'bayes', or fit fewer terms."
        )
    sparse = unbounded & ~effects & (rows.diverged > rows.diverged[diverged].max(initial=0))
    if sparse.any():
        yield (
            f"The interval is unbounded for {_names(rows, sparse)}, which diverged in up to "
            f"{rows.diverged[sparse].max():,} of {total}, as when a resample has no event there. "
            + _baseline_remedy(rows)
        )
    if missing.any():
        yield (
            f"Up to {rows.unknown[missing].max():,} of {total} give no value for "
            f"{_names(rows, missing)}, as when a rare level is missing from a resample. They are "
            "left out of those rows alone, whose intervals may be too narrow. Merge rare levels, "
            "or use a coarser grid."
        )


def _monte_carlo_warnings(rows: FitRows) -> Iterator[str]:
    """Warn of too few imputations. Their error falls with the square root of their number."""
    imputations = getattr(rows.record.method, "imputations", None)
    if imputations is None:
        return
    if imputations == 1 and rows.replicates:
        yield (
            "With one imputation the Monte Carlo error cannot be measured, and it is likely to be "
            "a large part of the standard error. Use Calibration(imputations=10) or more."
        )
    share = rows.monte_carlo_share
    large = np.isin(rows.parameter, EFFECTS) & (share > _LARGE_MONTE_CARLO_SHARE)
    if large.any():
        worst = share[large].max()
        needed = 10 * math.ceil(imputations * (worst / _SMALL_MONTE_CARLO_SHARE) ** 2 / 10)
        yield (
            f"The Monte Carlo error is up to {worst:.0%} of the standard error for "
            f"{_names(rows, large)}, so another seed would give a visibly different estimate. "
            f"Calibration(imputations={needed}) would bring it to about "
            f"{_SMALL_MONTE_CARLO_SHARE:.0%}."
        )
