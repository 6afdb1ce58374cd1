"""The true linear predictor η of one cause, for any of the simulated subjects at any times."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.errors import DataError
from jc_jax.guards.text import quote
from jc_jax.model.association import Association
from jc_jax.model.covariate import Covariate
from jc_jax.model.curves import Span
from jc_jax.model.marker import Marker
from jc_jax.simulation.arguments import check_declared, finite, in_parts, named, numbers
from jc_jax.simulation.shapes import functions_of, with_shape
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

    def covariate(self, name: str, subjects: slice, time: Times) -> np.ndarray:
        """The regressors of a covariate at some times, as [subjects, #times, columns]."""
        if name in self.columns:
            return self.columns[name][subjects, None]
        latest = sum(visit[:, None] <= time for visit in self.visits[subjects].T) - 1
        values = self.varying[name][subjects]
        return np.take_along_axis(values, np.maximum(latest, 0), axis=1)[..., None]


class TrueHazard:
    """One cause's linear predictor, η(t) = baseline(t) + Σ α(t)·f(t) + ζ′z(t) + log frailty.

    Each f is a feature of a marker's true path, such as its value or its slope, or a function of
    that, perhaps times a covariate or another marker. α is its association. Markers that share an
    association enter through the mean of their features. z holds the covariates, each at its latest
    visit, or functions of them, and ζ their coefficients.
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
        self._intervals, nobody, origin = intervals, slice(0), np.zeros((1, 1))
        # Each α has an axis for its modifiers, one for its shape, and one for time.
        shapes = [
            tuple(part.shape[-1] for part in self._of_association(form, group, nobody, origin))
            for (form, _), group in self._groups.items()
        ]
        sizes = [int(np.prod(shape)) for shape in shapes]
        if association is None:
            association = np.resize([0.4, 0.0, 0.4], sum(sizes))
        self._alpha = list(map(np.reshape, in_parts(association, "association", sizes), shapes))
        self._zeta = {}
        for covariate, value in _by_covariate(hazard_covariate).items():
            check_declared([covariate.expression], {**cohort.columns, **cohort.varying})
            shape = tuple(part.shape[-1] for part in self._of_covariate(covariate, nobody, origin))
            option = f"hazard_covariate for {quote(covariate.expression)}"
            self._zeta[covariate] = numbers(value, option, int(np.prod(shape))).reshape(shape)

    def __call__(self, subjects: slice, time: Times) -> Float[np.ndarray, "subjects times"]:
        """Evaluate η for some subjects. On a grid, `time` holds the start of each interval."""
        cohort = self._cohort
        eta = cohort.log_frailty[subjects, None] + np.zeros(time.shape)
        baseline = finite(self._baseline(time), "What the function for baseline gives")
        if baseline.shape not in ((), (1,), time.shape, time.shape[1:]):
            raise DataError("The function for baseline must give a log hazard for each time.")
        for ((form, _), group), alpha in zip(self._groups.items(), self._alpha, strict=True):
            eta += _product(alpha, *self._of_association(form, group, subjects, time))
        for covariate, zeta in self._zeta.items():
            eta += _product(zeta, *self._of_covariate(covariate, subjects, time))
        return eta + baseline

    def _of_association(
        self, form: Association, group: list[int], subjects: slice, time: Times
    ) -> tuple[np.ndarray, ...]:
        """An association's modifiers, the functions of its feature, and its functions of time."""
        names, modifiers = [marker.expression for marker in self._markers], np.ones((1, 1, 1))
        if form.interaction in names:
            modifiers = self._feature(Association(), names.index(form.interaction), subjects, time)[
                ..., None
            ]
        elif form.interaction:
            modifiers = self._cohort.covariate(form.interaction, subjects, time)
        feature = sum(self._feature(form, p, subjects, time) for p in group) / len(group)
        functions = functions_of(form.shape, np.asarray(feature), self._markers[group[0]])
        by_interval = np.eye(self._intervals if self._intervals and form.by_interval else 1)[None]
        return modifiers, functions, self._over_time(form, time) if form.over_time else by_interval

    def _feature(self, form: Association, p: int, subjects: slice, time: Times) -> np.ndarray:
        path = (self._cohort.effects if form.deviation_only else self._cohort.paths)[p]
        loading = form.loading(self._markers[p].path, time.ravel(), self._span)
        return np.vecdot(loading.reshape(*time.shape, -1), path[subjects, None])

    def _of_covariate(
        self, covariate: Covariate, subjects: slice, time: Times
    ) -> tuple[np.ndarray, ...]:
        """A covariate's regressors, and its functions of time."""
        columns = with_shape(
            covariate, self._cohort.covariate(covariate.expression, subjects, time)
        )
        return columns, self._over_time(covariate, time)

    def _over_time(self, effect: Association | Covariate, time: Times) -> np.ndarray:
        """The functions of time of which a coefficient is a combination, along a last axis.

        A grid reads them at the middle of each interval.
        """
        if (curve := effect.over_time) is None:
            return np.ones((1, 1, 1))
        span = self._span
        if self._intervals is not None and time.size > 1:
            time = (time + np.append(time[:, 1:], [[span[1]]], axis=1)) / 2
            span = (time[0, 0], time[0, -1]) if curve.is_smooth else span
        return curve.basis(time.ravel(), span).reshape(*time.shape, -1)


def _by_covariate(given: Any) -> dict[Covariate, Any]:
    """Check `hazard_covariate`, whose keys are names or are `Covariate`s."""
    if isinstance(given, Mapping) and any(isinstance(key, Covariate) for key in given):
        return {
            key if isinstance(key, Covariate) else Covariate(key): v for key, v in given.items()
        }
    return {Covariate(name): value for name, value in named(given, "hazard_covariate").items()}


def _product(
    coefficients: np.ndarray, *factors: np.ndarray
) -> Float[np.ndarray, "#subjects #times"]:
    """Add up each coefficient times its entry of every factor. It has an axis for each factor."""
    total: Any = 0.0
    for index in np.ndindex(coefficients.shape):
        entries = (factor[..., k] for factor, k in zip(factors, index, strict=True))
        total = total + math.prod(entries, start=coefficients[index])
    return total
