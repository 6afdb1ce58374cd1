"""Zeros that round a model's sizes up, so that models which differ a little share compiled code.

A further covariate adds a column and a coefficient. A further knot adds a coefficient, a function
of time and some rows. Spare columns and coefficients cost nothing. Spare rows are integrated like
any others, so they are kept for small studies, where compiling takes far longer than fitting.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jc_jax.design.hazard.predictor import Cohort, Predictor
from jc_jax.likelihood.joint import Evaluation
from jc_jax.likelihood.maximum import AnyLayout, Layout
from jc_jax.terms.base import Outcomes

_COLUMNS, _COEFFICIENTS, _MEANS, _FREE, _FUNCTIONS, _ROWS = 8, 32, 16, 64, 4, 16
"""Each size becomes a multiple of these."""


class Padding(NamedTuple):
    """How many of each are spare. The default has none."""

    columns: int = 0
    coefficients: int = 0
    functions: int = 0
    rows: int = 0
    """They come first, since a term reads the event in the last."""
    pads_parameters: bool = False

    @classmethod
    def of(cls, cohort: Cohort, predictor: Predictor, in_time: bool) -> "Padding":
        """With spare functions of time and rows too if `in_time`, which needs a single cause."""
        spare = cls(-len(cohort.columns) % _COLUMNS, -len(predictor.level) % _COEFFICIENTS)
        if in_time and cohort.basis is not None:
            rows, functions = cohort.basis.shape[:2]
            spare = spare._replace(functions=-functions % _FUNCTIONS, rows=-(rows - 1) % _ROWS)
        return spare._replace(pads_parameters=True)

    def cohort(self, cohort: Cohort) -> Cohort:
        """Of arrays that are not in blocks."""
        basis = None if cohort.basis is None else _pad(cohort.basis, -self.rows, self.functions)
        columns, varying = _pad(cohort.columns, self.columns), _pad(cohort.varying, 0, -self.rows)
        return cohort._replace(columns=columns, varying=varying, basis=basis)

    def outcomes(self, outcomes: Outcomes) -> Outcomes:
        """Zeros say nothing."""
        return jax.tree.map(lambda rows: _pad(rows, -self.rows), outcomes)

    def predictor(self, own: Predictor) -> Predictor:
        """A spare coefficient multiplies nothing."""
        columns, coefficients, functions = self[:3]
        return own._replace(
            level=_pad(own.level, coefficients, functions, columns),
            varying=_pad(own.varying, coefficients),
            mean_loading=own.mean_loading.with_values(_pad(own.mean_loading.values, 0, functions)),
            left=_pad(own.left, coefficients, functions),
            multipliers=_pad(own.multipliers, 0, columns),
            member=_pad(own.member, 0, coefficients),
        )

    def layout(self, layout: AnyLayout) -> AnyLayout:
        """A spare coefficient or mean reads the first parameter, and passes back no gradient."""
        if not self.pads_parameters:
            return layout
        assert isinstance(layout, Layout)
        means = -len(layout.means) % _MEANS
        by_term = layout.mean_map.reshape(len(layout.factor), -1, len(layout.means))
        return layout._replace(
            hazard=_pad(layout.hazard, self.coefficients),
            means=_pad(layout.means, means),
            mean_map=np.concatenate(_pad(by_term, 0, self.columns, means)),
        )

    def vector(self, x: np.ndarray) -> np.ndarray:
        """The free parameters."""
        return _pad(x, -len(x) % _FREE * self.pads_parameters)

    def removed(self, found: Evaluation) -> Evaluation:
        """The evaluation of the model itself."""
        theta, path = found.gradient.hazard, found.marker_gradient.fixed_effects
        markers = found.marker_gradient._replace(
            fixed_effects=path[:, : path.shape[1] - self.columns]
        )
        theta = theta[: len(theta) - self.coefficients]
        return found._replace(
            gradient=found.gradient._replace(hazard=theta, markers=markers),
            subjects=found.subjects._replace(information=found.subjects.information[self.rows :]),
        )


def _pad(array: Any, *spare: int) -> np.ndarray:
    """Zeros along the first axes: after the entries or, for a negative number, before them."""
    if not any(spare):
        return array
    shape, place = list(array.shape), []
    for axis, count in enumerate(spare):
        place.append(slice(-count, None) if count < 0 else slice(shape[axis]))
        shape[axis] += abs(count)
    padded = np.zeros(shape, array.dtype)
    padded[tuple(place)] = array
    return padded
