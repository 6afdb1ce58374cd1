"""Zeros that round a model's sizes up, so that models which differ a little share compiled code.

A further covariate adds a column and a coefficient. A further knot adds a coefficient, a function
of time and some rows. Spare columns and coefficients cost nothing. Spare rows are integrated like
any others, so they are kept for small studies, where compiling takes far longer than fitting.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.predictor import Predictor
from jc_jax.likelihood.constraints import MeanPaths
from jc_jax.likelihood.coordinates import FreeBlock, Layout
from jc_jax.likelihood.joint import Evaluation
from jc_jax.terms.event import Outcomes

_COLUMNS, _COEFFICIENTS, _MEANS, _FREE, _FUNCTIONS, _ROWS = 8, 32, 16, 64, 4, 16
"""Each of those sizes is rounded up to a multiple of its number here."""


class Padding(NamedTuple):
    """The spare columns, coefficients, functions of time and rows. The default has none."""

    columns: int = 0
    coefficients: int = 0
    functions: int = 0
    rows: int = 0
    """The spare rows come before the others."""
    pads_parameters: bool = False
    """Whether the free vector and its layout are padded. That needs Σ as a whole matrix."""

    @classmethod
    def of(cls, cohort: Cohort, predictor: Predictor, in_time: bool) -> "Padding":
        """Round the sizes up. `in_time` adds functions and rows, and needs a single cause."""
        spare = cls(-len(cohort.columns) % _COLUMNS, -len(predictor.level) % _COEFFICIENTS)
        if in_time and isinstance(cohort.basis, np.ndarray):
            rows, functions = cohort.basis.shape[:2]
            spare = spare._replace(functions=-functions % _FUNCTIONS, rows=-(rows - 1) % _ROWS)
        return spare._replace(pads_parameters=True)

    def cohort(self, cohort: Cohort) -> Cohort:
        """Pad a cohort, before it is cut into blocks."""
        basis = None if cohort.basis is None else _pad(cohort.basis, -self.rows, self.functions)
        columns, varying = _pad(cohort.columns, self.columns), _pad(cohort.varying, 0, -self.rows)
        paths = tuple(_pad(path_basis, -self.rows) for path_basis in cohort.path_bases)
        return cohort._replace(columns=columns, varying=varying, basis=basis, path_bases=paths)

    def outcomes(self, outcomes: Outcomes) -> Outcomes:
        """Pad the outcomes. A row with no exposure and no event adds nothing to the likelihood."""
        return jax.tree.map(lambda rows: _pad(rows, -self.rows), outcomes)

    def predictor(self, predictor: Predictor) -> Predictor:
        """Pad the predictor, so that a spare coefficient multiplies nothing."""
        columns, coefficients, functions = self.columns, self.coefficients, self.functions
        loading, nonlinear = predictor.mean_loading, predictor.nonlinear
        return predictor._replace(
            level=_pad(predictor.level, coefficients, functions, columns),
            varying=_pad(predictor.varying, coefficients),
            mean_loading=loading.with_values(_pad(loading.values, 0, functions)),
            slopes=_pad(predictor.slopes, coefficients, functions),
            multipliers=_pad(predictor.multipliers, 0, columns),
            member=_pad(predictor.member, 0, coefficients),
            nonlinear=None if nonlinear is None else _pad(nonlinear, coefficients),
        )

    def layout(self, layout: Layout) -> Layout:
        """Pad the layout. A spare coefficient or mean reads x[0], and passes back no gradient."""
        if not self.pads_parameters:
            return layout
        hazard, means = layout.blocks["hazard"], layout.blocks["fixed_effects"]
        spare = -len(means.places) % _MEANS
        basis = _pad(means.constraint.basis, 0, self.columns, spare)
        hazard = hazard._replace(places=_pad(hazard.places, self.coefficients))
        means = FreeBlock(_pad(means.places, spare), MeanPaths(basis))
        return Layout(layout.blocks | {"hazard": hazard, "fixed_effects": means})

    def vector(self, x: np.ndarray) -> np.ndarray:
        """Pad the free vector."""
        return _pad(x, -len(x) % _FREE * self.pads_parameters)

    def removed(self, padded: Evaluation) -> Evaluation:
        """Strip the spare entries from an evaluation."""
        theta, fixed = padded.gradient.hazard, padded.marker_gradient.fixed_effects
        theta = theta[: len(theta) - self.coefficients]
        fixed = fixed[:, : fixed.shape[1] - self.columns]
        markers = padded.marker_gradient._replace(fixed_effects=fixed)
        gradient, subjects = (
            padded.gradient._replace(hazard=theta, markers=markers),
            padded.subjects,
        )
        if subjects is not None:
            subjects = subjects._replace(information=subjects.information[self.rows :])
        return padded._replace(gradient=gradient, subjects=subjects)


def _pad(array: Any, *spare: int) -> np.ndarray:
    """Add zeros along the first axes: after the entries or, for a negative count, before them."""
    if not any(spare):
        return array
    shape, place = list(array.shape), []
    for axis, count in enumerate(spare):
        place.append(slice(-count, None) if count < 0 else slice(shape[axis]))
        shape[axis] += abs(count)
    padded = np.zeros(shape, array.dtype)
    padded[tuple(place)] = array
    return padded
