"""The centres and spreads that define the standard scale."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from jc_jax.data.study import Covariate, Histories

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

    @classmethod
    def of(cls, histories: Histories) -> "Scaling":
        """Take the means and the standard deviations of the data that are fitted."""
        return cls(
            _moments(marker.value for marker in histories.measurements),
            _moments(histories.covariates),
            _varying_moments(histories),
            _moments(column for marker in histories.measurements for column in marker.columns),
        )

    def columns(self, histories: Histories) -> np.ndarray:
        """Return each subject's columns: a one, and then the standardised covariates."""
        ones = np.ones((1, len(histories.ids)))
        return np.concatenate([ones, _standardise(histories.covariates, self.covariates)])

    def varying(self, values: np.ndarray) -> np.ndarray:
        """Standardise time-varying covariates. A missing value, which no row needs, becomes 0."""
        return np.nan_to_num(_standardise(values, self.time_varying))

    @property
    def user_columns(self) -> np.ndarray:
        """The matrix that turns standard columns back into the user's."""
        matrix = np.diag([1.0, *(spread for _, spread in self.covariates)])
        matrix[1:, 0] = [centre for centre, _ in self.covariates]
        return matrix


def locate(
    covariates: Sequence[Covariate], expressions: Iterable[str], first: int = 1
) -> list[tuple[int, str]]:
    """Return the position and the name of each column that some `expressions` have.

    The columns of all the `covariates` are counted from `first`. By default, that leaves position 0
    to the constant.
    """
    columns = {}
    for covariate in covariates:
        columns[covariate.expression] = list(enumerate(covariate.terms, first))
        first += len(covariate.terms)
    return [column for expression in expressions for column in columns[expression]]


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
