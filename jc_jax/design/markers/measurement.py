"""How each marker is measured: its family's parameters, its visit covariates, and its errors."""

from functools import partial
from itertools import combinations, pairwise

import numpy as np

from jc_jax.data.prepare.readings import level_scores
from jc_jax.data.study import Coding, Histories, Measurements
from jc_jax.design.blocks import ParameterBlocks
from jc_jax.design.markers.paths import PathDesign
from jc_jax.model.description import Description
from jc_jax.terms import NormalErrors
from jc_jax.terms.base import MarkerPath
from jc_jax.terms.markers import MeasurementTerm
from jc_jax.terms.parameters import EFFECT_SCALE, Correlations, DefaultPrior, ParameterBlock


class MeasurementDesign:
    """The measurements' blocks of parameters, which it appends to `psi`, and their terms.

    Attributes
    ----------
    terms : tuple of MeasurementTerm
        The term that each marker has if some of its measurements have no closed form. It is empty
        for a method that has no model of the markers.
    errors : NormalErrors
        Where ψ enters the Gaussian part of the likelihood.
    """

    def __init__(
        self, model: Description, coding: Coding, paths: PathDesign, psi: ParameterBlocks
    ) -> None:
        self._coding, self._paths = coding, paths
        markers = range(len(model.markers)) if paths.are_modelled else ()
        correlated = model.correlated if paths.are_modelled else ()
        shift_places = [psi.add(self._visit_covariates(p)) for p in markers]
        family_places = [psi.add(self._family_parameters(p)) for p in markers]
        correlation_places = psi.add(self._correlations(correlated))
        self.errors = NormalErrors(tuple(shift_places), correlated, correlation_places)
        self.terms = tuple(
            MeasurementTerm(
                MarkerPath(p, int(paths.present[p].sum())),
                model.markers[p].distribution,
                family_places[p],
                shift_places[p],
            )
            for p in markers
        )

    def scores(self, p: int) -> np.ndarray:
        """Return the number that stands for each of marker p's levels, if it has any."""
        levels = self._coding.of_marker(p).levels
        return np.zeros(0) if levels is None else level_scores(self._paths.markers[p], levels)

    def outcomes(self, p: int, series: Measurements) -> np.ndarray:
        """Return marker p's measurements as its family takes them: a level by its position."""
        scores = self.scores(p)
        return np.searchsorted(scores, series.value) * 1.0 if scores.size else series.value

    def _visit_covariates(self, p: int) -> ParameterBlock:
        paths, columns = self._paths, self._coding.of_marker(p).terms
        return ParameterBlock(
            "visit_covariate",
            [f"{paths.markers[p].expression}: {column}" for column in columns],
            DefaultPrior("Normal", (0.0, EFFECT_SCALE)),
            unit=paths.marker_scale[p] / paths.visit_scale[p],
        )

    def _family_parameters(self, p: int) -> ParameterBlock:
        """A family with levels has a threshold between each two, of which the first is zero."""
        marker, levels = self._paths.markers[p], self._coding.of_marker(p).levels
        family = marker.distribution
        if levels is None:
            labels = [marker.expression] if family.parameter else []
        else:
            labels = [f"{marker.expression}: {low} | {high}" for low, high in pairwise(levels[1:])]
        prior, start = DefaultPrior(*family.prior, low=0.0), partial(self._family_start, p)
        return ParameterBlock(family.parameter or "", labels, prior, family, start)

    def _family_start(self, p: int, histories: Histories) -> np.ndarray:
        family = self._paths.markers[p].distribution
        return family.to_free(family.start(self.outcomes(p, histories.measurements[p])))

    def _correlations(self, correlated: tuple[int, ...]) -> ParameterBlock:
        """The prior is of the free numbers that stand behind the correlations."""
        names = [self._paths.markers[p].expression for p in correlated]
        return ParameterBlock(
            "error_correlation",
            [" ~ ".join(pair) for pair in combinations(names, 2)],
            DefaultPrior("Normal", (0.0, 1.0)),
            Correlations(len(names)),
        )
