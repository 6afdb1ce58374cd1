"""The course of a search, round by round, which shows when there is no maximum to find."""

import numpy as np
from jaxtyping import Float

_IMPLAUSIBLE = 10.0
"""An association, per SD of the measured values, that no sound fit comes near."""
_PATIENCE = 8
"""Rounds before a search is judged by its progress. Nearly every sound one has ended by then."""
_RIDGE_GAIN = 1.0
"""If doubling an association gains less log-likelihood than this, the data hardly bound it."""
_LEADING = 0.25
"""An association is named if it moved by this share of the largest move."""


class Trail:
    """The associations and the log-likelihood after each round."""

    def __init__(self, associations: slice) -> None:
        self._associations = associations
        self._alpha: list[np.ndarray] = []
        self._log_likelihood: list[float] = []

    def add(self, theta: Float[np.ndarray, " coefficients"], log_likelihood: float) -> None:
        """Record a round."""
        self._alpha.append(np.zeros(len(theta)))
        self._alpha[-1][self._associations] = theta[self._associations]
        self._log_likelihood.append(log_likelihood)

    @property
    def is_implausible(self) -> bool:
        """Whether an association is far beyond any that a study could show."""
        return bool(np.abs(self._alpha[-1]).max() > _IMPLAUSIBLE)

    @property
    def is_long(self) -> bool:
        """Whether the search has had more rounds than a sound one needs."""
        return len(self._alpha) >= _PATIENCE

    def ridge(self) -> Float[np.ndarray, " coefficients"]:
        """The last move of the associations, if they doubled for next to no gain; else zeros.

        When a combination of the true paths hardly varies, its variance can shrink as its
        coefficient grows. The likelihood then creeps up a ridge that has no end.
        """
        size, move = np.abs(self._alpha).max(axis=1), np.zeros_like(self._alpha[-1])
        for half in np.flatnonzero((size > _IMPLAUSIBLE) & (2 * size < size[-1]))[-1:]:
            gain = self._log_likelihood[-1] - self._log_likelihood[half]
            if self.is_long and size[-1] == size.max() and gain < _RIDGE_GAIN:
                move = self._alpha[-1] - self._alpha[half]
        return np.where(np.abs(move) > _LEADING * np.abs(move).max(), move, 0.0)

    def unsettled(self) -> tuple[int, ...]:
        """The associations that are implausible or, with none, that grew most of late."""
        halfway, last = np.abs([self._alpha[len(self._alpha) // 2], self._alpha[-1]])
        fault = last if self.is_implausible else (last - halfway) * (last > 1.1 * halfway)
        order = np.argsort(-fault)
        return tuple(order[fault[order] > _LEADING * fault.max()].tolist())
