"""The parameters of the measurements besides σ: where they stand in ψ, and the user's scale.

ψ holds the event's own parameters, each marker's visit covariates, each family's own parameters,
and the correlations of the errors.
"""

from itertools import combinations, pairwise

import numpy as np

from jc_jax.data.prepare.readings import level_scores
from jc_jax.data.study import Coding, Histories, Measurements
from jc_jax.design.markers.paths import PathDesign
from jc_jax.design.parameters import Label
from jc_jax.model.description import Description
from jc_jax.runtime.arrays import Array, Float, namespace
from jc_jax.terms.base import Term
from jc_jax.terms.markers import MarkerTerm, Measuring


class MeasurementDesign:
    """See the module.

    Attributes
    ----------
    labels : list of Label
        The rows of the tidy table, along ψ.
    measuring : Measuring
    unit : array [own]
        The user's value of a coefficient that is one on the standard scale.
    """

    def __init__(self, model: Description, coding: Coding, paths: PathDesign, term: Term) -> None:
        self._coding, self._paths, self._event = coding, paths, term.parameters
        self.labels = [Label("event_parameter", own.name) for own in term.parameters]
        markers = list(enumerate(model.markers)) * paths.are_modelled
        shifts = [
            self._add(
                "visit_covariate", [f"{m.expression}: {t}" for t in coding.of_marker(p).terms]
            )
            for p, m in markers
        ]
        own = [self._add(m.distribution.parameter, self._own_terms(p)) for p, m in markers]
        names = [model.markers[p].expression for p in model.correlated * paths.are_modelled]
        self.measuring = Measuring(
            tuple(MarkerTerm(m.distribution, own[p], shifts[p]) for p, m in markers),
            model.correlated * paths.are_modelled,
            self._add("error_correlation", list(map(" ~ ".join, combinations(names, 2)))),
        )
        self.unit = np.ones(len(self.labels))
        for p, place in enumerate(shifts):
            self.unit[place] = paths.marker_scale[p] / paths.visit_scale[p]

    def _add(self, parameter: str | None, terms: list[str]) -> range:
        self.labels += [Label(str(parameter), term) for term in terms]
        return range(len(self.labels) - len(terms), len(self.labels))

    def _own_terms(self, p: int) -> list[str]:
        marker, levels = self._paths.markers[p], self._coding.of_marker(p).levels
        if levels is None:
            return [marker.expression] * (marker.distribution.parameter is not None)
        return [f"{marker.expression}: {low} | {high}" for low, high in pairwise(levels[1:])]

    def scores(self, p: int) -> np.ndarray:
        """The number that stands for each of a marker's levels, if it has any."""
        levels = self._coding.of_marker(p).levels
        return np.zeros(0) if levels is None else level_scores(self._paths.markers[p], levels)

    def outcomes(self, p: int, series: Measurements) -> np.ndarray:
        """The measurements as their family takes them: a level by its position."""
        scores = self.scores(p)
        return np.searchsorted(scores, series.value) * 1.0 if scores.size else series.value

    def start(self, histories: Histories) -> Float[np.ndarray, " own"]:
        """Where a search for ψ starts."""
        psi = np.zeros(len(self.labels))
        psi[: len(self._event)] = [parameter.start for parameter in self._event]
        for p, term in enumerate(self.measuring.markers):
            if term.own:
                outcomes = self.outcomes(p, histories.measurements[p])
                psi[term.own] = term.family.to_free(term.family.start(outcomes))
        return psi

    def to_user(self, psi: Float[np.ndarray, "... own"]) -> Float[np.ndarray, "... own"]:
        """The values of the rows."""
        values, measuring = (psi * self.unit).T, self.measuring
        for term in measuring.markers:
            values[term.own] = term.family.from_free(values[term.own])
        if size := len(measuring.correlated):
            matrix = error_correlation(values[measuring.correlations], size)
            values[measuring.correlations] = matrix[np.triu_indices(size, 1)]
        return values.T

    def to_standard(self, values: Float[np.ndarray, "... own"]) -> Float[np.ndarray, "... own"]:
        """Undo `to_user`."""
        psi, measuring = (values / self.unit).T, self.measuring
        for term in measuring.markers:
            psi[term.own] = term.family.to_free(psi[term.own])
        if size := len(measuring.correlated):
            first, second = np.triu_indices(size, 1)
            matrix = np.tile(np.eye(size) * (1 + 1e-12), (*values.shape[:-1], 1, 1))
            matrix[..., second, first] = np.nan_to_num(values[..., measuring.correlations])
            factor = np.linalg.cholesky(matrix)
            psi[measuring.correlations] = (
                factor[..., second, first] / factor[..., second, second]
            ).T
        return psi.T


def error_correlation(free: Float[Array, "pairs ..."], size: int) -> Float[Array, "size size ..."]:
    """LL' scaled to a unit diagonal, for a unit lower triangular L of the free numbers."""
    xp, place = namespace(free), np.zeros((size, size), dtype=int)
    first, second = np.triu_indices(size, 1)
    place[second, first] = 2 + np.arange(len(first))
    one = xp.ones_like(free[:1])
    rows = xp.concatenate([0 * one, one, free])[place + np.eye(size, dtype=int)]
    rows = rows / xp.sqrt((rows**2).sum(axis=1, keepdims=True))
    return (rows[:, None] * rows).sum(axis=2)
