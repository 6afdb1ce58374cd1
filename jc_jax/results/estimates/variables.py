"""A hazard as the user reads it: a function of some named variables, and of time.

A variable is a covariate, or something that is read from a marker's path. Each coefficient but the
baselines multiplies a function of one variable, its owner, and perhaps a function of a second and a
weight that changes with time. Any ratio of hazards is the difference of those products between two
sets of values.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.data.prepare.shape_knots import SHARES, rounded
from jc_jax.data.study import CurveCoding
from jc_jax.design import Design
from jc_jax.design.hazard.covariates import CovariateTerm
from jc_jax.design.hazard.features import Feature
from jc_jax.design.scaling import is_indicator, locate
from jc_jax.design.shapes import FittedShape
from jc_jax.model.association import FORMS, Association


@dataclass(frozen=True)
class Variable:
    """One thing that a hazard depends on. A value of a category is the position of its level."""

    name: str
    """What the tidy table calls it."""
    title: str
    """What printed tables and plots call it."""
    mean: float
    sd: float
    levels: tuple[str, ...] | None = None
    curve: CurveCoding | None = None
    """The spread of its values, if it has a shape."""
    markers: tuple[int, ...] = ()
    reading: Association | None = None
    """For a marker, what is read from its path."""

    @property
    def is_yes_or_no(self) -> bool:
        """Whether it is a covariate of zeros and ones."""
        return not self.markers and is_indicator(self.mean, self.sd)

    @property
    def categories(self) -> np.ndarray | None:
        """All its values, if it has levels or is yes or no."""
        return (
            np.arange(len(self.levels or "01")) * 1.0 if self.levels or self.is_yes_or_no else None
        )

    def quantiles(self, *shares: float) -> np.ndarray:
        """Some rounded quantiles. With no curve they come from its mean and SD, as if normal."""
        if self.curve is None:
            return rounded(
                np.array([NormalDist(self.mean, self.sd).inv_cdf(s) for s in shares]), self.sd
            )
        values, (low, high) = np.interp(shares, SHARES, self.curve.quantiles), self.curve.ends
        return rounded(values, float(np.std(self.curve.quantiles)) or self.sd).clip(low, high)

    def shown(self, value: float) -> str | float:
        """A value as the user writes it."""
        return self.levels[int(value)] if self.levels else float(value)

    def words(self, value: float) -> str:
        """A value as text."""
        return self.levels[int(value)] if self.levels else f"{value:.6g}"


class Factor(NamedTuple):
    """A function of the variable that has some name."""

    variable: str
    function: Callable[[np.ndarray], np.ndarray]


class Regressor(NamedTuple):
    """What one of the user's coefficients multiplies."""

    row: int
    """Where the coefficient stands among those of all the causes."""
    term: Feature | CovariateTerm
    owner: Factor
    modifier: Factor | None = None
    is_curved: bool = False
    """Whether it is one of the functions of a shape, the line included."""


