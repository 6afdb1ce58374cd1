"""Strata of the event time, and which of them share parameters in step 1.

Stratum k holds those whose event is in interval k, counted from 0, and the last the survivors.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.design.identify import undetermined
from jc_jax.design.paths import PathDesign
from jc_jax.design.summaries import Summaries
from jc_jax.errors import DataError
from jc_jax.text import listing, quote

UNKNOWN = -1
FEWEST = 5
"""Subjects with enough visits to show their own path, for a group to stand alone."""
_LEAST_SPREAD = 0.01
"""The least eigenvalue of those subjects' mean B'B. Below it, their visits cover so little of
the grid that the noise in a path would be magnified more than tenfold at its ends."""


class Sharing(NamedTuple):
    """For each sample, the stratum whose parameters each stratum uses."""

    leader: Int[np.ndarray, "samples strata"]
    """For slopes and the covariance: the first stratum of its group."""
    intercept: Int[np.ndarray, "samples markers strata"]
    size: Float[np.ndarray, "samples strata"]


class Strata:
    """Each subject's stratum, or `UNKNOWN` for one who was censored before the grid's end."""

    def __init__(self, study: Study, data: Summaries, paths: PathDesign) -> None:
        intervals = len(study.at_risk)
        self.count = intervals + 1
        self.survived = np.where(study.failed, 0.0, study.exposure).sum(axis=0)
        """The intervals that each subject is known to have survived, the last perhaps in part."""
        known = study.failed.any(axis=0) | (self.survived == intervals)
        self.stratum = np.where(known, self.survived.astype(int), UNKNOWN)
        _check_measured(data, paths, known)
        self._members = [np.flatnonzero(self.stratum == s) for s in range(self.count)]
        self._exposure = study.exposure
        self._padding = np.eye(paths.width) * ~paths.present[:, None]
        rank = (np.diagonal(data.root, axis1=1, axis2=2) > 0).sum(axis=-1)
        shows = rank >= paths.random.sum(axis=1, keepdims=True).clip(2)
        gram = np.einsum("pcai,pcbi,pi->pabi", data.root, data.root, shows)
        self._evidence = np.vstack([data.count > 0, shows, gram.reshape(-1, len(known))])

    def life_table(
        self, counts: np.ndarray, size: np.ndarray
    ) -> Float[np.ndarray, "samples times"]:
        """The share of each resample that is free of the event at each grid time.

        The hazard that maximises Π [h^y (1 − h)^(1 − y)]^w is the events over the exposure Σw.
        """
        hazard = size[:, :-1] / np.vecdot(counts[:, None], self._exposure).clip(1)
        return np.cumprod(np.pad(1 - hazard, [(0, 0), (1, 0)], constant_values=1), axis=1)

    def share(self, counts: Int[np.ndarray, "samples subjects"]) -> Sharing:
        """Join strata that are too small to have slopes and a covariance of their own.

        From the first interval on, each event stratum joins the next until the group has enough
        subjects, and the first always does. What is left at the end joins the group before.
        Survivors stand alone if they and the events can, and otherwise join the last group.
        """
        samples, markers = len(counts), len(self._padding)
        size = np.stack([counts[:, who].sum(axis=1) for who in self._members], axis=1)
        evidence = np.stack(
            [np.vecdot(counts[:, None, who], self._evidence[:, who]) for who in self._members], 1
        )
        leader = np.zeros((samples, self.count), dtype=int)
        first, previous = np.zeros((2, samples), dtype=int)
        gathered = np.zeros_like(evidence[:, 0])
        for s in range(self.count - 1):
            leader[:, s] = first
            gathered += evidence[:, s]
            closes = self._enough(gathered) & (s > 0)
            previous, first = np.where(closes, first, previous), np.where(closes, s + 1, first)
            gathered[closes] = 0
        leader = np.where(np.arange(self.count) >= first[:, None], previous[:, None], leader)
        leader[(first > 0) & self._enough(evidence[:, -1]), -1] = self.count - 1
        return Sharing(leader, _nearest(evidence[..., :markers].mT > 0), size)

    def _enough(self, evidence: np.ndarray) -> Bool[np.ndarray, " samples"]:
        markers = len(self._padding)
        shown = evidence[:, markers : 2 * markers]
        gram = evidence[:, 2 * markers :].reshape(-1, *self._padding.shape)
        spread = np.linalg.eigvalsh(gram / shown.clip(1)[..., None, None] + self._padding)[..., 0]
        return (shown.min(axis=1) >= FEWEST) & (spread.min(axis=1) >= _LEAST_SPREAD)


def _check_measured(data: Summaries, paths: PathDesign, known: np.ndarray) -> None:
    for marker, count in zip(paths.markers, data.count, strict=True):
        if (count[known] > 1).sum() < 2:
            raise DataError(
                f"Calibration learns the path of {quote(marker.expression)} from subjects who "
                "have the event or reach the end of the grid, and fewer than two of them have "
                "repeated values. End the grid earlier, or use method='exact'."
            )


def check_covariates(design: Design, study: Study, strata: Strata) -> None:
    """Refuse a marker's covariate that varies only among those whom step 1 leaves out."""
    (lost,) = undetermined(design, study.histories, [strata.stratum != UNKNOWN])
    if lost.any():
        terms = [design.paths.fixed_labels[j].term for j in np.flatnonzero(lost)]
        raise DataError(
            "Calibration learns the markers' paths from subjects who have the event or reach the "
            f"end of the grid, and they say nothing about {listing(list(dict.fromkeys(terms)))}. "
            "Merge rare levels, end the grid earlier, or use method='exact'."
        )


def _nearest(measured: Bool[np.ndarray, "... strata"]) -> np.ndarray:
    """Each stratum if it has a measurement, or else the nearest that has; the later on a tie."""
    index = np.arange(measured.shape[-1])
    distance = np.abs(index[:, None] + 0.25 - index)
    return np.where(measured[..., None, :], distance, np.inf).argmin(axis=-1)
