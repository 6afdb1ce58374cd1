"""The course of a search, round by round, which shows when there is no maximum to find."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.design import Design
from jc_jax.likelihood.study.point import EvaluatedPoint

_IMPLAUSIBLE = 10.0
"""An association, per SD of the measured values, that no sound fit comes near."""
_PATIENCE = 8
"""The rounds before a search is judged by its progress. Nearly every sound one takes fewer."""
_RIDGE_GAIN = 1.0
"""If doubling an association gains less log-likelihood than this, the data hardly bound it."""
_LEADING = 0.25
"""An association is named if it moved by this share of the largest move."""


class Trail(NamedTuple):
    """The associations and the log-likelihood after each round."""

    associations: tuple[Float[np.ndarray, " coefficients"], ...] = ()
    """Each is θ, with zeros for its other coefficients."""
    log_likelihoods: tuple[float, ...] = ()

    def after(self, design: Design, point: EvaluatedPoint) -> "Trail":
        """Extend the trail by a round that ended at this point."""
        theta, places = point.position.parameters.hazard, design.hazard.associations
        last = np.zeros(len(theta))
        last[places] = theta[places]
        return Trail((*self.associations, last), (*self.log_likelihoods, point.log_likelihood))

    @property
    def is_implausible(self) -> bool:
        """Whether an association is far beyond any that a study could show."""
        return bool(np.abs(self.associations[-1]).max() > _IMPLAUSIBLE)

    @property
    def is_long(self) -> bool:
        """Whether the search has had more rounds than a sound one needs."""
        return len(self.associations) >= _PATIENCE

    def ridge(self) -> Float[np.ndarray, " coefficients"]:
        """The last move of the associations if they doubled for next to no gain, and else zeros.

        When a combination of the true paths hardly varies, its variance can shrink as its
        coefficient grows. The likelihood then creeps up a ridge that has no end.
        """
        size, move = np.abs(self.associations).max(axis=1), np.zeros_like(self.associations[-1])
        at_half = np.flatnonzero((size > _IMPLAUSIBLE) & (2 * size < size[-1]))
        if at_half.size and self.is_long and size[-1] == size.max():
            gain = self.log_likelihoods[-1] - self.log_likelihoods[at_half[-1]]
            if gain < _RIDGE_GAIN:
                move = self.associations[-1] - self.associations[at_half[-1]]
        return np.where(np.abs(move) > _LEADING * np.abs(move).max(), move, 0.0)

    def unsettled(self) -> tuple[int, ...]:
        """The largest associations if any is implausible, and else those that grew most of late."""
        halfway = np.abs(self.associations[len(self.associations) // 2])
        last = np.abs(self.associations[-1])
        blame = last if self.is_implausible else (last - halfway) * (last > 1.1 * halfway)
        order = np.argsort(-blame)
        return tuple(order[blame[order] > _LEADING * blame.max()].tolist())
