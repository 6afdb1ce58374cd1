"""A small rule for a mean over z, given a subject's outcomes as well as their measurements."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial.hermite_e import hermegauss

from jc_jax.terms.base import Rows

_ALONG = {0.3: 3, 0.7: 5, 1.2: 8, np.inf: 14}
"""The points along a subject's steepest axis, by the SD of η that nearly everyone stays under."""
_UNDER_A_CURVE = 0.7
"""Under a curve, η may move with z though it has no slope at the centre. Its SD is this or more."""


class CheckNodes(NamedTuple):
    """Each subject's nodes for a standard normal z."""

    z: Float[np.ndarray, "nodes rank subjects"]
    log_weight: Float[np.ndarray, " nodes"]
    along: Float[np.ndarray, " nodes"]
    """Where each stands on the subject's steepest axis."""

    @classmethod
    def of(
        cls, eta: Callable[[np.ndarray], Rows], rank: int, information: Rows, is_linear: bool
    ) -> "CheckNodes":
        """Place the nodes, given η as a function of z, and each row's information at z = 0.

        The outcomes depend on z mostly through the cumulative hazard. So its steepest direction
        gets Gauss–Hermite's rule. All the other directions share two points, ±s, for a vector s of
        random signs. Those give every variance exactly, and covariances that cancel over subjects.
        """
        subjects = information.shape[1]
        if not rank:
            return cls(np.zeros((1, 0, subjects)), np.zeros(1), np.zeros(1))
        weight = information / information.sum(axis=0).clip(1e-300)
        rises = (eta(axis) - eta(-axis) for axis in np.eye(rank)[..., None])
        steepest = np.array([np.einsum("ri,ri->i", rise, weight) / 2 for rise in rises])
        sd = np.linalg.norm(steepest, axis=0)
        usual = max(float(np.quantile(sd, 0.99)), 0.0 if is_linear else _UNDER_A_CURVE)
        # The likelihood's own rules import JAX, which printing a saved fit must not wait for.
        along, weights = hermegauss(next((n for top, n in _ALONG.items() if usual < top), 1))
        sides = [1.0, -1.0][:rank]
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (subjects, rank - 1)).T
        z = np.array([[np.full(subjects, x), *(side * signs)] for x in along for side in sides])
        # Householder's reflection takes the first axis to the steepest direction, or its opposite.
        mirror = steepest / sd.clip(1e-300)
        mirror[0] += np.where(mirror[0] < 0, -1.0, 1.0)
        mirror *= np.sqrt(2) / np.linalg.norm(mirror, axis=0)
        z -= np.einsum("dki,ki->di", z, mirror)[:, None] * mirror
        return cls(z, np.log(weights).repeat(len(sides)), along.repeat(len(sides)))
