"""All of η for known random effects, in NumPy: the linear predictor, and what the term adds."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.design import Design
from jc_jax.design.cohort import Cohort
from jc_jax.design.parameters import StandardParameters
from jc_jax.terms.base import MarkerPath, Rows
from jc_jax.terms.event import EventTerm
from jc_jax.terms.nonlinear import PathBasis


class AddedParts(NamedTuple):
    """What the event's term needs of some subjects, to add to their linear predictor."""

    term: EventTerm
    parameters: Float[np.ndarray, "parameters 1"]
    mean_paths: Float[np.ndarray, "markers width subjects"]
    """The coefficients of the mean paths. It is empty if the term reads no path."""
    path_bases: tuple[PathBasis, ...]

    @classmethod
    def of(cls, design: Design, at: StandardParameters, cohort: Cohort) -> "AddedParts":
        """Gather it for a cohort, at one set of parameters."""
        term, matrix = design.term, design.predictor.nonlinear
        numbers = None if matrix is None else (np.r_[1, at.hazard] @ matrix)[:, None]
        means = np.zeros((0, 0, cohort.columns.shape[1]))
        if term.blocks:
            means = at.mixed.fixed_effects @ cohort.columns
            means = means.reshape(*design.paths.random.shape, -1)
        return cls(term, term.values_of(at.psi[:, None], numbers), means, cohort.path_bases)

    def added_to(self, linear: Rows, effects: Float[np.ndarray, "terms subjects"]) -> Rows:
        """Return η, from the linear predictor at some random `effects`. A frailty is at zero."""
        if not self.term.blocks:
            return linear
        paths = self.mean_paths + effects.reshape(self.mean_paths.shape)
        blocks = [
            paths[block.marker, : block.size]
            if isinstance(block, MarkerPath)
            else np.zeros((block.size, linear.shape[1]))
            for block in self.term.blocks
        ]
        parameters = np.broadcast_to(self.parameters, (len(self.parameters), linear.shape[1]))
        return np.asarray(self.term.eta([linear, *blocks], parameters, self.path_bases))
