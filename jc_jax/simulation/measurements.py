"""The measurements of a simulated study, given each marker's true values.

Each family draws its values in `Family.simulate`. This module adds what all families share: shifts
by visit covariates, missing values, limits of detection, and the columns of the table.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from jc_jax.errors import DataError
from jc_jax.guards.text import listing, quote
from jc_jax.model.marker import Marker
from jc_jax.simulation.arguments import Streams, check_declared, finite, named, numbers
from jc_jax.simulation.paths import covariance_root


class MeasurementOptions(NamedTuple):
    """The arguments of `simulate` that bear on the measurements alone, as the user gave them."""

    residual_sd: Any
    family_parameters: Mapping[str, Any]
    """The arguments that are named by some `Family.parameter`."""
    visit_covariate: Any
    error_correlation: Any
    below: Any
    above: Any
    missing: Any


def measure(
    streams: Streams,
    markers: Sequence[Marker],
    true_values: Sequence[np.ndarray],
    seen: np.ndarray,
    varying: Mapping[str, np.ndarray],
    options: MeasurementOptions,
) -> dict[str, Any]:
    """Draw the markers' columns of the table, and any columns that mark a limit.

    `seen` says which of the planned visits, [subjects, visits], take place. `true_values` has each
    marker's true value at those visits, and `varying` each covariate at all planned visits.
    """
    used = [name for marker in markers for name in marker.visit_covariates]
    check_declared(used, varying, "time_varying", "switch")
    shifts = iter(numbers(options.visit_covariate, "visit_covariate", len(used)))
    sd = numbers(options.residual_sd, "residual_sd", len(markers), least=0)
    missing = numbers(options.missing, "missing", len(markers), least=0, most=1)
    parameters = list(_parameters(options.family_parameters, markers))
    errors = _errors(streams.errors, markers, seen, options.error_correlation)
    lower = _limits(options.below, "below", markers)
    upper = _limits(options.above, "above", markers)
    columns: dict[str, Any] = {}
    for p, marker in enumerate(markers):
        shift = sum(next(shifts) * varying[name][seen] for name in marker.visit_covariates)
        x = true_values[p] + shift
        y = marker.distribution.simulate(streams.families, x, parameters[p], sd[p], errors[p])
        y = np.where(streams.missing.random(seen.shape)[seen] < missing[p], np.nan, y)
        columns |= _columns(marker, y, lower.get(marker.expression), upper.get(marker.expression))
    return columns


def _parameters(given: Mapping[str, Any], markers: Sequence[Marker]) -> Iterator[np.ndarray]:
    """The true parameters of each marker's family, from the arguments of their names.

    An argument has one number for all the markers whose family has that parameter, or one for each
    of them. Thresholds are the exception, since a marker may have several.
    """
    counts = Counter(marker.distribution.parameter for marker in markers)
    taken: Counter[str] = Counter()
    for marker in markers:
        family = marker.distribution
        if (name := family.parameter) is None:
            yield np.zeros(0)
        elif family.has_levels:
            yield _thresholds(given.get(name), marker)
        else:
            stated = given.get(name, family.default_parameter)
            yield numbers(stated, name, counts[name], least=1e-3)[[taken[name]]]
            taken[name] += 1


def _thresholds(given: Any, marker: Marker) -> np.ndarray:
    """The thresholds of an ordinal marker after the first, which is zero."""
    stated = given.get(marker.expression) if isinstance(given, Mapping) else given
    count = None if marker.levels is None else len(marker.levels) - 2
    if stated is None:
        return marker.distribution.default_parameter * (
            1 + np.arange(1 if count is None else count)
        )
    thresholds = np.ravel(finite(stated, "threshold"))
    if (np.diff(thresholds, prepend=0) <= 0).any() or count not in (None, len(thresholds)):
        raise DataError(
            f"The threshold of {quote(marker.expression)} must rise from above 0, with a number "
            f"for each level after the second, not {quote(stated)}."
        )
    return thresholds


def _errors(rng: Generator, markers: Sequence[Marker], seen: np.ndarray, given: Any) -> np.ndarray:
    """Draw standard normal errors, [markers, visits], correlated among the normal markers."""
    errors = np.array([rng.standard_normal(seen.shape)[seen] for _ in markers])
    if not (matrix := finite(given, "error_correlation")).any():
        return errors
    normal = [p for p, marker in enumerate(markers) if marker.distribution.is_normal]
    if len(normal) < 2:
        raise DataError("error_correlation needs two or more normal markers.")
    if matrix.ndim < 2:
        pairs, matrix = np.triu_indices(len(normal), 1), np.eye(len(normal))
        matrix[pairs] = matrix[pairs[::-1]] = numbers(given, "error_correlation", len(pairs[0]))
    if not np.allclose(np.diagonal(matrix), 1):
        raise DataError("A matrix for error_correlation must have ones on its diagonal.")
    errors[normal] = covariance_root(matrix, len(normal), "error_correlation").T @ errors[normal]
    return errors


def _limits(given: Any, side: str, markers: Sequence[Marker]) -> dict[str, float]:
    """The limits of detection on one side, "below" or "above", by the name of the marker."""
    normal = [marker.expression for marker in markers if marker.distribution.is_normal]
    limits = {name: numbers(limit, side, 1)[0] for name, limit in named(given, side).items()}
    if unknown := [name for name in limits if name not in normal]:
        raise DataError(f"{side} names {listing(unknown)}, which is not a normal marker.")
    if lacking := [
        m.expression for m in markers if getattr(m, side) and m.expression not in limits
    ]:
        raise DataError(f"Give the limit too, as in {side}={{{quote(lacking[0])}: 0.5}}.")
    return limits


def _columns(
    marker: Marker, y: np.ndarray, low: float | None, high: float | None
) -> dict[str, Any]:
    """One marker's column of the table, and any columns that mark its limits.

    A value beyond a limit is replaced by that limit. If the marker names a column for that side,
    the column marks the row. Otherwise the cell is text, such as "<0.5".
    """
    if marker.levels is not None:
        codes = np.nan_to_num(y, nan=-1).astype(int)
        return {marker.expression: pd.Categorical.from_codes(codes, marker.levels, ordered=True)}
    if low is not None and high is not None and low >= high:
        raise DataError(f"The limit below must be under the limit above, not {low:g} and {high:g}.")
    cells, flags = y.clip(-np.inf if low is None else low, np.inf if high is None else high), {}
    for limit, column, sign in ((low, marker.below, "<"), (high, marker.above, ">")):
        if limit is not None:
            beyond = y < limit if sign == "<" else y > limit
            if column is None:
                cells = np.where(beyond, f"{sign}{float(limit)!r}", cells.astype(object))
            else:
                flags[column] = beyond
    return {marker.expression: cells, **flags}
