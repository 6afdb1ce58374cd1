"""Warnings about patients who are unlike the fitted data, or who have no measurement.

A saved fit holds no data. It has each column's mean and SD and each stratum's follow-up, so new
patients are compared with those.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Int

from jc_jax.data.intervals import tolerance
from jc_jax.data.study import CodedCovariate, Histories
from jc_jax.design import Design
from jc_jax.design.scaling import locate
from jc_jax.guards.text import counted, listing, quote
from jc_jax.prediction.dynamic.landmark import AtLandmark

_FAR = 10.0
"""A value is far outside the fitted data if it is this many SDs from their mean. Skewed markers
reach 9 in PBC's first year, and a value ten times too large is 15 out even for log(albumin)."""
_SHIFTED, _FEWEST_FOR_A_MEDIAN = 2.0, 20
"""The SDs by which the median of at least so many subjects may differ from the fitted mean.
Bilirubin in µmol/l for mg/dl moves its logarithm by 2.6, and leaves no single value far out."""
_SAME_FOLLOW_UP = 0.05
"""The share of the study's span by which strata may start or end apart as a matter of chance."""


def values_used(histories: Histories) -> Int[np.ndarray, " subjects"]:
    """Count each subject's measurements, of all the markers together."""
    subjects = np.concatenate([series.subject for series in histories.measurements])
    return np.bincount(subjects, minlength=len(histories.ids))


def landmark_notes(design: Design, known: AtLandmark) -> Iterator[str]:
    """Warn of values unlike the fitted ones, and of subjects with none by their landmark."""
    yield from range_notes(design, known.histories)
    if (unseen := values_used(known.histories) == 0).any():
        yield (
            f"No marker has a value by the landmark for {known.name(unseen)}, so their results "
            "are the population's, for their covariates. Check the times of their visits, or "
            "choose a later landmark."
        )


def past_the_end(last: float, end: float) -> str:
    """Word the warning for predictions up to `last`, from a study that stopped at `end`."""
    return (
        f"Predictions up to time {last:g} go past the last follow-up, at {end:g}. They extend the "
        "paths and the baseline hazard where no data can check them, and their limits allow for "
        "none of that."
    )


def stratum_note(
    design: Design, stratum: Int[np.ndarray, " subjects"], start: np.ndarray | float, end: float
) -> str | None:
    """Warn of predictions from `start` to `end` that leave the follow-up of a subject's stratum."""
    if not design.coding.strata:
        return None
    (begins, *_, ends), slack = design.coding.grid, tolerance(design.coding.grid)
    follow_up = np.array([level.follow_up for level in design.coding.strata[0]])
    first, last = follow_up[stratum].T
    margin = _SAME_FOLLOW_UP * (ends - begins)
    # Past the end of the whole study, a stratum that lasted about as long needs no word of its own.
    is_past = last < (ends - margin if end > ends + slack else end - slack)
    if not (outside := is_past | (start < first - margin)).any():
        return None
    levels = design.coding.covariates[-1].levels or ()
    spans = [
        f"{quote(levels[s])} (followed from {follow_up[s, 0]:.4g} to {follow_up[s, 1]:.4g})"
        for s in np.unique(stratum[outside])
    ]
    past_all = f"past the last follow-up, at {ends:g}, and " if end > ends + slack else ""
    return (
        f"Predictions up to time {end:g} go {past_all}outside the follow-up of the "
        f"{'stratum' if len(spans) == 1 else 'strata'} {listing(spans, 3, str)}. There they extend "
        "the stratum's baseline hazard where no data can check it, and their limits allow for none "
        "of that. Choose a landmark and times within its follow-up."
    )


def range_notes(
    design: Design, histories: Histories, at_risk: np.ndarray | None = None
) -> Iterator[str]:
    """Warn of each marker and covariate with values unlike the fitted ones.

    `at_risk` picks the person-periods in which the time-varying covariates are checked.
    """
    scaling, ids = design.scaling, histories.ids
    each_marker = zip(design.model.markers, histories.measurements, scaling.markers, strict=True)
    for marker, series, (mean, sd) in each_marker:
        if marker.distribution.has_levels:  # A level that the fit has not seen is refused.
            continue
        title = f"The marker {quote(marker.expression)}"
        if note := _far(title, series.value, series.subject, ids, mean, sd):
            yield note
        elif np.count_nonzero(np.bincount(series.subject)) >= _FEWEST_FOR_A_MEDIAN:
            median = np.median(series.value)
            if abs(median - mean) > _SHIFTED * sd:
                yield (
                    f"{title} has a median of {median:.4g} in these subjects, against a mean of "
                    f"{mean:.4g} and an SD of {sd:.3g} in the fitted data. Check the unit."
                )

    def notes(
        kind: str,
        coded: tuple[CodedCovariate, ...],
        columns: Any,
        subject: np.ndarray,
        moments: Any,
    ) -> Iterator[str]:
        """Check the numeric covariates. A factor's rare level is no fault."""
        numeric = [covariate.expression for covariate in coded if covariate.levels is None]
        for j, name in locate(coded, numeric, first=0):
            if note := _far(f"The {kind} {quote(name)}", columns[j], subject, ids, *moments[j]):
                yield note

    coding, moments = design.coding, scaling.visit_covariates
    for series, coded in zip(histories.measurements, coding.markers, strict=False):
        if len(who := series.subject):  # A population is read without any measurement.
            yield from notes("visit covariate", coded.covariates, series.columns, who, moments)
        moments = moments[len(coded.terms) :]
    everyone, (whose, varying) = np.arange(len(ids)), histories.varying_values(at_risk)
    constant = histories.covariates
    yield from notes("covariate", coding.covariates, constant, everyone, scaling.covariates)
    yield from notes("covariate", coding.time_varying, varying, whose, scaling.time_varying)


def _far(
    title: str, values: np.ndarray, subject: np.ndarray, ids: np.ndarray, mean: float, sd: float
) -> str | None:
    """Return a warning if any of a column's values is far from its fitted mean, or else None."""
    distance = np.nan_to_num(np.abs(values - mean) / sd)
    # Only a yes/no column has the variance p (1 − p), and its rarer value may be many SDs out.
    lower, share = divmod(mean, 1)
    if np.isclose(sd**2, share * (1 - share)):
        distance[np.isin(values, [lower, lower + 1])] = 0
    if not (far := distance > _FAR).any():
        return None
    who = ids[np.unique(subject[far])]
    return (
        f"{title} is far outside the fitted data for {counted(len(who), 'subjects')} "
        f"({listing(who)}): {values[distance.argmax()]:.4g} is {distance.max():,.0f} SDs from the "
        f"fitted mean. Their results are extrapolations, however narrow the limits. Check the "
        "unit, and any code for a missing value."
    )
