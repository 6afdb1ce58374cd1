"""The markers and the covariates of one cause's hazard, as columns that a score test can add to."""

from collections.abc import Callable, Collection
from functools import cache, cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from jc_jax.checks.hazard_form.posterior import Reading
from jc_jax.checks.hazard_form.scores import CauseRows, Column
from jc_jax.design.hazard.covariates import CovariateTerm
from jc_jax.design.hazard.features import Feature
from jc_jax.design.parameters import Label
from jc_jax.model.association import Association
from jc_jax.terms.base import Rows

_SHARES = np.linspace(0, 1, 21)
"""The shares of the events at which the rank of a time is exact. It is straight between them."""
_FOLLOWED = 0.1
"""A baseline that misses less than this share of a trend is given no other. What is left of the
trend would be mostly the error of the rule over time."""


class Effect(NamedTuple):
    """One marker's form, or one covariate, in the hazard of one cause."""

    name: str
    terms: list[Feature] | list[CovariateTerm]
    """The coefficients that it has."""
    lines: list[Column]
    """Its value less `mean` and over `sd`. A category has such a column for each level but one."""
    mean: float
    sd: float
    reading: Reading | None = None
    """For a marker, its values in the user's units."""

    @property
    def changes_with_time(self) -> bool:
        """Whether the model lets it change with time already."""
        return any(term.changes_with_time for term in self.terms)


class HazardTerms:
    """The effects in one cause's hazard. Only the markers `among` some are taken."""

    def __init__(self, rows: CauseRows, among: Collection[int]) -> None:
        self.rows, self.design = rows, rows.posterior.design
        # Several coefficients read the same form of a marker, or the functions of the same shape.
        self._read = read = cache(partial(rows.posterior.read, rows.cause))
        self._line = cache(lambda markers, form: rows.column(read(markers, form).at_nodes))
        self._functions = lru_cache(1)(
            lambda shape, *what: shape.values(read(*what).at_nodes, shape.mixing @ shape.user)
        )
        self._features = [f for f in rows.hazard.features if f.markers[0] in among]

    @cached_property
    def markers(self) -> list[Effect]:
        """An effect for each form of each marker, or of each mean of markers."""
        groups: dict[tuple, list[Feature]] = {}
        for feature in self._features:
            groups.setdefault((feature.markers, feature.association.reading), []).append(feature)
        effects = []
        for (markers, form), features in groups.items():
            reading = self._read(markers, form)
            column = self._line(markers, form)
            mean, sd = self.rows.moments(column.mean)
            line = Column(column.mean - mean, column.score - mean * self.rows.one.score).times(
                1 / sd
            )
            name = (
                features[0].association.shared or self.design.model.markers[markers[0]].expression
            )
            name += "" if form == Association() else f": {form.label}"
            effects.append(Effect(name, features, [line], mean, sd, reading))
        return effects

    @cached_property
    def covariates(self) -> list[Effect]:
        """An effect for each covariate."""
        groups: dict[str, list[CovariateTerm]] = {}
        for term in self.rows.hazard.covariates:
            groups.setdefault(term.covariate.expression, []).append(term)
        effects = []
        for name, terms in groups.items():
            columns = dict.fromkeys(term.column for term in terms if term.is_line)
            values = [self.covariate(column, terms[0].is_varying) for column in columns]
            moments = [self.rows.moments(column) for column in values]
            lines = [
                self.rows.one.times((x - mean) / sd)
                for x, (mean, sd) in zip(values, moments, strict=True)
            ]
            effects.append(Effect(name, terms, lines, *moments[0]))
        return effects

    def covariate(self, column: int, is_varying: bool) -> np.ndarray:
        """The values of one of the tables' columns of covariates, in the user's units."""
        cohort, design = self.rows.posterior.sample.cohort, self.design
        if not is_varying:
            return design.scaling.user_columns[column] @ cohort.columns
        carried, (centre, spread) = (
            0 if design.models_markers else len(design.hazard.features),
            design.scaling.time_varying[column],
        )
        return centre + spread * cohort.varying[carried + column, self.rows.rows]

    @cached_property
    def rank_of_time(self) -> Rows:
        """Each row's time as its rank among the events, from −1 for the first to 1 for the last.

        A few late events then weigh no more than others, as with the default of R's `cox.zph`.
        """
        time, grid, events = self.rows.time, self.rows.hazard.grid, self.event_times
        if not self.design.model.is_continuous:
            by_interval = np.searchsorted(events, grid, "right")
            rank = ((by_interval[:-1] + by_interval[1:]) / 2)[self.rows.hazard.interval_of(time)]
            return 2 * rank / len(events) - 1
        return np.interp(time, np.quantile(events, _SHARES), 2 * _SHARES - 1)

    @cached_property
    def event_times(self) -> np.ndarray:
        """The times of this cause's events in the sample, in order."""
        study = self.rows.posterior.study
        return np.sort(study.event_time[study.of_cause(self.rows.cause).is_case])

    def function_of(self, effect: Effect, function: Callable[[np.ndarray], np.ndarray]) -> Column:
        """The column of a function of an effect's value, in the user's units.

        What the nodes leave unknown of a marker is averaged over one SD on either side, which is
        exact for a cubic.
        """
        if effect.reading is None:
            return self.rows.one.times(function(effect.mean + effect.sd * effect.lines[0].mean))
        values, left = effect.reading
        if np.max(left) < (1e-3 * effect.sd) ** 2:
            return self.rows.column(function(values))
        sd = np.sqrt(left)
        return self.rows.column((function(values - sd) + function(values + sd)) / 2)

    def square(self, effect: Effect) -> Column:
        """The column of the square of an effect's standardised value."""
        if effect.reading is None:
            return effect.lines[0].times(effect.lines[0].mean)
        values, left = effect.reading
        (mean, score), one = self.rows.column((values - effect.mean) ** 2), self.rows.one
        return Column(mean + left, score + left * one.score).times(effect.sd**-2)

    def fitted(self, without: Collection[Label] = ()) -> list[Column]:
        """The columns of the associations, and of a trend in the baseline that it may lack.

        A marker's mean moves with time, so a wrong baseline could pass for a change of its effect.
        """
        kept = (feature for feature in self._features if feature.label not in without)
        columns = [*map(self._of_feature, kept)]
        if self.design.model.is_continuous:
            times = np.quantile(self.event_times, _SHARES)
            if self.rows.hazard.share_unfollowed(_SHARES[:, None], times) < _FOLLOWED:
                return columns
        return [*columns, self.rows.one.times(self.rank_of_time)]

    def _of_feature(self, feature: Feature) -> Column:
        form, weight = feature.association.reading, self.rows.hazard.acts(feature, self.rows.time)
        weight = weight * self.covariate(feature.column, False)
        if feature.varying is not None:
            weight = weight * self.covariate(feature.varying, True)
        if feature.is_line or feature.shape is None:
            return self._line(feature.markers, form).times(weight)
        values = self._functions(feature.shape, feature.markers, form)[feature.function]
        if feature.partner is not None:
            values = values * self._read((feature.partner,), Association()).at_nodes
        return self.rows.column(values).times(weight)
