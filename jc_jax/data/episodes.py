"""Episodes: who is at risk of what, and when, stacked as R's `survival` stacks them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jc_jax.runtime.arrays import map_arrays

CENSORED = -1
"""The `outcome` of an episode that no event ended."""


class Episodes(NamedTuple):
    """Stretches of time (start, stop] in each of which one subject is at risk of one transition.

    A transition is a kind of event that has a hazard of its own, such as one of some competing
    causes. A subject may have any number of episodes of it, which must not overlap. The episodes of
    one transition are in order of subject, and then of time.
    """

    subject: Int[np.ndarray, " episodes"]
    transition: Int[np.ndarray, " episodes"]
    start: Float[np.ndarray, " episodes"]
    stop: Float[np.ndarray, " episodes"]
    outcome: Int[np.ndarray, " episodes"]
    """The transition that ended the episode, which may be another one, or else `CENSORED`."""
    window: Float[np.ndarray, " episodes"] | None = None
    """If the times of some events are not known, the time after which each came. It is `stop` for
    an event whose time is known."""

    @classmethod
    def until_first_event(
        cls,
        transitions: int,
        start: Float[np.ndarray, " subjects"],
        stop: Float[np.ndarray, " subjects"],
        outcome: Int[np.ndarray, " subjects"] | int = CENSORED,
        window: Float[np.ndarray, " subjects"] | None = None,
    ) -> "Episodes":
        """Put every subject at risk of every transition at once, as with competing causes."""
        transition, subject = np.indices((transitions, len(stop))).reshape(2, -1)
        columns = start, stop, np.broadcast_to(outcome, len(stop)), window
        return cls(subject, transition, *map_arrays(lambda column: column[subject], columns))

    @property
    def status(self) -> Bool[np.ndarray, " episodes"]:
        """Whether each episode ended in its own transition."""
        return self.outcome == self.transition

    def of_transition(self, transition: int) -> "Episodes":
        """Return the episodes at risk of one transition."""
        chosen = self.transition == transition
        return map_arrays(lambda column: column[chosen], self)

    def by_subject(
        self, values: np.ndarray, fill: Float[np.ndarray, " subjects"]
    ) -> Float[np.ndarray, "most subjects"]:
        """Lay out a value of each of one transition's episodes, with a column for each subject.

        A subject who has fewer episodes than another has their `fill` in the remaining rows.
        """
        counts = np.bincount(self.subject)
        turn = np.arange(len(self.subject)) - (np.cumsum(counts) - counts)[self.subject]
        table = np.tile(fill, (1 + turn.max(initial=0), 1))
        table[turn, self.subject] = values
        return table
