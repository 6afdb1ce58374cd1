"""Event times drawn from the fitted hazard, for subjects whose random effects are known."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import legendre

from jc_jax.data.intervals import elapsed
from jc_jax.data.study import Histories
from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.lengths import similar_lengths
from jc_jax.design.hazard.predictor import LinearRows
from jc_jax.design.hazard.time_scale import ORDERS, rows_between, stretches
from jc_jax.design.hazard.timeline import hazard_start, rows_needed
from jc_jax.errors import DataError
from jc_jax.prediction.dynamic.forecast import Forecaster
from jc_jax.runtime.settings import jax_settings
from jc_jax.terms.continuous import LARGEST_LOG_HAZARD

_ORDER = ORDERS[1]
_AT_ONCE = 2048
"""Subjects whose basis of time is held at once."""
_HALVINGS = 40

Subjects = Int[np.ndarray, " chosen"]
Effects = Float[np.ndarray, "terms chosen"]
Failures = tuple[Float[np.ndarray, " chosen"], Int[np.ndarray, " chosen"]]
"""Each time, which is infinite for no event, and its cause."""


class InIntervals:
    """The event's interval comes from the hazards of a grid, and its time is uniform in it."""

    def __init__(self, forecaster: Forecaster, histories: Histories) -> None:
        self._source, self._grid = forecaster.point, forecaster.grid
        self._linear = _linear(forecaster, histories, None)
        self._waiting = elapsed(self._grid, hazard_start(forecaster.design, histories)) == 1

    def __call__(self, who: Subjects, effects: Effects, rng: np.random.Generator) -> Failures:
        source, grid = self._source, self._grid
        eta = source.with_limits(_take(self._linear, who).given(effects))
        with jax_settings():
            conditional_survival = source.design.term.conditional_survival(
                jnp.asarray(eta), source.event_parameters(len(who)), None
            )
        fails = (
            1 - rng.random(conditional_survival.shape) > np.asarray(conditional_survival)
        ) & ~self._waiting[:, who]
        interval = fails.argmax(axis=0)
        time = grid[interval + 1] - np.diff(grid)[interval] * rng.random(len(interval))
        then = eta.reshape(-1, *fails.shape)[:, interval, np.arange(len(who))]
        return np.where(fails.any(axis=0), time, np.inf), _cause(then, rng)


class ByInversion:
    """In continuous time, T solves H(T) = E for a unit exponential E."""

    def __init__(self, forecaster: Forecaster, histories: Histories, end: float) -> None:
        self._groups = [
            (who, _Inverse(forecaster, histories.take(who), end))
            for who in similar_lengths(rows_needed(forecaster.design, histories, end))
        ]

    def __call__(self, who: Subjects, effects: Effects, rng: np.random.Generator) -> Failures:
        time, cause = np.empty(len(who)), np.empty(len(who), dtype=int)
        for members, inverse in self._groups:
            if (chosen := np.isin(who, members)).any():
                places = np.searchsorted(members, who[chosen])
                time[chosen], cause[chosen] = inverse(places, effects[:, chosen], rng)
        return time, cause


class _Inverse:
    """The inverse of H, for subjects who need about equally many rows.

    The quadrature of the likelihood finds the stretch that holds T. Within it, H is the integral
    of the polynomial through the rule's nodes.
    """

    def __init__(self, forecaster: Forecaster, histories: Histories, end: float) -> None:
        design, begin = forecaster.design, hazard_start(forecaster.design, histories)
        edges = stretches(design.hazard, histories, begin, np.full(len(begin), end))
        self._time, self._weight = rows_between(design.hazard, edges, _ORDER)
        self._linear = _linear(forecaster, histories, self._time)

    def __call__(self, who: Subjects, effects: Effects, rng: np.random.Generator) -> Failures:
        eta, each = _take(self._linear, who).given(effects), np.arange(len(who))
        eta = np.minimum(eta, LARGEST_LOG_HAZARD).reshape(-1, len(self._time), len(who))
        terms = self._weight[:, who] * np.exp(eta).sum(axis=0)
        terms, times = (a.reshape(-1, _ORDER, len(who)) for a in (terms, self._time[:, who]))
        total = np.vstack([np.zeros(len(who)), terms.sum(axis=1).cumsum(axis=0)])
        target = rng.standard_exponential(len(who))
        stretch = (total[1:-1] < target).sum(axis=0)

        nodes, weights = legendre.leggauss(_ORDER)
        through = np.linalg.inv(legendre.legvander(nodes, _ORDER - 1))
        cumulative = legendre.legint(through @ (terms[stretch, :, each] / weights).T, lbnd=-1)
        left, x = target - total[stretch, each], np.zeros(len(who))
        for step in 0.5 ** np.arange(1, _HALVINGS):
            x += np.where(legendre.legval(x, cumulative, tensor=False) < left, step, -step)
        time, *then = (
            legendre.legval(x, through @ own[stretch, :, each].T, tensor=False)
            for own in (times, *eta.reshape(-1, *times.shape))
        )
        return np.where(target < total[-1], time, np.inf), _cause(np.array(then), rng)


def _cause(eta: Float[np.ndarray, "causes chosen"], rng: np.random.Generator) -> np.ndarray:
    """Each has the chance exp η_c / Σ exp η, as has the largest of η plus Gumbel noise."""
    return (eta + (rng.gumbel(size=eta.shape) if len(eta) > 1 else 0)).argmax(axis=0)


def _linear(forecaster: Forecaster, histories: Histories, time: np.ndarray | None) -> LinearRows:
    """Each subject's predictor, as a function of their random effects."""
    source, count, parts = forecaster.point, len(histories.ids), []
    for who in np.split(np.arange(count), range(_AT_ONCE, count, _AT_ONCE)):
        cohort = Cohort.of(
            source.design, histories.take(who), None if time is None else time[:, who]
        )
        if (unknown := source.unknown(cohort)) is not None and unknown.any():
            raise DataError(
                "The fit has a coefficient about which its data say nothing, so events cannot be "
                "drawn. Fit again without it, or end any grid while subjects are still at risk."
            )
        parts.append([np.broadcast_to(a, (*a.shape[:-1], len(who))) for a in source.linear(cohort)])
    return LinearRows(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


def _take(linear: LinearRows, who: Subjects) -> LinearRows:
    return LinearRows(*(field[..., who] for field in linear))
