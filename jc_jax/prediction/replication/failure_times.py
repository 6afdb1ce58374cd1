"""Event times drawn from the fitted hazard, for subjects whose random effects are known.

Both time scales are called with the positions of some subjects, which may repeat, and with random
effects for each. They return each one's event time and cause.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import legendre, polynomial

from jc_jax.data.intervals import elapsed
from jc_jax.data.study import Histories
from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.added import AddedParts
from jc_jax.design.hazard.lengths import similar_lengths
from jc_jax.design.hazard.predictor import LinearRows
from jc_jax.design.hazard.time_scale import ORDERS, rows_between, stretches
from jc_jax.design.hazard.timeline import hazard_start, rows_needed
from jc_jax.errors import DataError
from jc_jax.likelihood.divergence import FAR
from jc_jax.prediction.dynamic.predictor import Draws
from jc_jax.runtime.arrays import map_arrays
from jc_jax.runtime.settings import jax_settings
from jc_jax.terms.continuous import LARGEST_LOG_HAZARD

_ORDER = ORDERS[1]
"""The nodes of the Gauss–Legendre rule in each stretch of continuous time."""
_AT_ONCE = 2048
"""The most subjects whose basis of time is held in memory at once."""
_HALVINGS = 40
"""Bisection finds an event's time within its stretch to about this many binary digits."""
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
_TO_POLYNOMIAL = np.linalg.inv(polynomial.polyvander(_NODES, _ORDER - 1))
"""Turns values at the nodes into the coefficients of the polynomial through them."""
_TO_INTEGRAL = polynomial.polyint(_TO_POLYNOMIAL / _WEIGHTS, lbnd=-1)
"""Turns values times the nodes' weights into the coefficients of that polynomial's integral."""

Subjects = Int[np.ndarray, " chosen"]
Effects = Float[np.ndarray, "terms chosen"]
Failures = tuple[Float[np.ndarray, " chosen"], Int[np.ndarray, " chosen"]]
"""Each subject's event time, which is infinite if they have no event, and its cause."""


class GridFailures:
    """Event times on a grid. The interval is drawn by its hazard, and the time uniformly in it."""

    def __init__(self, point: Draws, histories: Histories) -> None:
        self._point, self._grid = point, point.design.hazard.grid
        self._eta = _predictor(point, histories, None)
        self._before_start = elapsed(self._grid, hazard_start(point.design, histories)) == 1

    def __call__(self, who: Subjects, effects: Effects, rng: np.random.Generator) -> Failures:
        point, grid = self._point, self._grid
        eta = self._eta(who, effects)
        eta = np.where(point.pinned.T == 0, eta, FAR * point.pinned.T)
        with jax_settings():
            parameters = point.event_parameters(len(who))
            survival = point.design.term.conditional_survival(jnp.asarray(eta), parameters, None)
        fails = (1 - rng.random(survival.shape) > np.asarray(survival)) & ~self._before_start[
            :, who
        ]
        interval = fails.argmax(axis=0)
        time = grid[interval + 1] - np.diff(grid)[interval] * rng.random(len(interval))
        eta_then = eta.reshape(-1, *fails.shape)[:, interval, np.arange(len(who))]
        return np.where(fails.any(axis=0), time, np.inf), _cause(eta_then, rng)


class ContinuousFailures:
    """Event times in continuous time, up to some `end`.

    The time T solves H(T) = E, for the cumulative hazard H of all causes and a unit exponential E.
    """

    def __init__(self, point: Draws, histories: Histories, end: float) -> None:
        groups = similar_lengths(rows_needed(point.design, histories, end))
        self._groups = [(who, _InverseHazard(point, histories.take(who), end)) for who in groups]

    def __call__(self, who: Subjects, effects: Effects, rng: np.random.Generator) -> Failures:
        time, cause = np.empty(len(who)), np.empty(len(who), dtype=int)
        for members, inverse in self._groups:
            if (chosen := np.isin(who, members)).any():
                places = np.searchsorted(members, who[chosen])
                time[chosen], cause[chosen] = inverse(places, effects[:, chosen], rng)
        return time, cause


