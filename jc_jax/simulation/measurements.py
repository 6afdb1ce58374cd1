"""Each marker's measurements, given its true values."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from jc_jax.errors import DataError
from jc_jax.guards.text import listing, quote
from jc_jax.model.marker import Marker
from jc_jax.simulation.arguments import check_declared, finite, in_parts, named, numbers
from jc_jax.simulation.paths import covariance_root

_GAP = 2.0
"""Between thresholds, by default."""
_MOST_COUNTED = 1e15


class Truth(NamedTuple):
    """The arguments of `simulate` that bear on the measurements alone."""

    residual_sd: Any
    residual_df: Any
    size: Any
    threshold: Any
    visit_covariate: Any
    error_correlation: Any
    below: Any
    above: Any
    missing: Any


def measure(
    streams: tuple[Generator, Generator, Generator],
    markers: Sequence[Marker],
    true: Sequence[np.ndarray],
    seen: np.ndarray,
    varying: Mapping[str, np.ndarray],
    truth: Truth,
) -> dict[str, Any]:
    """The markers' columns, on the visits that are `seen`, and any that mark a limit."""
    of_errors, of_gaps, of_others = streams
    used = [name for marker in markers for name in marker.visit_covariates]
    check_declared(used, varying, "time_varying", "switch")
    deltas = in_parts(truth.visit_covariate, "visit_covariate", [1] * len(used))
    sd = numbers(truth.residual_sd, "residual_sd", len(markers), least=0)
    gaps = numbers(truth.missing, "missing", len(markers), least=0, most=1)
    df = _of_family(truth.residual_df, "residual_df", markers, "student")
    size = _of_family(truth.size, "size", markers, "negative_binomial")
    errors = _errors(of_errors, markers, seen, truth.error_correlation)
    limits = [_limits(getattr(truth, side), side, markers) for side in ("below", "above")]
    columns: dict[str, Any] = {}
    for p, marker in enumerate(markers):
        x = true[p] + sum(next(deltas) * varying[name][seen] for name in marker.visit_covariates)
        match marker.family:
            case "normal":
                y = x + sd[p] * errors[p]
            case "student":
                freedom = next(df)
                y = x + sd[p] * errors[p] / np.sqrt(of_others.chisquare(freedom, len(x)) / freedom)
            case "binary" | "ordinal":
                at_most = 1 / (
                    1 + np.exp((x - _thresholds(truth.threshold, marker)[:, None]).clip(max=500))
                )
                y = (of_others.random(len(x)) > at_most).sum(axis=0)
            case family:
                mean = np.exp(x.clip(max=np.log(_MOST_COUNTED)))
                shape = next(size) if family == "negative_binomial" else None
                y = of_others.poisson(
                    mean if shape is None else of_others.gamma(shape, mean / shape)
                )
        y = np.where(of_gaps.random(seen.shape)[seen] < gaps[p], np.nan, y)
        columns |= _written(marker, y, *(own.get(marker.expression) for own in limits))
    return columns


def _of_family(given: Any, option: str, markers: Sequence[Marker], family: str) -> Iterator[float]:
    count = sum(marker.family == family for marker in markers)
    return iter(numbers(given, option, count, least=1e-3) if count else ())


def _errors(rng: Generator, markers: Sequence[Marker], seen: np.ndarray, given: Any) -> np.ndarray:
    """Standard normal, and correlated among the normal markers of one visit."""
    errors = np.array([rng.standard_normal(seen.shape)[seen] for _ in markers])
    if not (matrix := finite(given, "error_correlation")).any():
        return errors
    normal = [p for p, marker in enumerate(markers) if marker.family == "normal"]
    if len(normal) < 2:
        raise DataError("error_correlation needs two or more normal markers.")
    if matrix.ndim < 2:
        pairs, matrix = np.triu_indices(len(normal), 1), np.eye(len(normal))
        matrix[pairs] = matrix[pairs[::-1]] = numbers(given, "error_correlation", len(pairs[0]))
    if not np.allclose(np.diagonal(matrix), 1):
        raise DataError("A matrix for error_correlation must have ones on its diagonal.")
    errors[normal] = covariance_root(matrix, len(normal), "error_correlation").T @ errors[normal]
    return errors


def _thresholds(given: Any, marker: Marker) -> np.ndarray:
    """With the first, which is zero."""
    if marker.family == "binary":
        return np.zeros(1)
    own = given.get(marker.expression) if isinstance(given, Mapping) else given
    count = None if marker.levels is None else len(marker.levels) - 2
    if own is None:
        return _GAP * np.arange(2 if count is None else count + 1)
    cuts = np.r_[0, np.ravel(finite(own, "threshold"))]
    if (np.diff(cuts) <= 0).any() or count not in (None, len(cuts) - 1):
        raise DataError(
            f"The threshold of {quote(marker.expression)} must rise from above 0, with a number "
            f"for each level after the second, not {quote(own)}."
        )
    return cuts


def _limits(given: Any, side: str, markers: Sequence[Marker]) -> dict[str, float]:
    normal = [marker.expression for marker in markers if marker.family == "normal"]
    limits = {name: numbers(limit, side, 1)[0] for name, limit in named(given, side).items()}
    if unknown := [name for name in limits if name not in normal]:
        raise DataError(f"{side} names {listing(unknown)}, which is not a normal marker.")
    if lacking := [
        m.expression for m in markers if getattr(m, side) and m.expression not in limits
    ]:
        raise DataError(f"Give the limit too, as in {side}={{{quote(lacking[0])}: 0.5}}.")
    return limits


def _written(
    marker: Marker, y: np.ndarray, low: float | None, high: float | None
) -> dict[str, Any]:
    """A censored value is its limit, marked in the marker's own column or else as in "<0.5"."""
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
