"""The paper's two stages as NumPyro models, for your own samplers and extensions.

They add priors to the likelihoods that the estimators use. They take NumPy arrays, and run in
whichever precision JAX is set to: call ``numpyro.enable_x64()`` first.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from numpy.typing import ArrayLike
from numpyro import distributions

from jc_jax.design.markers.summaries import Summaries
from jc_jax.errors import DataError
from jc_jax.guards.text import listing
from jc_jax.likelihood.gaussian import marginal as gaussian
from jc_jax.links import LINKS
from jc_jax.methods.two_stage import hazard

__all__ = ["bivariate_mixed_model", "calibrated_probit"]


def bivariate_mixed_model(
    time: ArrayLike, values: ArrayLike, *, priors: Mapping[str, Any] | None = None
) -> None:
    """Straight paths with correlated random intercepts and slopes (equation 6).

    The random effects are integrated out. The sites are ``intercept``, ``slope`` and
    ``residual_sd``, with one value a marker; ``random_sd`` and ``correlation_factor``, for each
    marker's intercept and slope in turn; and the derived ``covariance``.

    Parameters
    ----------
    time : array [visits] or [subjects, visits]
    values : array [subjects, visits, markers]
        NaN where a value is missing. The paper takes two markers at a time; any number will do.
    priors : dict, optional
        A NumPyro distribution for any site. The defaults are wide beside the data's spread.

    Examples
    --------
    >>> import numpy as np
    >>> from numpyro import handlers
    >>> from jc_jax.numpyro_models import bivariate_mixed_model
    >>> values = np.random.default_rng(0).normal(size=(50, 4, 2))
    >>> model = handlers.seed(bivariate_mixed_model, 0)
    >>> handlers.trace(model).get_trace([0, 1, 2, 3], values)["covariance"]["value"].shape
    (4, 4)
    """
    values = _array(values, "values", (None, None, None), missing=True)
    subjects, visits, markers = values.shape
    time = _array(time, "time", (subjects, visits), missing=True)
    seen = ~np.isnan(values)
    if np.isnan(time)[seen.any(axis=2)].any():
        raise DataError("time is missing at a visit that has a value. Give each value its time.")
    if not seen.any(axis=(0, 1)).all() or not np.nanstd(values, axis=(0, 1)).all():
        raise DataError("Each marker in values needs two different values, or more.")
    centre, spread = np.nanmean(values, axis=(0, 1)), np.nanstd(values, axis=(0, 1))
    time_sd = np.nanstd(time) or 1.0
    prior_scale = np.outer(spread, [np.hypot(1, np.nanmean(time) / time_sd), 1 / time_sd])
    site = _draw(
        priors,
        intercept=distributions.Normal(centre, 5 * prior_scale[:, 0]),
        slope=distributions.Normal(0, 5 * prior_scale[:, 1]),
        random_sd=distributions.Exponential(1 / prior_scale.ravel()),
        correlation_factor=distributions.LKJCholesky(2 * markers, 2.0),
        residual_sd=distributions.Exponential(1 / spread),
    )
    factor = site["random_sd"][:, None] * site["correlation_factor"]
    covariance = jnp.asarray(numpyro.deterministic("covariance", factor @ factor.T))
    mean = jnp.stack([site["intercept"], site["slope"]], axis=1).reshape(-1, 1)
    likelihood = gaussian.marginal(
        _summaries(time, values), mean, covariance[:, :, None], site["residual_sd"] ** 2
    )
    numpyro.factor("markers", likelihood.log_density)


def calibrated_probit(
    values: ArrayLike,
    error: ArrayLike,
    at_risk: ArrayLike,
    failed: ArrayLike,
    *,
    priors: Mapping[str, Any] | None = None,
) -> None:
    """The probit hazard on estimated marker values whose errors are known (equations 8 and 9).

    The hazard of interval k is Φ((baseline[k] + α'x) / √(1 + α'Ω[k]α)). The sites are
    ``association`` (α) and ``baseline``.

    Parameters
    ----------
    values : array [subjects, intervals, markers]
        x: the empirical Bayes values at each interval's start.
    error : array [markers, markers] or [intervals, markers, markers]
        Ω: the covariance of the true values about them. Zeros give the plain probit.
    at_risk, failed : bool arrays [subjects, intervals]
    priors : dict, optional
        A NumPyro distribution for either site. The defaults are wide beside the data's spread.

    Examples
    --------
    >>> import numpy as np
    >>> from numpyro import handlers
    >>> from jc_jax.numpyro_models import calibrated_probit
    >>> values = np.random.default_rng(0).normal(size=(50, 1, 2))
    >>> arrays = values, 0.1 * np.eye(2), np.ones((50, 1)), values[..., 0] > 1
    >>> list(handlers.trace(handlers.seed(calibrated_probit, 0)).get_trace(*arrays))
    ['association', 'baseline', 'events']
    """
    values = _array(values, "values", (None, None, None), missing=True)
    subjects, intervals, markers = values.shape
    error = _array(error, "error", (intervals, markers, markers))
    at_risk = _array(at_risk, "at_risk", (subjects, intervals))
    failed = _array(failed, "failed", (subjects, intervals))
    if not np.isin([at_risk, failed], (0, 1)).all() or (failed > at_risk).any():
        raise DataError("at_risk and failed must be true or false, and failed only where at_risk.")
    used = values[at_risk > 0]
    if not used.size or not (used.std(axis=0) > 0).all():
        raise DataError("values must be known wherever at_risk is true, and each marker must vary.")
    slack = 1e-6 * np.abs(error).max()
    if np.abs(error - error.mT).max() > slack or np.linalg.eigvalsh(error).min() < -slack:
        raise DataError("error must be a covariance: symmetric, with no negative eigenvalue.")

    given = dict(priors or {})
    later = {"baseline": given.pop("baseline")} if "baseline" in given else {}
    alpha = _draw(given, association=distributions.Normal(0, 2.5 / used.std(axis=0)))["association"]
    # The default is for the hazard at the markers' means, wherever their zero may be.
    level = distributions.Normal(jnp.full(intervals, -used.mean(axis=0) @ alpha), 5.0)
    theta = jnp.concatenate([alpha, _draw(later, baseline=level)["baseline"]])

    ones, identity = np.ones((1, subjects)), np.eye(markers + intervals)
    rows = hazard.PersonPeriods(ones, np.nan_to_num(values).T, ones, at_risk.T, failed.T)
    padded = np.pad(np.moveaxis(error, 0, 2), [(0, intervals), (0, intervals), (0, 0)])
    terms = hazard.SharedDesign(
        identity[:, markers:, None], identity[:, :markers], padded[..., None]
    )
    numpyro.factor("events", hazard.log_likelihood(theta, rows, terms, LINKS["probit"]))


def _draw(priors: Mapping[str, Any] | None, **defaults: Any) -> dict[str, Any]:
    """Sample each site from the user's prior, or else from its default.

    A prior for a single number serves for each of a site's values.
    """
    priors = priors or {}
    if unknown := [name for name in priors if name not in defaults]:
        raise DataError(f"priors has {listing(unknown)}, which this model does not sample.")
    drawn = {}
    for name, default in defaults.items():
        prior = priors.get(name, default)
        if not isinstance(prior, distributions.Distribution):
            raise DataError(f"The prior of {name} must be a NumPyro distribution.")
        if not prior.event_shape:
            prior = prior.expand(default.shape()).to_event()
        drawn[name] = numpyro.sample(name, prior)
    return drawn


def _array(given: Any, name: str, shape: tuple[Any, ...], missing: bool = False) -> np.ndarray:
    """Check a user's array, and repeat it along the first axis of `shape` if it lacks that axis.

    A `shape` that holds None fixes only the number of axes. NaN is allowed only if `missing`.
    """
    try:
        array = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be an array of numbers, and not traced by JAX.") from None
    free = None in shape
    if not (array.ndim == len(shape) if free else array.shape in (shape, shape[1:])):
        wanted = f"{len(shape)} axes" if free else f"the shape {shape}"
        raise DataError(f"{name} must have {wanted}, but its shape is {array.shape}.")
    if np.isinf(array).any() or (not missing and np.isnan(array).any()):
        raise DataError(f"{name} has values that are not finite.")
    return array if free else np.broadcast_to(array, shape)


def _summaries(time: np.ndarray, values: np.ndarray) -> Summaries:
    """The QR reduction of each series, in which a missing value is a row of zeros."""
    series = np.moveaxis(values, 2, 0)
    seen = ~np.isnan(series)
    matrix = np.where(seen[..., None], np.stack(np.broadcast_arrays(1.0, time, series), -1), 0.0)
    triangle: Any = np.linalg.qr(np.pad(matrix, [(0, 0), (0, 0), (0, 2), (0, 0)]), mode="r")
    triangle = np.moveaxis(triangle, 1, -1)
    return Summaries(
        triangle[:, :2, :2], triangle[:, :2, 2], triangle[:, 2, 2] ** 2, seen.sum(axis=2) * 1.0
    )
