"""The centres and spreads that define the standard scale."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jc_jax.data.study import CodedCovariate, Coding, Histories
from jc_jax.design.shapes import FittedShape
from jc_jax.model.covariate import Covariate, expressions

Pairs = tuple[tuple[float, float], ...]
"""The mean and the standard deviation of each of some variables."""


@dataclass(frozen=True)
class Scaling:
    """The mean and standard deviation of each marker and of each covariate's columns."""

    markers: Pairs
    covariates: Pairs = ()
    time_varying: Pairs = ()
    visit_covariates: Pairs = ()
    """The visit covariates of the first marker, then those of the second, and so on."""
    curves: tuple[FittedShape, ...] = ()
    """The shapes of the curved covariates. Each of their functions but the line is a further
    standard column, after those of the tables. They follow from the coding, and are not saved."""

    @classmethod
    def of(cls, histories: Histories) -> "Scaling":
        """Take the means and the standard deviations of the data that are fitted."""
        return cls(
            _moments(marker.value for marker in histories.measurements),
            _moments(histories.covariates),
            _varying_moments(histories),
            _moments(column for marker in histories.measurements for column in marker.columns),
        )

    def with_curves(self, coding: Coding) -> "Scaling":
        """Add the shapes of a study's curved covariates."""
        curves = (FittedShape(curve) for curve in coding.curves if curve.column is not None)
        return replace(self, curves=tuple(curves))

    def columns(self, histories: Histories) -> np.ndarray:
        """Return each subject's columns: a one, and then the standardised covariates."""
        ones, values = np.ones((1, len(histories.ids))), histories.covariates
        standard = _standardise(values, self.covariates)
        return np.concatenate([ones, standard, *self._curved(values, is_varying=False)])

    def varying(self, values: np.ndarray) -> np.ndarray:
        """Standardise time-varying covariates. A missing value, which no row needs, becomes 0."""
        standard, curved = _standardise(values, self.time_varying), self._curved(values, True)
        return np.nan_to_num(np.concatenate([standard, *curved]) if curved else standard)

    def _curved(self, values: np.ndarray, is_varying: bool) -> list[np.ndarray]:
        shapes = self._shapes(is_varying)
        return [shape.values(values[shape.curve.column], shape.standard[1:]) for shape in shapes]

    def _shapes(self, is_varying: bool) -> list[FittedShape]:
        return [shape for shape in self.curves if shape.curve.is_varying == is_varying]

    def moments(self, is_varying: bool) -> Pairs:
        """The mean and the SD behind each standard column, of one kind of covariate.

        For a further column of a shape they are those of its g, which `design.shapes` defines.
        """
        shapes = self._shapes(is_varying)
        curved = (pair for s in shapes for pair in zip(s.means[1:], s.sds[1:], strict=True))
        return *(self.time_varying if is_varying else self.covariates), *curved

    @property
    def user_columns(self) -> np.ndarray:
        """The matrix that turns standard columns back into the user's."""
        moments, first = self.moments(is_varying=False), 1 + len(self.covariates)
        matrix = np.diag([1.0, *(spread for _, spread in moments)])
        matrix[1:, 0] = [centre for centre, _ in moments]
        for shape in self._shapes(is_varying=False):
            rows = np.r_[
                1 + (shape.curve.column or 0), first : (first := first + len(shape.sds) - 1)
            ]
            matrix[rows] = np.tril(np.linalg.inv(shape.mixing)) @ matrix[rows]
        return matrix


def is_indicator(mean: float, sd: float) -> bool:
    """Whether a column is of zeros and ones, as its variance of p(1 − p) shows."""
    return bool(np.isclose(sd**2, mean * (1 - mean)))


def locate(
    covariates: Sequence[CodedCovariate], wanted: Iterable[str | Covariate], first: int = 1
) -> list[tuple[int, str]]:
    """Return the position and the name of each column of the tables that some covariates have.

    The columns of all the `covariates` are counted from `first`. By default, that leaves position 0
    to the constant.
    """
    columns = {}
    for covariate in covariates:
        columns[covariate.expression] = list(enumerate(covariate.terms, first))
        first += len(covariate.terms)
    return [column for expression in expressions(wanted) for column in columns[expression]]


def covariate_columns(
    coding: Coding, covariate: Covariate, is_varying: bool = False
) -> list[tuple[int, str]]:
    """Return the position and the name of each standard column of a covariate, with its shape."""
    coded, first = coding.of_kind(is_varying), 0 if is_varying else 1
    columns = locate(coded, [covariate], first)
    if not covariate.is_curved:
        return columns
    first += sum(len(other.terms) for other in coded)
    for curve in coding.curves:
        if curve.column is not None and curve.is_varying == is_varying:
            names = FittedShape(curve).names[1:]
            if curve.name == covariate.curve_name:
                columns += enumerate((covariate.expression + name for name in names), first)
            first += len(names)
    return columns


def _moments(variables: Iterable[np.ndarray]) -> Pairs:
    """Return each variable's mean and SD. A constant gets the SD 1, so that it can divide."""
    return tuple((float(np.nanmean(x)), float(np.nanstd(x)) or 1.0) for x in variables)


def _varying_moments(histories: Histories) -> Pairs:
    """Return the mean and the SD of each time-varying covariate.

    In continuous time every subject counts for the same number of periods, so the last value of a
    subject who has few changes counts several times.
    """
    if histories.changes is None or histories.periods == 1:
        return _moments(histories.time_varying)
    subject, columns = histories.varying_values()
    last = len(subject) - 1 - np.unique(subject[::-1], return_index=True)[1]
    weights = np.ones(len(subject))
    weights[last] += histories.periods - np.bincount(subject)
    means = np.average(columns, axis=1, weights=weights)
    sds = np.sqrt(np.average((columns - means[:, None]) ** 2, axis=1, weights=weights))
    return tuple((float(mean), float(sd) or 1.0) for mean, sd in zip(means, sds, strict=True))


def _standardise(values: np.ndarray, pairs: Pairs) -> np.ndarray:
    centre, spread = np.reshape(pairs, (len(pairs), 2)).T
    return ((values.T - centre) / spread).T