class _InverseHazard:
    """The inverse of the cumulative hazard H, for subjects who need about equally many rows.

    The quadrature of the likelihood finds the stretch that holds T. Within it, H is the integral of
    the polynomial through the rule's nodes, and bisection inverts that.
    """

    def __init__(self, point: Draws, histories: Histories, end: float) -> None:
        design, begin = point.design, hazard_start(point.design, histories)
        edges = stretches(design.hazard, histories, begin, np.full(len(begin), end))
        self._time, self._weight = rows_between(design.hazard, edges, _ORDER)
        self._eta = _predictor(point, histories, self._time)

    def __call__(self, who: Subjects, effects: Effects, rng: np.random.Generator) -> Failures:
        eta, everyone = self._eta(who, effects), np.arange(len(who))
        eta = np.minimum(eta, LARGEST_LOG_HAZARD).reshape(-1, len(self._time), len(who))
        hazards = self._weight[:, who] * np.exp(eta).sum(axis=0)
        hazards, times = (a.reshape(-1, _ORDER, len(who)) for a in (hazards, self._time[:, who]))
        total = np.vstack([np.zeros(len(who)), hazards.sum(axis=1).cumsum(axis=0)])
        target = rng.standard_exponential(len(who))
        stretch = (total[1:-1] < target).sum(axis=0)

        # Within its stretch, time is a polynomial in x from −1 to 1. So are H and each cause's η.
        shortfall = -_TO_INTEGRAL @ hazards[stretch, :, everyone].T
        shortfall[0] += target - total[stretch, everyone]
        x = _root(shortfall)
        time, *eta_then = (
            polynomial.polyval(x, _TO_POLYNOMIAL @ values[stretch, :, everyone].T, tensor=False)
            for values in (times, *eta.reshape(-1, *times.shape))
        )
        return np.where(target < total[-1], time, np.inf), _cause(np.array(eta_then), rng)


def _root(coefficients: Float[np.ndarray, "powers chosen"]) -> Float[np.ndarray, " chosen"]:
    """Find by bisection where each polynomial falls through zero between −1 and 1."""
    x, (highest, *lower) = np.zeros(coefficients.shape[1]), coefficients[::-1]
    for step in 0.5 ** np.arange(1, _HALVINGS):
        # Horner's rule in place takes half the time of `polyval`.
        value = highest.copy()
        for coefficient in lower:
            value *= x
            value += coefficient
        x += np.copysign(step, value)
    return x


def _cause(eta: Float[np.ndarray, "causes chosen"], rng: np.random.Generator) -> np.ndarray:
    """Draw each event's cause, of which c has the chance exp η_c / Σ exp η.

    That is the chance that η_c is the largest once Gumbel noise has been added to each.
    """
    return (eta + (rng.gumbel(size=eta.shape) if len(eta) > 1 else 0)).argmax(axis=0)


def _predictor(
    point: Draws, histories: Histories, time: np.ndarray | None
) -> Callable[[Subjects, Effects], Float[np.ndarray, "rows chosen"]]:
    """Return the function that gives some subjects' η at the estimate, for any random effects."""
    design, count, parts = point.design, len(histories.ids), []
    design.require_linear_hazard("Drawing a study from a fit", "Use jc.simulate.")
    shared, at = map_arrays(lambda array: array[0], (point.shared, point.standard))
    for who in np.split(np.arange(count), range(_AT_ONCE, count, _AT_ONCE)):
        cohort = Cohort.of(design, histories.take(who), None if time is None else time[:, who])
        if point.unknown(cohort).any():
            raise DataError(
                "The fit has a coefficient about which its data say nothing, so events cannot be "
                "drawn. Fit again without it, or end any grid while subjects are still at risk."
            )
        linear, added = (
            shared.of(cohort, design.hazard.multipliers),
            AddedParts.of(design, at, cohort),
        )
        arrays = *linear, added.mean_paths, *added.path_bases
        parts.append([np.broadcast_to(a, (*a.shape[:-1], len(who))) for a in arrays])
    whole = [np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)]

    def eta(who: Subjects, effects: Effects) -> np.ndarray:
        offset, slopes, combinations, means, *bases = (array.take(who, axis=-1) for array in whole)
        linear = LinearRows(offset, slopes, combinations).given(effects)
        return added._replace(mean_paths=means, path_bases=tuple(bases)).added_to(linear, effects)

    return eta
