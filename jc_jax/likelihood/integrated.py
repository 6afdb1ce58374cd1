"""The factor of all measurements in the integral, for fitting and for prediction."""

from itertools import pairwise

import jax.numpy as jnp
import numpy as np

from jc_jax.runtime.arrays import Array, Float, contract
from jc_jax.terms.markers import Measuring, Settings, Values

Paths = Float[Array, "terms subjects"]
"""The coefficients of the true paths of those markers, each marker's in turn."""


class Integrated:
    """The product of each marker's p(y | x)/q(x). With no such marker it is 1."""

    def __init__(self, values: tuple[Values | None, ...], measuring: Measuring | None) -> None:
        terms = measuring.markers if measuring else ()
        self._markers = [(p, terms[p], own) for p, own in enumerate(values) if own is not None]
        self._ends = np.cumsum([own.basis.shape[1] for _, _, own in self._markers], dtype=int)

    def prepare(
        self, psi: Float[Array, "own subjects"], variance: Float[Array, "markers subjects"]
    ) -> tuple[Float[Array, " subjects"], list[Settings]]:
        """The part of the log factor that is the same for all paths, and each marker's settings."""
        each = [term.prepare(values, psi, variance[p]) for p, term, values in self._markers]
        return sum((own[0] for own in each), 0 * variance[0]), [own[1] for own in each]

    def log_factor(self, paths: Paths, settings: list[Settings]) -> Float[Array, " subjects"]:
        """The rest of it."""
        each = zip(self._markers, self._split(paths), settings, strict=True)
        return sum(term.log_factor(values, path, own) for (_, term, values), path, own in each)

    def derivatives(
        self, paths: Paths, settings: list[Settings]
    ) -> tuple[Float[Array, " subjects"], list[Paths], list[Settings]]:
        """`log_factor`, and its gradient in each row of the paths and in each marker's settings."""
        each = zip(self._markers, self._split(paths), settings, strict=True)
        found = [term.derivatives(values, path, own) for (_, term, values), path, own in each]
        d_paths = [row[None] for own in found for row in own[1]]
        return sum(own[0] for own in found), d_paths, [own[2] for own in found]

    def slopes(
        self, paths: Float[Array, "terms rank subjects"], settings: list[Settings]
    ) -> list[Float[Array, "visits rank subjects"]]:
        """How each true value moves with z, in widths of its family's edge."""
        each = zip(self._markers, self._split(paths), settings, strict=True)
        return [
            contract(values.basis[:, :, None], path[None], 1)
            * (values.seen * term.family.steepness(*own.of_family))[:, None]
            for (_, term, values), path, own in each
        ]

    def roughness(
        self, paths: Float[Array, "terms rank subjects"], settings: list[Settings]
    ) -> Float[Array, "rank rank subjects"] | float:
        """Large along the z in which the factor is far from flat.

        A value with the information w, whose x has the SD s, adds about ws³ to a third cumulant.
        """
        total = 0.0
        each = zip(
            self._markers, self._split(paths), settings, self.slopes(paths, settings), strict=True
        )
        for (_, _, values), path, own, steep in each:
            slope = contract(values.basis[:, :, None], path[None], 1)
            weight = (
                own.precision * values.root**2 * jnp.sqrt(contract(steep, steep, 1)).clip(max=1)
            )
            total += contract((slope * weight[:, None])[:, :, None], slope[:, None], 0)
        return total

    def _split(self, paths: Array) -> list[Array]:
        return [paths[start:end] for start, end in pairwise([0, *self._ends])]
