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


class Plan(NamedTuple):
    """When one marker is measured."""

    subject: Int[np.ndarray, " values"]
    time: Float[np.ndarray, " values"]
    source: Int[np.ndarray, " values"]
    """The real measurement whose visit covariates and limits each one takes."""


class Measurer:
    """Draws from each marker's family."""

    def __init__(self, forecaster: Forecaster, study: Study) -> None:
        self._design, self._at = forecaster.design, forecaster.at
        self._real = [replace(own, working=None) for own in study.histories.measurements]
        self._limits = [_limits(series) for series in self._real]

    def __call__(
        self,
        plans: list[Plan],
        paths: Float[np.ndarray, "markers width subjects"],
        rng: np.random.Generator,
    ) -> list[Measurements]:
        design = self._design
        found = [
            replace(real.take(plan.source, plan.subject), time=plan.time)
            for real, plan in zip(self._real, plans, strict=True)
        ]
        errors = self._correlated_errors(found, rng)
        for p, series in enumerate(found):
            if not len(series.value):
                continue
            family, scores = FittedMeasurement(design, self._at, p), design.measurement.scores(p)
            true = family.given(series, paths[p])
            if p in errors:
                value = true + family.sd * errors[p]
            else:
                value = family.family.draw(rng, true, family.parameters, family.sd)
            found[p] = replace(series, value=scores[value.astype(int)] if scores.size else value)
            if (limits := self._limits[p]) is not None:
                censored = value.clip(*limits[:, plans[p].source])
                found[p] = replace(series, value=censored, side=np.sign(value - censored))
        return found

    def _correlated_errors(
        self, found: list[Measurements], rng: np.random.Generator
    ) -> dict[int, np.ndarray]:
        """Standard normal errors, for each marker that shares them within a visit."""
        errors = self._design.measurement.errors
        if not (markers := errors.correlated):
            return {}
        subject, visits = visits_of([found[p] for p in markers])
        correlation = Correlations(len(markers)).matrix(self._at.psi[errors.correlation_places])
        root = np.linalg.cholesky(correlation + 1e-12 * np.eye(len(markers)))
        drawn = root @ rng.standard_normal((len(markers), len(subject)))
        return {p: own[visit] for p, own, visit in zip(markers, drawn, visits, strict=True)}


def _limits(series: Measurements) -> Float[np.ndarray, "2 values"] | None:
    """The lower and the upper limit of each real measurement.

    A table shows a limit only where it was passed. Any other row takes that of the subject's last
    censored value, or else the commonest, as long as its own value lies within it.
    """
    if series.side is None:
        return None
    limits, rows = [], np.arange(len(series.value))
    for sign in (-1, 1):
        value, beyond = sign * series.value, series.side == sign
        limit, (distinct, counts) = np.full(len(rows), np.inf), np.unique_counts(value[beyond])
        for one in distinct[np.argsort(counts, stable=True)[-_MOST_LIMITS:]]:
            limit[value <= one] = one
        last = np.maximum.accumulate(np.where(beyond, rows, 0))
        own = beyond[last] & (series.subject[last] == series.subject) & (value <= value[last])
        limits.append(sign * np.where(own, value[last], limit))
    return np.array(limits)
