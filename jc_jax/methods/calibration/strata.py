"""Strata of the event time, and which of them share parameters in step 1.

Stratum k holds those whose event is in interval k, counted from 0, and the last the survivors.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.design.identifiability.rank import undetermined
from jc_jax.design.markers.paths import PathDesign
from jc_jax.design.markers.summaries import Summaries
from jc_jax.errors import DataError
from jc_jax.guards.text import listing, quote
from jc_jax.numerics import spectral
from jc_jax.runtime import places

UNKNOWN = -1
FEWEST = 5
"""A group of strata stands alone only if this many subjects show each marker's path. A subject does
so with as many distinct visit times as the marker has random terms, and at least two.
"""
_LEAST_SPREAD = 0.01
"""The least eigenvalue of those subjects' mean B'B, for the basis B at their visits. Below it, the
visits cover so little of the grid that a path's noise would grow more than tenfold at its ends.
"""


class StratumSharing(NamedTuple):
    """The stratum whose parameters each stratum uses, in one sample."""

    leader: Int[Any, " strata"]
    """The first stratum of each stratum's group, whose slopes and covariance the group uses."""
    intercept: Int[Any, "markers strata"]
    """The stratum whose intercept is used: itself, unless it has no value of the marker."""
    size: Float[Any, " strata"]
    """The number of the sample's subjects who are known to be in each stratum."""


class EventStrata(NamedTuple):
    """What is known of each subject's event time. The padding is never counted."""

    stratum: Int[Any, " padded"]
    """Each subject's stratum, which is `UNKNOWN` for one censored before the grid's end."""
    survived: Float[Any, " padded"]
    """The intervals that each subject is known to have survived, the last perhaps in part."""
    exposure: Float[Any, "intervals padded"]
    failed: Float[Any, "intervals padded"]
    evidence: Float[Any, "fields padded"]
    """For each marker: whether the subject has a value, whether they show a path, and if so B'B."""
    absent: Float[Any, "markers width width"]
    """The identity in the terms that a marker lacks, which fills the zeros that B'B has there."""

    @classmethod
    def of(cls, study: Study, data: Summaries, paths: PathDesign) -> "EventStrata":
        """Assign the strata, and refuse a marker of which step 1 would see too little."""
        survived = np.where(study.failed, 0.0, study.exposure).sum(axis=0)
        known = study.is_case | (survived == len(study.at_risk))
        _check_measured(data, paths, known)
        stratum = np.where(known, survived.astype(int), UNKNOWN)
        rank = (np.diagonal(data.root, axis1=1, axis2=2) > 0).sum(axis=-1)
        shows = rank >= paths.random.sum(axis=1, keepdims=True).clip(2)
        gram = np.einsum("pcai,pcbi,pi->pabi", data.root, data.root, shows)
        evidence = np.vstack([data.count > 0, shows, gram.reshape(-1, len(known))])
        return cls(
            places.padded(stratum, int),
            places.padded(survived),
            places.padded(study.exposure),
            places.padded(study.failed),
            places.padded(evidence),
            np.eye(paths.width) * ~paths.present[:, None],
        )

    @property
    def number(self) -> int:
        """How many strata there are."""
        return len(self.exposure) + 1

    def life_table(self, counts: Int[Array, " padded"]) -> Float[Array, " times"]:
        """The probability of no event by each of the grid's times, in a resample.

        An interval's hazard h is its events over its exposure. That maximises Π [h^y (1 − h)^(1 −
        y)]^w, where y marks an event and w is a subject's exposure.
        """
        hazard = (self.failed @ counts) / (self.exposure @ counts).clip(1)
        return jnp.where(np.tri(self.number, len(hazard), -1, dtype=bool), 1 - hazard, 1.0).prod(1)

    def share(self, counts: Int[Array, " padded"]) -> StratumSharing:
        """Join the strata that are too small to have separate slopes and a separate covariance.

        From the first interval on, each event stratum joins the next until the group has enough
        subjects, and the first always does. What is left at the end joins the group before.
        Survivors stand alone if both they and the events can, and otherwise join the last group.
        """
        index, last = np.arange(self.number), self.number - 1
        member = (self.stratum == index[:, None]) * counts.astype(float)
        evidence = lax.map(lambda weight: self.evidence @ weight, member)

        def gather(so_far: Array, stratum: tuple[Any, Array]) -> tuple[Array, Array]:
            """Add stratum s to the open group, and say whether that closes the group."""
            s, gathered = stratum
            gathered += so_far * (s < last)
            closes = self._enough(gathered) & (s > 0)
            return gathered * ~closes, closes

        _, closes = lax.scan(gather, jnp.zeros(evidence.shape[1]), (index, evidence))
        first = jnp.where(closes & (index < index[:, None]), index + 1, 0).max(axis=1)
        left = first[last]
        leader = jnp.where(index < left, first, jnp.where(index < left, first, 0).max())
        leader = jnp.where((index == last) & (left > 0) & closes[last], last, leader)
        return StratumSharing(
            leader, _nearest(evidence[:, : len(self.absent)].T > 0), member.sum(axis=1)
        )

    def _enough(self, evidence: Array) -> Bool[Array, ""]:
        """Whether a group with this sum of `evidence` can stand alone."""
        _, shown, gram = jnp.split(evidence, [len(self.absent), 2 * len(self.absent)])
        mean = gram.reshape(self.absent.shape) / shown.clip(1)[:, None, None]
        spread = spectral.eigh(mean + self.absent)[0][:, 0]
        return ((shown >= FEWEST) & (spread >= _LEAST_SPREAD)).all()


def _check_measured(data: Summaries, paths: PathDesign, known: np.ndarray) -> None:
    """Refuse a marker with repeated values in fewer than two subjects of known stratum."""
    for marker, count in zip(paths.markers, data.count, strict=True):
        if (count[known] > 1).sum() < 2:
            raise DataError(
                f"Calibration learns the path of {quote(marker.expression)} from subjects who "
                "have the event or reach the end of the grid, and fewer than two of them have "
                "repeated values. End the grid earlier, or use method='exact'."
            )


def check_covariates(design: Design, study: Study, strata: EventStrata) -> None:
    """Refuse a marker's covariate that varies only among those whom step 1 leaves out."""
    known = strata.stratum[: len(study.event)] != UNKNOWN
    (lost,) = undetermined(design, study.histories, [known])
    if lost.any():
        terms = [design.paths.fixed_labels[j].term for j in np.flatnonzero(lost)]
        raise DataError(
            "Calibration learns the markers' paths from subjects who have the event or reach the "
            f"end of the grid, and they say nothing about {listing(list(dict.fromkeys(terms)))}. "
            "Merge rare levels, end the grid earlier, or use method='exact'."
        )


def _nearest(measured: Bool[Array, "... strata"]) -> Array:
    """For each stratum, the nearest that has a measurement: itself, or the later on a tie."""
    index = np.arange(measured.shape[-1])
    distance = np.abs(index[:, None] + 0.25 - index)
    return jnp.where(measured[..., None, :], distance, np.inf).argmin(axis=-1)
