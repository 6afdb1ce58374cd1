"""The Hessian of a log-density, by differences of its gradient.

A preconditioner is a matrix W for which W'W is about the covariance of the estimates. Each of its
rows is therefore a move of about one standard error, and ‖W·gradient‖ is about the distance to the
maximum in standard errors. Differences are taken along those rows, so that one step size suits
parameters of any scale.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

STEP = 1e-5
"""The step of a forward difference, in standard errors. It balances bias against rounding."""
FLAT = 1e-4
"""A direction is not determined if it has less than this share of the approximate curvature."""
RIDGE = 1e-13
"""Just above rounding: it keeps an inverse finite, and changes no direction that is determined."""

Preconditioner = Any
"""A matrix [directions, parameters], which is NumPy's or one of SciPy's sparse ones."""


class HessianSample(NamedTuple):
    """How many subjects a Hessian rests on, and the SD of a standard error's relative error."""

    subjects: int
    error: float


class Hessian(NamedTuple):
    """The observed information J, which is minus the Hessian of the log-likelihood.

    It is held by its eigenvectors and eigenvalues, in a preconditioner's coordinates.
    """

    directions: Float[np.ndarray, "directions parameters"]
    """The eigenvectors, each as a move of one approximate standard error."""
    curvatures: Float[np.ndarray, " directions"]
    """The eigenvalues. They are all 1 if the preconditioner was exact."""
    draw_rest: Callable[[np.random.Generator, int], np.ndarray] | None = None
    """If the directions span only a subspace, this draws random moves in the rest of the space."""
    sampled: HessianSample | None = None
    """This is given if it was measured on a sample of the subjects."""

    @classmethod
    def of(cls, information: np.ndarray, preconditioner: np.ndarray) -> "Hessian":
        """Decompose WJW', the symmetric information in the coordinates of a preconditioner W."""
        curvatures, vectors = np.linalg.eigh(information)
        return cls(vectors.T @ preconditioner, curvatures)

    @property
    def is_flat(self) -> bool:
        """Whether some direction is not determined, or leads upward."""
        return bool((self.curvatures < FLAT).any())

    @property
    def preconditioner(self) -> np.ndarray:
        """The exact preconditioner. It takes |curvature|, and so leads away from a saddle too."""
        return self.directions / np.sqrt(np.maximum(np.abs(self.curvatures), FLAT))[:, None]


def differentiate(
    gradients: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    gradient: np.ndarray,
    preconditioner: np.ndarray,
) -> Hessian:
    """Measure the Hessian as `measure_information` does, and decompose it."""
    return Hessian.of(measure_information(gradients, x, gradient, preconditioner), preconditioner)


def measure_information(
    gradients: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    gradient: np.ndarray,
    preconditioner: np.ndarray,
) -> Float[np.ndarray, "directions directions"]:
    """Measure WJW' at x, where the gradient is known, by a step along each row of W.

    `gradients` gives the gradient at each row of a matrix. Nothing new has to be compiled.
    """
    changes = gradient - gradients(x + STEP * preconditioner)
    hessian = np.nan_to_num(changes @ preconditioner.T / STEP)
    return (hessian + hessian.T) / 2


def inverse_root(information: np.ndarray) -> np.ndarray:
    """Find W with W·information·W' = I. It stays finite where the information vanishes."""
    scale = 1 / np.sqrt(np.diagonal(information, axis1=-2, axis2=-1) + RIDGE)[..., None, :]
    roots, vectors = np.linalg.eigh(information * scale * scale.mT)
    return vectors.mT * scale / np.sqrt(np.maximum(roots, RIDGE))[..., None]
