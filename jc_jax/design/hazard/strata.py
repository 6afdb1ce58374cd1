"""The baselines of strata that have different knots, or that reach different parts of a grid."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jc_jax.data.study import Coding, Stratum
from jc_jax.design.hazard.bases import Baseline, Functions, TimeBasis, continuous_baseline
from jc_jax.design.scaling import Scaling
from jc_jax.model.curves import Piecewise, TimeCurve
from jc_jax.model.description import Description


class Strata(NamedTuple):
    """The strata among the standard columns. A model without `strata` has a single one."""

    prefixes: list[str]
    """What the names of each stratum's baseline coefficients begin with."""
    indicators: Float[np.ndarray, "strata columns"]
    """Times a subject's columns, each row gives 1 if the subject is in that stratum, or else 0."""
    examples: Float[np.ndarray, "strata columns"]
    """The columns of a subject of each stratum whose other covariates are zero."""

    @classmethod
    def of(cls, model: Description, coding: Coding, scaling: Scaling) -> "Strata":
        """The indicators of all strata but the first are the last of the user's columns."""
        columns, prefixes = scaling.user_columns, [""]
        if model.strata is not None:
            prefixes = [
                f"{model.strata}[{level}]: " for level in coding.covariates[-1].levels or ()
            ]
        chosen = np.r_[0, len(columns) - len(prefixes) + 1 : len(columns)]
        indicators, examples = columns[chosen], np.eye(len(columns))[chosen]
        indicators[0] -= indicators[1:].sum(axis=0)
        examples[:, 0] = 1
        return cls(prefixes, indicators, np.linalg.solve(columns, examples.T).T)


def stratum_baseline(
    given: str | TimeCurve, coding: Coding, stratum: Stratum, cox: bool
) -> Baseline:
    """One stratum's baseline in continuous time, where the model's is `given`."""
    if cox and stratum.deciles is not None:
        given, coding = Piecewise(stratum.deciles), replace(coding, grid=stratum.follow_up)
    elif cox or stratum.knots is None:
        pass
    elif isinstance(given, Piecewise):
        given, coding = Piecewise(stratum.knots[1:-1]), replace(coding, grid=stratum.follow_up)
    else:
        given, coding = "spline", replace(coding, grid=stratum.follow_up, knots=stratum.knots)
    return continuous_baseline(given, coding)


def stratum_groups(
    groups: Int[np.ndarray, " intervals"], grid: np.ndarray, stratum: Stratum
) -> Int[np.ndarray, " intervals"]:
    """Which of the model's baselines a stratum uses in each interval of a grid.

    An interval whose baseline the stratum never reaches takes that of the nearest one that it does.
    """
    if stratum.knots is None:
        return groups
    first, stop = np.searchsorted(grid, [stratum.knots[0], stratum.knots[-1]])
    nearest = np.arange(len(groups)).clip(first, stop - 1)
    return np.where(np.isin(groups, groups[first:stop]), groups, groups[nearest])


class StratifiedBasis(TimeBasis):
    """A basis for the `shared` functions of time, then for the baseline of a subject's stratum.

    A subject is in one stratum, so all strata use the same places for their baselines, and the size
    of the basis does not grow with their number. A stratum's functions b₀, b₁, … add up to the
    constant, which is shared. So b₁, b₂, … fill those places, and b₀ = 1 − b₁ − b₂ − ….
    """

    def __init__(self, shared: Functions, cuts: np.ndarray, baselines: Sequence[Baseline]) -> None:
        super().__init__(shared, cuts)
        self._baselines, self._first = baselines, len(self._forth)
        self._places = max(len(baseline.names) for baseline in baselines) - 1
        # The mean square of a shared function's coordinates stays that of the function.
        stretch = (1 + self._places / self._first) ** 0.5
        self._forth = np.pad(self._forth * stretch, [(0, self._places), (0, 0)])
        self._back = self._back / stretch

    def baseline_coordinates(self, stratum: int) -> Float[np.ndarray, "functions basis"]:
        """The coordinates of each function of one stratum's baseline."""
        count = len(self._baselines[stratum].names)
        later = np.eye(count - 1, len(self._forth), self._first)
        return np.vstack([self._forth.sum(axis=1) - later.sum(axis=0), later])

    def at(
        self,
        time: Float[np.ndarray, "rows subjects"],
        stratum: Int[np.ndarray, " #subjects"] | None = None,
    ) -> Float[np.ndarray, "rows basis subjects"]:
        assert stratum is not None, "these strata have different knots"
        found = np.pad(super().at(time), [(0, 0), (0, self._places), (0, 0)])
        stratum = np.broadcast_to(stratum, time.shape[1:])
        for s in np.unique(stratum):
            members = np.flatnonzero(stratum == s)
            for row, times in zip(found, time[:, members], strict=True):
                later = self._baselines[s].functions(times).T[1:]
                row[self._first : self._first + len(later), members] = later
        return found
