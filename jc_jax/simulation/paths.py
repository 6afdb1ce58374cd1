"""The coefficients of each subject's true paths."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from jc_jax.errors import DataError, DataWarning, warn
from jc_jax.guards.text import listing
from jc_jax.model.marker import Marker
from jc_jax.model.trend import NaturalSpline
from jc_jax.simulation.arguments import finite, in_parts, numbers
from jc_jax.simulation.subjects import Columns


def with_fitted_boundaries(markers: Sequence[Marker]) -> list[Marker]:
    """Hold each spline that comes from a fit to the boundary that it had there."""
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
    intercept: ArrayLike,
    slope: ArrayLike,
    curve: ArrayLike,
    marker_covariate: ArrayLike,
    trend_covariate: ArrayLike,
) -> list[np.ndarray]:
    """Each marker's coefficients given the covariates: [subjects or 1, terms]."""
    terms = [len(marker.path.terms) for marker in markers]
    levels = [columns[name].shape[1] for marker in markers for name in marker.covariates]
    trends = [
        columns[name].shape[1] * (count - 1)
        for marker, count in zip(markers, terms, strict=True)
        for name in marker.trend_covariates
    ]
    intercepts = numbers(intercept, "intercept", len(markers))
    slopes = numbers(slope, "slope", len(markers))
    curves = in_parts(curve, "curve", [count - 2 for count in terms])
    on_level = in_parts(marker_covariate, "marker_covariate", levels)
    on_trend = in_parts(trend_covariate, "trend_covariate", trends)
    means = []
    for p, marker in enumerate(markers):
        mean = np.r_[intercepts[p], slopes[p], next(curves)][None]
        unit = np.eye(terms[p])
        for name in marker.covariates:
            mean = mean + columns[name] @ np.outer(next(on_level), unit[0])
        for name in marker.trend_covariates:
            mean = mean + columns[name] @ next(on_trend).reshape(-1, terms[p] - 1) @ unit[1:]
        means.append(mean)
    return means


def random_effects(
    rng: Generator,
    subjects: int,
    markers: Sequence[Marker],
    covariance: Any,
    freedom: Any,
    loadings: Any = None,
) -> list[np.ndarray]:
    """Each marker's deviations, [subjects, terms], with zeros for terms that are not random."""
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
    if freedom is not None:
        (degrees,) = numbers(freedom, "degrees_of_freedom", 1)
        if degrees <= 2:
            raise DataError("degrees_of_freedom must be above 2, for the covariance to exist.")
        draws *= np.sqrt((degrees - 2) / rng.chisquare(degrees, (subjects, 1)))
    return [
        own @ np.eye(len(marker.path.terms))[list(marker.random_terms)]
        for marker, own in zip(markers, np.split(draws, np.cumsum(sizes)[:-1], 1), strict=True)
    ]


def covariance_root(covariance: Any, size: int, option: str = "covariance") -> np.ndarray:
    """A matrix R with R'R equal to the covariance, which may be singular."""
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