class HazardVariables:
    """The variables and the regressors of one cause's hazard."""

    def __init__(self, design: Design, cause: int) -> None:
        self._design, self.hazard = design, design.hazard.causes[cause]
        self.variables: dict[str, Variable] = {}
        hazard, places = self.hazard, design.hazard.places[cause].tolist()
        of_covariates = zip(places[hazard.baselines.stop :], hazard.covariates, strict=True)
        self.regressors = list(map(self._of_feature, places, hazard.features))
        self.regressors += [self._of_covariate(row, term) for row, term in of_covariates]

    def involving(self, name: str) -> list[Regressor]:
        """The regressors in which a variable has a part."""
        return [r for r in self.regressors if name in (r.owner.variable, _name(r.modifier))]

    def modifiers(self, name: str) -> list[str]:
        """The other variables on which the effect of one depends."""
        names = (n for r in self.involving(name) for n in (r.owner.variable, _name(r.modifier)))
        return [other for other in dict.fromkeys(names) if other and other != name]

    def changes_with_time(self, name: str) -> bool:
        """Whether the effect of a variable depends on the time."""
        return any(r.term.changes_with_time for r in self.involving(name))

    def is_curved(self, name: str) -> bool:
        """Whether the effect of a variable has a shape."""
        return any(r.is_curved and r.owner.variable == name for r in self.involving(name))

    def weights(
        self, name: str, values: Mapping[str, np.ndarray], time: np.ndarray
    ) -> Float[np.ndarray, "points coefficients"]:
        """Evaluate the regressors that involve a variable, at some `values` and times.

        On a grid, a time belongs to the interval that it ends or lies in.
        """
        weights = np.zeros((len(time), len(self._design.hazard.labels)))
        if not self._design.model.is_continuous:
            time = time - 1e-9 * self.hazard.span
        for regressor in self.involving(name):
            column = 1.0 * self.hazard.acts(regressor.term, time)
            for variable, function in filter(None, (regressor.owner, regressor.modifier)):
                column = column * function(values[variable])
            weights[:, regressor.row] = column
        return weights

    def _of_feature(self, row: int, feature: Feature) -> Regressor:
        shape, name = feature.shape, self._add_marker(feature)
        is_curved = shape is not None and len(shape.names) > 1
        owner = Factor(
            name, partial(_function_of, shape, feature.function) if shape and is_curved else _itself
        )
        modifier = None
        if feature.partner is not None:
            plain = Feature(feature.label, Association(), (feature.partner,), 0)
            modifier = Factor(self._add_marker(plain), _itself)
        elif feature.varying is not None:
            modifier = self._of_column(str(feature.association.interaction), feature.varying, True)
        elif feature.column:
            modifier = self._of_column(str(feature.association.interaction), feature.column, False)
        return Regressor(row, feature, owner, modifier, is_curved)

    def _of_covariate(self, row: int, term: CovariateTerm) -> Regressor:
        name, shape = term.covariate.expression, term.shape
        if shape is None:
            return Regressor(row, term, self._of_column(name, term.column, term.is_varying))
        # A shape's further functions have columns of their own, so the variable is its line's.
        self._of_column(name, int(shape.curve.column or 0) + (not term.is_varying), term.is_varying)
        self.variables[name] = replace(self.variables[name], curve=shape.curve)
        owner = Factor(name, partial(_function_of, shape, term.function))
        return Regressor(row, term, owner, is_curved=True)

    def _of_column(self, text: str, column: int, is_varying: bool) -> Factor:
        """Add a covariate to the variables, and return the function for one of its columns."""
        design, levels = self._design, self._design.coding.levels_of(text)
        (first, _), *_ = locate(design.coding.of_kind(is_varying), [text], first=0)
        mean, sd = design.scaling.moments(is_varying)[first]
        title = design.model.covariate_labels.get(text, text)
        self.variables.setdefault(text, Variable(text, title, mean, sd, levels))
        level = 1 + column - (not is_varying) - first
        return Factor(text, _itself if levels is None else partial(np.equal, level))

    def _add_marker(self, feature: Feature) -> str:
        """Add what a feature reads from its markers to the variables, and return its name."""
        association, paths, shape = feature.association, self._design.paths, feature.shape
        reading, marker = association.reading, paths.markers[feature.markers[0]]
        words = "" if reading.label == "value" else f": {reading.label}"
        is_level, chosen = FORMS[reading.form].measures == "level", list(feature.markers)
        mean, sd = paths.marker_centre[chosen].mean() * is_level, paths.marker_scale[chosen].mean()
        sd /= self.hazard.span if FORMS[reading.form].measures == "rate" else 1
        curve = None if shape is None else shape.curve
        if shape is not None and not shape.has_line:
            words, mean, sd, curve = words + shape.names[0], shape.means[0], shape.sds[0], None
        name, title = (
            (association.shared or text) + words for text in (marker.expression, marker.name)
        )
        if curve is not None or name not in self.variables:
            self.variables[name] = Variable(
                name, title, mean, sd, None, curve, feature.markers, reading
            )
        return name


def _name(factor: Factor | None) -> str | None:
    return None if factor is None else factor.variable


def _itself(values: np.ndarray) -> np.ndarray:
    return values


def _function_of(shape: FittedShape, function: int, values: np.ndarray) -> np.ndarray:
    return shape.values(values, shape.user)[function]
