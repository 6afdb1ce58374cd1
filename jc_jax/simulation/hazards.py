"""The true linear predictor η of one cause, for any of the simulated subjects at any times."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.errors import DataError
from jc_jax.guards.text import quote
from jc_jax.model.association import Association
from jc_jax.model.curves import Span
from jc_jax.model.marker import Marker
from jc_jax.simulation.arguments import check_declared, finite, in_parts, named, numbers
from jc_jax.simulation.subjects import Columns

Times = Float[np.ndarray, "#subjects times"]


class DrawnCohort(NamedTuple):
    """Everything that is drawn of the subjects before their events."""

    paths: Sequence[Float[np.ndarray, "subjects terms"]]
    """The coefficients of each marker's true path."""
    effects: Sequence[Float[np.ndarray, "subjects terms"]]
    """The random part of those coefficients."""
    columns: Columns
    """The regressors of each constant covariate."""
    varying: Columns
    """The value of each time-varying covariate at each planned visit."""
    visits: Float[np.ndarray, "subjects visits"]
    log_frailty: Float[np.ndarray, " subjects"]
    """What each subject's cluster adds to η."""

    def modifiers(self, form: Association, subjects: slice = slice(None)) -> np.ndarray:
        """The regressors of an association's interaction, [subjects, columns], or else 1."""
        return self.columns[form.interaction][subjects] if form.interaction else np.ones((1, 1))


class TrueHazard:
    """One cause's linear predictor, η(t) = baseline(t) + Σ α(t)·f(t) + ζ′z(t) + log frailty.

    Each f is a feature of a marker's true path, such as its value or its slope, and α is its
    association. Markers that share an association enter through the mean of their features. z holds
    the covariates, each at its latest visit, and ζ their coefficients.
    """

    def __init__(
        self,
        markers: Sequence[Marker],
        cohort: DrawnCohort,
        span: Span,
        intervals: int | None,
        baseline: Any,
        association: Any,
        hazard_covariate: Any,
    ) -> None:
        """Check the true values that were given. `intervals` is None in continuous time."""
        self._markers, self._cohort, self._span = markers, cohort, span
        self._baseline: Callable[[Times], Any] = baseline
        if intervals is not None or not callable(baseline):
            levels = numbers(baseline, "baseline", intervals or 1)
            self._baseline = lambda time: levels
        # The markers behind each association: one alone, or all that share it.
        self._groups: dict[tuple[Association, int | None], list[int]] = {}
        for p, marker in enumerate(markers):
            for form in marker.associations:
                self._groups.setdefault((form, None if form.shared else p), []).append(p)
        # Each α has a row for each of its modifiers, and a column for each function of time.
        origin = np.zeros((1, 1))
        shapes = [
            (cohort.modifiers(form).shape[1], _over_time(form, origin, span, intervals).shape[-1])
            for form, _ in self._groups
        ]
        sizes = [rows * columns for rows, columns in shapes]
        if association is None:
            association = np.resize([0.4, 0.0, 0.4], sum(sizes))
        self._alpha = list(map(np.reshape, in_parts(association, "association", sizes), shapes))
        self._intervals = intervals
        given = named(hazard_covariate, "hazard_covariate")
        check_declared(list(given), {**cohort.columns, **cohort.varying})
        self._zeta = {}
        for name, value in given.items():
            size = cohort.columns[name].shape[1] if name in cohort.columns else 1
            self._zeta[name] = numbers(value, f"hazard_covariate for {quote(name)}", size)

    def __call__(self, subjects: slice, time: Times) -> Float[np.ndarray, "subjects times"]:
        """Evaluate η for some subjects. On a grid, `time` holds the start of each interval."""
        cohort = self._cohort
        eta = cohort.log_frailty[subjects, None] + np.zeros(time.shape)
        baseline = finite(self._baseline(time), "What the function for baseline gives")
        if baseline.shape not in ((), (1,), time.shape, time.shape[1:]):
            raise DataError("The function for baseline must give a log hazard for each time.")
        for ((form, _), group), alpha in zip(self._groups.items(), self._alpha, strict=True):
            modifiers = cohort.modifiers(form, subjects)
            time_basis = _over_time(form, time, self._span, self._intervals)
            weight = (time_basis * (modifiers @ alpha)[:, None]).sum(axis=-1) / len(group)
            for p in group:
                path = (cohort.effects if form.deviation_only else cohort.paths)[p]
                loading = form.loading(self._markers[p].path, time.ravel(), self._span)
                eta += weight * np.vecdot(loading.reshape(*time.shape, -1), path[subjects, None])
        for name, zeta in self._zeta.items():
            if name in cohort.columns:
                eta += (cohort.columns[name][subjects] @ zeta)[:, None]
            else:
                latest = sum(visit[:, None] <= time for visit in cohort.visits[subjects].T) - 1
                values = cohort.varying[name][subjects]
                eta += zeta * np.take_along_axis(values, np.maximum(latest, 0), axis=1)
        return eta + baseline


def _over_time(
    form: Association, time: Times, span: Span, intervals: int | None
) -> Float[np.ndarray, "#subjects #times functions"]:
    """The functions of time of which an association's α(t) is a combination.

    They are the basis of its `over_time`, an indicator of each interval, or the constant 1.
    """
    if form.over_time is not None:
        return form.over_time.basis(time.ravel(), span).reshape(*time.shape, -1)
    return np.eye(intervals if intervals and form.by_interval else 1)[None]
