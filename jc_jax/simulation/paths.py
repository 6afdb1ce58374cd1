"""The coefficients of the simulated subjects' true paths: a mean, plus random effects."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from jc_jax.errors import DataError, DataWarning, warn
from jc_jax.guards.text import listing
from jc_jax.model.covariate import as_covariates
from jc_jax.model.marker import Marker
from jc_jax.model.trend import NaturalSpline
from jc_jax.simulation.arguments import finite, in_parts, numbers
from jc_jax.simulation.shapes import with_shape
from jc_jax.simulation.subjects import Columns


def with_fitted_boundaries(markers: Sequence[Marker]) -> list[Marker]:
    """Give each spline that comes from a fit the boundary knots that it had in that fit."""
    return [
        replace(marker, trend=replace(marker.trend, boundary=marker.trend.fitted_boundary))
        if isinstance(marker.trend, NaturalSpline) and marker.trend.fitted_boundary
        else marker
        for marker in markers
    ]


def warn_of_moving_boundaries(
    markers: Sequence[Marker], means: Sequence[np.ndarray], follow_up: float
) -> None:
    """Warn where the curve that the coefficients describe depends on the length of follow-up."""
    if names := [
        marker.expression
        for marker, mean in zip(markers, means, strict=True)
        if isinstance(marker.trend, NaturalSpline) and not marker.trend.boundary
        if mean[:, 2:].any()
    ]:
        warn(
            f"The spline of {listing(names)} has no boundary, so its outer knots are 0 and "
            f"{follow_up:g}. Coefficients from a fit with another follow-up then give another "
            "curve. Give NaturalSpline(knots, boundary=[start, end]), or pass fit.model.markers.",
            DataWarning,
        )


def mean_paths(
    markers: Sequence[Marker],
    columns: Columns,
    intercept: ArrayLike | None,
    slope: ArrayLike,
    curve: ArrayLike,
    marker_covariate: ArrayLike,
    trend_covariate: ArrayLike,
) -> list[np.ndarray]:
    """Each marker's mean coefficients given the covariates, as an array [subjects or 1, terms].

    A marker's `covariates` shift its intercept, and its `trend_covariates` shift every other term.
    """
    terms = [len(marker.path.terms) for marker in markers]
    on_levels = [
        [with_shape(c, columns[c.expression]) for c in as_covariates(m.covariates)] for m in markers
    ]
    level_sizes = [x.shape[1] for of_marker in on_levels for x in of_marker]
    trend_sizes = [
        columns[name].shape[1] * (count - 1)
        for marker, count in zip(markers, terms, strict=True)
        for name in marker.trend_covariates
    ]
    intercept = np.resize([1.0, 0.5, 1.0], len(markers)) if intercept is None else intercept
    intercepts = numbers(intercept, "intercept", len(markers))
    slopes = numbers(slope, "slope", len(markers))
    curves = in_parts(curve, "curve", [count - 2 for count in terms])
    on_level = in_parts(marker_covariate, "marker_covariate", level_sizes)
    on_trend = in_parts(trend_covariate, "trend_covariate", trend_sizes)
    means = []
    for p, marker in enumerate(markers):
        mean = np.r_[intercepts[p], slopes[p], next(curves)][None]
        identity = np.eye(terms[p])
        for regressors in on_levels[p]:
            mean = mean + regressors @ np.outer(next(on_level), identity[0])
        for name in marker.trend_covariates:
            mean = mean + columns[name] @ next(on_trend).reshape(-1, terms[p] - 1) @ identity[1:]
        means.append(mean)
    return means


def random_effects(
    rng: Generator,
    subjects: int,
    markers: Sequence[Marker],
    covariance: Any,
    degrees_of_freedom: Any,
    loadings: Any,
) -> list[np.ndarray]:
    """Draw each marker's random effects, [subjects, terms], with 0 for a term that is fixed.

    They are normal with the covariance Σ + ΛΛ′, for the `covariance` Σ and the `loadings` Λ. With ν
    degrees of freedom, each subject's effects are multiplied by √((ν − 2)/χ²), which makes them
    multivariate t with the same covariance.
    """
    sizes = [len(marker.random_terms) for marker in markers]
    draws = rng.standard_normal((subjects, sum(sizes)))
    if finite(covariance, "covariance").ndim < 2:
        draws *= np.sqrt(numbers(covariance, "covariance", sum(sizes), least=0))
    else:
        draws = draws @ covariance_root(covariance, sum(sizes))
    if loadings is not None:
        if (common := finite(loadings, "loadings")).ndim != 2 or len(common) != sum(sizes):
            raise DataError(
                f"loadings must have {sum(sizes):,} rows, one for each random term of each marker, "
                f"and a column for each factor, but has shape {common.shape}."
            )
        draws += rng.standard_normal((subjects, common.shape[1])) @ common.T
    if degrees_of_freedom is not None:
        (degrees,) = numbers(degrees_of_freedom, "degrees_of_freedom", 1)
        if degrees <= 2:
            raise DataError("degrees_of_freedom must be above 2, for the covariance to exist.")
        draws *= np.sqrt((degrees - 2) / rng.chisquare(degrees, (subjects, 1)))
    return [
        effects @ np.eye(len(marker.path.terms))[list(marker.random_terms)]
        for marker, effects in zip(markers, np.split(draws, np.cumsum(sizes)[:-1], 1), strict=True)
    ]


def covariance_root(covariance: Any, size: int, option: str = "covariance") -> np.ndarray:
    """Check a covariance matrix, which may be singular, and give an R for which it is R′R."""
    matrix = finite(covariance, option)
    if matrix.shape != (size, size):
        raise DataError(
            f"{option} must be {size} by {size}, with a row for each "
            f"{'random term of each' if option == 'covariance' else 'normal'} marker, but has "
            f"shape {matrix.shape}."
        )
    sd = np.sqrt(np.abs(np.diag(matrix)))
    sd[sd == 0] = 1.0
    correlation = matrix / np.outer(sd, sd)
    values, vectors = np.linalg.eigh(correlation)
    if not np.allclose(correlation, correlation.T) or values[0] < -1e-8:
        raise DataError(f"{option} must be symmetric, with no negative eigenvalue.")
    # The symmetric root is unique, so a seed gives the same table with any LAPACK.
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T * sd
