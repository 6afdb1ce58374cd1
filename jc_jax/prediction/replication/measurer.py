"""The measurements of a study that is drawn from a fit, given its true paths."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jc_jax.data.study import Measurements, Study
from jc_jax.design.markers.values import visits_of
from jc_jax.design.markers.working import FittedMeasurement
from jc_jax.prediction.dynamic.forecast import Forecaster
from jc_jax.terms.parameters import Correlations

_MOST_LIMITS = 100
"""A value that is not censored takes its limit from among this many of the commonest."""


class VisitPlan(NamedTuple):
    """The subjects and the times at which one marker is to be measured."""

    subject: Int[np.ndarray, " values"]
    time: Float[np.ndarray, " values"]
    source: Int[np.ndarray, " values"]
    """The real measurement whose visit covariates and limits each one takes."""


class Measurer:
    """Draws each marker's values from its fitted family, and censors them like the real ones."""

    def __init__(self, forecaster: Forecaster, study: Study) -> None:
        self._design, self._at = forecaster.design, forecaster.at
        self._real = [replace(series, working=None) for series in study.histories.measurements]
        self._limits = [_limits(series) for series in self._real]

    def __call__(
        self, plans: list[VisitPlan], paths: np.ndarray, rng: np.random.Generator
    ) -> list[Measurements]:
        """Measure each marker as planned, given the coefficients of the subjects' true `paths`.

        Those have the axes [markers, terms, subjects], and are on the standard scale.
        """
        design = self._design
        pairs = zip(self._real, plans, strict=True)
        drawn = [replace(real.take(at.source, at.subject), time=at.time) for real, at in pairs]
        errors = self._correlated_errors(drawn, rng)
        for p, series in enumerate(drawn):
            if not len(series.value):
                continue
            family, scores = FittedMeasurement(design, self._at, p), design.measurement.scores(p)
            true = family.given(series, paths[p])
            if p in errors:
                value = true + family.sd * errors[p]
            else:
                value = family.family.draw(rng, true, family.parameters, family.sd)
            drawn[p] = replace(series, value=scores[value.astype(int)] if scores.size else value)
            if (limits := self._limits[p]) is not None:
                censored = value.clip(*limits[:, plans[p].source])
                drawn[p] = replace(series, value=censored, side=np.sign(value - censored))
        return drawn

    def _correlated_errors(
        self, drawn: list[Measurements], rng: np.random.Generator
    ) -> dict[int, np.ndarray]:
        """Draw standard normal errors for the markers whose errors are correlated within a visit.

        The result has an error for each value of each such marker, under the marker's position.
        """
        errors = self._design.measurement.errors
        if not (markers := errors.correlated):
            return {}
        subject, visits = visits_of([drawn[p] for p in markers])
        correlation = Correlations(len(markers)).matrix(self._at.psi[errors.correlation_places])
        root = np.linalg.cholesky(correlation + 1e-12 * np.eye(len(markers)))
        normal = root @ rng.standard_normal((len(markers), len(subject)))
        return {p: error[visit] for p, error, visit in zip(markers, normal, visits, strict=True)}


def _limits(series: Measurements) -> Float[np.ndarray, "2 values"] | None:
    """Infer the lower and the upper limit of each real measurement, if the marker has any.

    A table shows a limit only where it was passed. Any other row takes that of the subject's last
    censored value, or else the commonest, as long as the row's value lies within it.
    """
    if series.side is None:
        return None
    limits, rows = [], np.arange(len(series.value))
    for sign in (-1, 1):
        value, beyond = sign * series.value, series.side == sign
        limit, (distinct, counts) = np.full(len(rows), np.inf), np.unique_counts(value[beyond])
        for candidate in distinct[np.argsort(counts, stable=True)[-_MOST_LIMITS:]]:
            limit[value <= candidate] = candidate
        last = np.maximum.accumulate(np.where(beyond, rows, 0))
        follows_last = (
            beyond[last] & (series.subject[last] == series.subject) & (value <= value[last])
        )
        limits.append(sign * np.where(follows_last, value[last], limit))
    return np.array(limits)
