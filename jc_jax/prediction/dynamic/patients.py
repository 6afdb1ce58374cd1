"""Data to predict for that are unlike the fitted data, or that hold no measurement.

A saved fit has each column's mean and SD and each stratum's follow-up, so those are the yardstick.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from jc_jax.data.intervals import tolerance
from jc_jax.data.study import Covariate, Histories
from jc_jax.design import Design
from jc_jax.design.scaling import locate
from jc_jax.guards.text import counted, listing, quote
from jc_jax.prediction.dynamic.landmark import Known

_FAR = 10.0
"""SDs from the fitted mean. Skewed markers reach 9 in PBC's own first year, and a value ten times
too large is 15 out even for log(albumin)."""
_SHIFTED, _BATCH = 2.0, 20
"""SDs by which the median of at least so many subjects may differ from the fitted mean. Bilirubin
in µmol/l for mg/dl moves its logarithm by 2.6, and leaves no single value far out."""
_SAME_FOLLOW_UP = 0.05
"""The share of the study's span by which strata may start or end apart as a matter of chance."""
_REMEDY = "Check the unit, and any code for a missing value."


def values_used(histories: Histories) -> Int[np.ndarray, " subjects"]:
    """How many measurements each subject has, of all the markers together."""
    subjects = np.concatenate([series.subject for series in histories.measurements])
    return np.bincount(subjects, minlength=len(histories.ids))


def landmark_notes(design: Design, known: Known) -> Iterator[str]:
    """Warn of values unlike the fitted ones, and of subjects with none by their landmark."""
    yield from range_notes(design, known.histories)
    if (unseen := values_used(known.histories) == 0).any():
        yield (
            f"No marker has a value by the landmark for {known.name(unseen)}, so their results "
            "are the population's, for their covariates. Check the times of their visits, or "
            "choose a later landmark."
        )


def past_the_end(last: float, end: float) -> str:
    """The warning for predictions up to `last`, from a study whose follow-up stopped at `end`."""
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
    first, last = np.array([each.follow_up for each in design.coding.strata[0]])[stratum].T
    margin = _SAME_FOLLOW_UP * (ends - begins)
    # Past the end of the whole study, a stratum that lasted about as long needs no word of its own.
    is_past = last < (ends - margin if end > ends + slack else end - slack)
    if not (outside := is_past | (start < first - margin)).any():
        return None
    levels = design.coding.covariates[-1].levels or ()
    spans = [
        "{} (followed from {:.4g} to {:.4g})".format(
            quote(levels[s]), *design.coding.strata[0][s].follow_up
        )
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
    """Warn of each column with values unlike the fitted ones. `at_risk` picks person-periods."""
    scaling, ids = design.scaling, histories.ids
    for marker, series, (mean, sd) in zip(
        design.model.markers, histories.measurements, scaling.markers, strict=True
    ):
        if marker.distribution.has_levels:  # a level that the fit has not seen is refused
            continue
        title = f"The marker {quote(marker.expression)}"
        if note := _far(title, series.value, series.subject, ids, mean, sd):
            yield note
        elif np.count_nonzero(np.bincount(series.subject)) >= _BATCH:
            median = np.median(series.value)
            if abs(median - mean) > _SHIFTED * sd:
                yield (
                    f"{title} has a median of {median:.4g} in these subjects, against a mean of "
                    f"{mean:.4g} and an SD of {sd:.3g} in the fitted data. Check the unit."
                )
    yield from _visit_notes(design, histories)
    everyone, (whose, varying) = np.arange(len(ids)), histories.varying_values(at_risk)
    for covariates, columns, moments, subject in (
        (design.coding.covariates, histories.covariates, scaling.covariates, everyone),
        (design.coding.time_varying, varying, scaling.time_varying, whose),
    ):
        for j, name in _numeric(covariates):
            if note := _far(f"The covariate {quote(name)}", columns[j], subject, ids, *moments[j]):
                yield note


def _visit_notes(design: Design, histories: Histories) -> Iterator[str]:
    moments = design.scaling.visit_covariates
    for series, coding in zip(histories.measurements, design.coding.markers, strict=False):
        for j, name in _numeric(coding.covariates):
            title = f"The visit covariate {quote(name)}"
            if note := _far(title, series.columns[j], series.subject, histories.ids, *moments[j]):
                yield note
        moments = moments[len(coding.terms) :]


def _numeric(covariates: tuple[Covariate, ...]) -> list[tuple[int, str]]:
    """A level that the fit has not seen is refused, and a rare one is no fault."""
    names = [covariate.expression for covariate in covariates if covariate.levels is None]
    return locate(covariates, names, first=0)


def _far(
    title: str, values: np.ndarray, subject: np.ndarray, ids: np.ndarray, mean: float, sd: float
) -> str | None:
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
        f"fitted mean. Their results are extrapolations, however narrow the limits. {_REMEDY}"
    )
