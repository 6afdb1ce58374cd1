"""The hazard's linear predictor, and the end of each subject's follow-up."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from jc_jax.errors import DataError
from jc_jax.links import LINKS
from jc_jax.model.association import FORMS, Association
from jc_jax.model.marker import Marker
from jc_jax.model.options import check_choice
from jc_jax.simulation.arguments import check_declared, in_parts, named, numbers
from jc_jax.simulation.subjects import Columns
from jc_jax.text import quote


def marker_part(
    markers: Sequence[Marker],
    means: Sequence[np.ndarray],
    effects: Sequence[np.ndarray],
    columns: Columns,
    grid: np.ndarray,
    association: ArrayLike | None,
) -> np.ndarray:
    """What the markers add to the linear predictor: [subjects, intervals]."""
    members: dict[tuple[Association, int | None], list[int]] = {}
    for p, marker in enumerate(markers):
        for form in marker.associations:
            members.setdefault((form, None if form.shared else p), []).append(p)
    starts, span = grid[:-1], (grid[0], grid[-1])
    multipliers = [
        columns[form.interaction] if form.interaction else np.ones((1, 1)) for form, _ in members
    ]
    sizes = [
        multiplier.shape[1] * (len(starts) if form.by_interval else 1)
        for (form, _), multiplier in zip(members, multipliers, strict=True)
    ]
    if association is None:
        association = np.resize([0.4, 0.0, 0.4], sum(sizes))
    coefficients = in_parts(association, "association", sizes)
    part = np.zeros((len(effects[0]), len(starts)))
    for ((form, _), group), multiplier in zip(members.items(), multipliers, strict=True):
        weight = multiplier @ next(coefficients).reshape(multiplier.shape[1], -1) / len(group)
        for p in group:
            path = effects[p] if FORMS[form.form].deviation_only else means[p] + effects[p]
            part += weight * (path @ form.loading(markers[p].path, starts, span).T)
    return part


def covariate_part(
    given: object, columns: Columns, varying: Columns, time: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    """What the covariates add to the linear predictor: [subjects, intervals]."""
    coefficients = named(given, "hazard_covariate")
    check_declared(list(coefficients), {**columns, **varying})
    part = np.zeros((len(time), len(grid) - 1))
    for name, value in coefficients.items():
        option = f"hazard_covariate for {quote(name)}"
        if name in columns:
            part += (columns[name] @ numbers(value, option, columns[name].shape[1]))[:, None]
        else:
            latest = np.stack([(time <= start).sum(axis=1) - 1 for start in grid[:-1]], axis=1)
            part += numbers(value, option, 1) * np.take_along_axis(varying[name], latest, axis=1)
    return part


def draw_events(
    rng: Generator,
    predictor: np.ndarray,
    grid: np.ndarray,
    link: str,
    event_at: str,
    censoring: float,
    censor_at: str,
) -> tuple[np.ndarray, np.ndarray]:
    """The time at which each subject's follow-up ends, and whether an event ends it."""
    check_choice(event_at, "event_at", ("anywhere", "end"))
    check_choice(censor_at, "censor_at", ("grid", "anywhere"))
    (chance,) = numbers(censoring, "censoring", 1, least=0, most=1)
    if chance and censor_at == "grid" and len(grid) == 2:
        raise DataError("A grid of one interval has no inner point. Use censor_at='anywhere'.")
    fails = LINKS[link].threshold(rng, predictor.shape) < predictor
    within, censored, place = rng.random((3, len(predictor)))
    interval = fails.argmax(axis=1)
    failure = grid[interval + 1] - (event_at == "anywhere") * within * np.diff(grid)[interval]
    if censor_at == "grid":
        early = grid[1 + (place * (len(grid) - 2)).astype(int)]
    else:
        early = grid[-1] - place * (grid[-1] - grid[0])
    end = np.where(censored < chance, early, grid[-1])
    event = fails.any(axis=1) & (failure <= end)
    return np.where(event, failure, end), event
