"""The moments at which time-varying covariates change, in a study with no grid."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int


@dataclass(frozen=True)
class Changes:
    """Every change of the subjects' time-varying covariates, sorted by subject and then by time."""

    subject: Int[np.ndarray, " changes"]
    time: Float[np.ndarray, " changes"]
    values: Float[np.ndarray, "varying changes"]
    """The values of all the subject's time-varying columns, which hold from just after `time`."""

    def take(self, rows: np.ndarray) -> "Changes":
        """Select the changes at some positions, or those that a mask picks."""
        return Changes(self.subject[rows], self.time[rows], self.values[:, rows])

    def before(self, end: Float[np.ndarray, " subjects"]) -> "Changes":
        """Select the changes that come before each subject's `end`."""
        return self.take(self.time < end[self.subject])

    def counts(self, subjects: int) -> Int[np.ndarray, " subjects"]:
        """The number of changes of each subject, in a study with that many `subjects`."""
        return np.bincount(self.subject, minlength=subjects)

    @property
    def rank(self) -> Int[np.ndarray, " changes"]:
        """For each change, the number of earlier changes of the same subject."""
        return np.arange(len(self.subject)) - np.searchsorted(self.subject, self.subject)

    def values_at(
        self,
        first: Float[np.ndarray, "varying subjects"],
        subject: Int[np.ndarray, "..."],
        time: Float[np.ndarray, "..."],
    ) -> Float[np.ndarray, "varying ..."]:
        """Look up the time-varying columns of each `subject` just before each `time`.

        `first` holds every subject's values before their first change.
        """
        counts = self.counts(first.shape[1])
        start, count = (np.cumsum(counts) - counts)[subject], counts[subject]
        # Bisection finds how many of the subject's changes have passed.
        passed = np.zeros(np.broadcast(subject, time).shape, dtype=int)
        for bit in reversed(range(int(counts.max(initial=0)).bit_length())):
            candidate = np.minimum(passed + 2**bit, count)
            passed = np.where(self.time[start + candidate - 1] < time, candidate, passed)
        column = np.where(passed > 0, first.shape[1] + start + passed - 1, subject)
        return np.hstack([first, self.values])[:, column]

    def in_turn(self, subjects: int) -> Iterator[Int[np.ndarray, " chosen"]]:
        """Yield the rows of every subject's first change, then of their second, and so on."""
        counts = self.counts(subjects)
        starts = np.cumsum(counts) - counts
        return (starts[counts > rank] + rank for rank in range(counts.max(initial=0)))
