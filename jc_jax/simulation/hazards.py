"""The true linear predictor η of one cause, for any subjects at any times."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.errors import DataError
from jc_jax.guards.text import quote
from jc_jax.model.association import FORMS, Association
from jc_jax.model.curves import Span
from jc_jax.model.marker import Marker
from jc_jax.simulation.arguments import check_declared, finite, in_parts, named, numbers
from jc_jax.simulation.subjects import Columns

Times = Float[np.ndarray, "#subjects times"]


class People(NamedTuple):
    """All that was drawn of the subjects before their events."""

    paths: Sequence[Float[np.ndarray, "subjects terms"]]
    effects: Sequence[Float[np.ndarray, "subjects terms"]]
    columns: Columns
    varying: Columns
    """The value at each visit."""
    visits: Float[np.ndarray, "subjects visits"]
    shift: Float[np.ndarray, " subjects"]
    """The log frailty of each subject's cluster."""


class Hazard:
    """η(t) = baseline(t) + Σ α·form(x*)(t) + ζ'z(t) + log frailty."""

    def __init__(
        self,
        markers: Sequence[Marker],
        people: People,
        span: Span,
        intervals: int | None,
        baseline: Any,
        association: Any,
        covariates: Any,
    ) -> None:
        """`intervals` is None in continuous time."""
        self._markers, self._people, self._span = markers, people, span
        self._baseline: Callable[[Times], Any] = baseline
        if intervals is not None or not callable(baseline):
            levels = numbers(baseline, "baseline", intervals or 1)
            self._baseline = lambda time: levels
        self._groups: dict[tuple[Association, int | None], list[int]] = {}
        for p, marker in enumerate(markers):
            for form in marker.associations:
                self._groups.setdefault((form, None if form.shared else p), []).append(p)
        widths = [
            people.columns[form.interaction].shape[1] if form.interaction else 1
            for form, _ in self._groups
        ]
        sizes = [
            width * (_over_time(form, np.zeros((1, 1)), span, intervals).shape[-1])
            for (form, _), width in zip(self._groups, widths, strict=True)
        ]
        if association is None:
            association = np.resize([0.4, 0.0, 0.4], sum(sizes))
        parts = zip(in_parts(association, "association", sizes), widths, strict=True)
        self._alpha = [part.reshape(width, -1) for part, width in parts]
        self._intervals, given = intervals, named(covariates, "hazard_covariate")
        check_declared(list(given), {**people.columns, **people.varying})
        self._zeta = {
            name: numbers(
                value,
                f"hazard_covariate for {quote(name)}",
                people.columns[name].shape[1] if name in people.columns else 1,
            )
            for name, value in given.items()
        }

    def __call__(self, who: slice, time: Times) -> Float[np.ndarray, "subjects times"]:
        """On a grid, `time` holds the start of each interval."""
        people = self._people
        eta = people.shift[who, None] + np.zeros(time.shape)
        level = finite(self._baseline(time), "What the function for baseline gives")
        if level.shape not in ((), (1,), time.shape, time.shape[1:]):
            raise DataError("The function for baseline must give a log hazard for each time.")
        for ((form, _), group), alpha in zip(self._groups.items(), self._alpha, strict=True):
            by = people.columns[form.interaction][who] if form.interaction else np.ones((1, 1))
            acts = _over_time(form, time, self._span, self._intervals)
            weight = (acts * (by @ alpha)[:, None]).sum(axis=-1) / len(group)
            for p in group:
                path = (people.effects if FORMS[form.form].deviation_only else people.paths)[p]
                loading = form.loading(self._markers[p].path, time.ravel(), self._span)
                eta += weight * np.vecdot(loading.reshape(*time.shape, -1), path[who, None])
        for name, zeta in self._zeta.items():
            if name in people.columns:
                eta += (people.columns[name][who] @ zeta)[:, None]
            else:
                latest = sum(visit[:, None] <= time for visit in people.visits[who].T) - 1
                eta += zeta * np.take_along_axis(
                    people.varying[name][who], np.maximum(latest, 0), axis=1
                )
        return eta + level


def _over_time(
    form: Association, time: Times, span: Span, intervals: int | None
) -> Float[np.ndarray, "#subjects #times functions"]:
    if form.over_time is not None:
        return form.over_time.basis(time.ravel(), span).reshape(*time.shape, -1)
    return np.eye(intervals if intervals and form.by_interval else 1)[None]
