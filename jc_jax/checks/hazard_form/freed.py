"""What one effect would be if it were set free: over time, along its values, or across a covariate.

The hazard is given a few more functions of time or of the value, and their coefficients come from
one step of Newton's method. That is the step whose length the score test measures.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jc_jax.checks.hazard_form import MOST_MARKERS, hazard_terms
from jc_jax.checks.hazard_form.scores import Column, ScoreTests
from jc_jax.checks.hazard_form.terms import Effect, HazardTerms
from jc_jax.checks.sample import has_diverged, is_finite
from jc_jax.data.intervals import tolerance
from jc_jax.data.study import Study
from jc_jax.design.hazard.covariates import CovariateTerm
from jc_jax.design.hazard.features import Feature
from jc_jax.design.parameters import Label
from jc_jax.design.shapes import MEASURED
from jc_jax.errors import DataError
from jc_jax.guards.text import listing, quote
from jc_jax.methods.record import Record
from jc_jax.model.curves import Spline
from jc_jax.model.trend import NaturalSpline

TIME, VALUE = "time", "value"
_POINTS = 200
_LEAST_RATIO = 0.1
_EVENTS_OF_A_GROUP, _MOST_GROUPS = 25, 10

Functions = Callable[[np.ndarray], np.ndarray]
"""Some functions, which a result has on its last axis."""


class FreedSeries(NamedTuple):
    """One coefficient of an effect. A curve or some points are arrays of x, estimate and error."""

    name: str
    assumed: np.ndarray
    """The x and the y of the line that the fit has."""
    curve: np.ndarray | None = None
    points: np.ndarray | None = None


class Freed(NamedTuple):
    """All that a plot shows of one effect."""

    name: str
    cause: str
    is_whole: bool
    """Whether the effect has one coefficient, to which the departures have been added."""
    series: list[FreedSeries]
    rug: np.ndarray
    ticks: tuple[str, ...] = ()


def freed_effect(
    record: Record, study: Study, term: str | None, against: str, cause: int | None
) -> Freed:
    """Set one effect free `against` time, its own value, or a covariate."""
    design, parameters = record.design, record.estimate.parameters
    if not is_finite(parameters) or has_diverged(design, parameters):
        raise DataError("A coefficient of this fit has no finite value. Simplify the model first.")
    term = term and str(term).removesuffix(MEASURED)
    at, markers = design.to_standard(parameters), design.model.markers
    among = [p for p, marker in enumerate(markers) if str(term).startswith(marker.expression)]
    among += [p for p in range(min(len(markers), MOST_MARKERS)) if p not in among]
    hazards = [t for t in hazard_terms(design, study, at, among) if cause in (None, t.rows.cause)]
    effects = [
        (terms, effect) for terms in hazards for effect in (*terms.markers, *terms.covariates)
    ]
    if not (named := [pair for pair in effects if term in (None, pair[1].name)]):
        names = dict.fromkeys(effect.name for _, effect in effects)
        raise DataError(f"The hazard has no term {quote(term)}. It has {listing(names, 12)}.")
    terms, effect = named[0]
    coefficients = parameters.hazard[design.hazard.places[terms.rows.cause]]
    by_label = dict(zip(terms.rows.hazard.labels, coefficients.tolist(), strict=True))
    is_whole = len(effect.terms) == len(effect.lines) and all(map(_is_plain, effect.terms))
    fitted = [by_label[t.label] * is_whole for t in effect.terms[: len(effect.lines)]]
    free = _FreeEffect(terms, effect, fitted, is_whole)
    if against in (TIME, VALUE):
        return free.over_time() if against == TIME else free.along_its_values()
    modifiers = {covariate.name: covariate for covariate in terms.covariates if effect.reading}
    if against not in modifiers:
        raise DataError(
            f"{quote(effect.name)} cannot be drawn against {quote(against)}. "
            f"Use {listing([TIME, VALUE, *modifiers], 12)}."
        )
    return free.across(modifiers[against])


def _is_plain(term: Feature | CovariateTerm) -> bool:
    return (
        term.is_line
        and not term.changes_with_time
        and not (isinstance(term, Feature) and term.column)
    )


class _FreeEffect(NamedTuple):
    """An effect in one cause's hazard, with its `fitted` coefficient for each of its lines."""

    terms: HazardTerms
    effect: Effect
    fitted: list[float]
    is_whole: bool

    def over_time(self) -> Freed:
        """Give each line a spline of time, and a coefficient for each group of the events."""
        rows = self.terms.rows
        time, events, grid = rows.time, self.terms.event_times, rows.hazard.grid
        if not self.terms.design.model.is_continuous:  # An interval stands at its middle.
            middles, inside = (grid[:-1] + grid[1:]) / 2, events - tolerance(grid)
            time, events = (middles[rows.hazard.interval_of(t)] for t in (time, inside))
        x = np.linspace(events.min(), events.max(), _POINTS)
        groups = int(np.clip(len(events) // _EVENTS_OF_A_GROUP, 2, _MOST_GROUPS))
        knots = np.unique(np.quantile(events, np.linspace(0, 1, 4 if groups > 3 else 3)))
        if len(knots) < 2:
            raise DataError("All the events are at one time, so no effect can change with it.")
        spline, (cuts, centres) = Spline(knots[1:-1].tolist()), _groups(events, groups)
        series = []
        for k, name in enumerate(self._names):
            curve = self._modified(k, time, lambda t: spline.basis(t, (knots[0], knots[-1])), x)
            points = self._modified(k, time, _indicators(cuts), centres)
            series.append(
                FreedSeries(name, np.array([x[[0, -1]], [self.fitted[k]] * 2]), curve, points)
            )
        return self._freed(series, events)

    def across(self, covariate: Effect) -> Freed:
        """Give a marker a coefficient in each level of a covariate, or in each quarter of it."""
        terms, first = self.terms, covariate.terms[0]
        assert not isinstance(first, Feature)
        levels = terms.design.coding.levels_of(covariate.name)
        columns = [
            terms.covariate(first.column + k, first.is_varying) for k in range(len(covariate.lines))
        ]
        values = sum(k * column for k, column in enumerate(columns, 1)) + 0 * terms.rows.time
        seen = values[terms.rows.information > 0]
        x = np.unique(seen.round(9))
        cuts, x = (
            ((x[:-1] + x[1:]) / 2, x) if levels or len(x) <= _MOST_GROUPS else _groups(seen, 4)
        )
        points = self._modified(0, values, _indicators(cuts), x)
        assumed = np.array([x[[0, -1]], [self.fitted[0]] * 2])
        ticks = levels or tuple("01" * np.array_equal(x, [0, 1]))
        return self._freed([FreedSeries("", assumed, None, points)], values[0], ticks)

    def along_its_values(self) -> Freed:
        """Give the effect a natural spline, and compare each value with the median."""
        terms, effect = self.terms, self.effect
        is_seen = terms.rows.information > 0
        values = (effect.mean + effect.sd * effect.lines[0].mean)[is_seen]
        shares = [0.01, 0.05, 0.35, 0.5, 0.65, 0.95, 0.99]
        low, *knots, high = np.quantile(
            values, shares, weights=terms.rows.information[is_seen], method="inverted_cdf"
        )
        median, inner = knots.pop(2), np.unique(knots)
        if len(effect.lines) > 1 or len(inner) < 3:
            raise DataError(
                f"{quote(effect.name)} has too few distinct values to have a shape. "
                "Use against='time'."
            )
        spline, span = NaturalSpline(inner[1:-1].tolist()), (inner[0], inner[-1])
        x = np.linspace(min(low, np.quantile(values, 0.01)), high, _POINTS)
        added = [
            terms.function_of(effect, partial(_term_of, spline, span, k))
            for k in range(1, len(spline.terms))
        ]
        line = self.fitted[0] * (x - median)
        step, covariance = self._step(added, [], [term.label for term in effect.terms])
        means = [terms.rows.moments(column.mean)[0] for column in added]
        functions = spline.basis(np.append(x, median), span)[:, 1:] - means
        # The step estimates observed over expected events, less one. Its logarithm is the effect.
        ratio = (1 + functions @ step).clip(_LEAST_RATIO)
        slopes = functions / ratio[:, None]
        slopes, departure = slopes[:-1] - slopes[-1], np.log(ratio[:-1] / ratio[-1])
        curve = np.array([x, line + departure, _errors(slopes, covariance)])
        return self._freed(
            [FreedSeries("", np.array([x, line]), curve)], values[:: 1 + len(values) // 1000]
        )

    @property
    def _names(self) -> list[str]:
        return [term.label.term for term in self.effect.terms[: len(self.effect.lines)]]

    def _modified(
        self, k: int, values: np.ndarray, functions: Functions, x: np.ndarray
    ) -> np.ndarray:
        """Let line k's coefficient be any sum of some functions of `values`, and give it at `x`."""
        first, one = self.effect.terms[0], self.terms.rows.one
        line, sd = self.effect.lines[k], self.effect.sd
        if not isinstance(first, Feature):
            _, sd = self.terms.rows.moments(
                self.terms.covariate(first.column + k, first.is_varying)
            )
        weights = np.moveaxis(functions(values), -1, 0)
        added = [line.times(weight * sd) for weight in weights]
        terms = self.effect.terms
        replaced = [
            t.label
            for t in terms
            if t.is_line and (len(self.effect.lines) == 1 or t.column == first.column + k)
        ]
        step, covariance = self._step(added, [one.times(weight) for weight in weights], replaced)
        return np.array(
            [x, self.fitted[k] + functions(x) @ step, _errors(functions(x), covariance)]
        )

    def _step(
        self, added: list[Column], besides: list[Column], replaced: list[Label]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take Newton's step in some `added` columns, which stand in for the `replaced` terms."""
        fitted = [*self.terms.fitted(replaced), *besides]
        step = ScoreTests(self.terms.rows, fitted, added, replaced).test(range(len(added)))
        if step is None:
            raise DataError(f"The data say nothing of a change in {quote(self.effect.name)}.")
        return step.estimate, step.covariance

    def _freed(
        self, series: list[FreedSeries], rug: np.ndarray, ticks: tuple[str, ...] = ()
    ) -> Freed:
        return Freed(
            self.effect.name, self.terms.rows.hazard.cause, self.is_whole, series, rug, ticks
        )


def _errors(functions: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The standard error of each row of `functions` times some coefficients."""
    return np.sqrt(np.vecdot(functions @ covariance, functions))


def _groups(values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Cut some values into about equal groups. Return each one's upper end, and its median."""
    cuts = np.unique(np.quantile(values, np.arange(1, count) / count, method="lower"))
    cuts = cuts[cuts < values.max()]
    group = np.searchsorted(cuts, values)
    return cuts, np.array([np.median(values[group == k]) for k in range(len(cuts) + 1)])


def _indicators(cuts: np.ndarray) -> Functions:
    return lambda values: np.eye(len(cuts) + 1)[np.searchsorted(cuts, values)]


def _term_of(spline: NaturalSpline, span: tuple[float, float], k: int, x: np.ndarray) -> np.ndarray:
    return spline.basis(x, span)[..., k]
