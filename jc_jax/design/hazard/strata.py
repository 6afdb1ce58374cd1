"""The baselines of strata that have different knots, or that reach different parts of a grid."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.data.study import Coding, Stratum
from jc_jax.design.hazard import bases
from jc_jax.design.scaling import Scaling
from jc_jax.model.curves import Piecewise
from jc_jax.model.description import Description


class Strata(NamedTuple):
    """How a subject's standard columns tell their stratum. A model with no `strata` has one."""

    prefixes: list[str]
    """What the names of each stratum's baseline coefficients begin with."""
    indicators: Float[np.ndarray, "strata columns"]
    """Times a subject's columns, each row gives 1 if the subject is in that stratum, or else 0."""
    examples: Float[np.ndarray, "strata columns"]
    """The columns of a subject of each stratum whose other covariates are zero."""

    @classmethod
    def of(cls, model: Description, coding: Coding, scaling: Scaling) -> "Strata":
        """Find the strata. The tables' last columns are indicators of all but the first stratum."""
        columns, prefixes = scaling.user_columns, [""]
        if model.strata is not None:
            levels = coding.covariates[-1].levels or ()
            prefixes = [f"{model.strata}[{level}]: " for level in levels]
        end = 1 + len(scaling.covariates)
        chosen = np.r_[0, end - len(prefixes) + 1 : end]
        indicators, examples = columns[chosen], np.eye(len(columns))[chosen]
        indicators[0] -= indicators[1:].sum(axis=0)
        examples[:, 0] = 1
        return cls(prefixes, indicators, np.linalg.solve(columns, examples.T).T)


def stratum_baseline(kind: object, coding: Coding, stratum: Stratum, cox: bool) -> bases.Baseline:
    """Return one stratum's baseline in continuous time, where the model's is of some `kind`.

    It is the model's, unless the stratum has too few events for that and was given other knots.
    """
    if cox and stratum.deciles is not None:
        kind, coding = Piecewise(stratum.deciles), replace(coding, grid=stratum.follow_up)
    elif not cox and stratum.knots is not None:
        kind = Piecewise(stratum.knots[1:-1]) if isinstance(kind, Piecewise) else "spline"
        coding = replace(coding, grid=stratum.follow_up, knots=stratum.knots)
    return bases.continuous_baseline(kind, coding)


def stratum_groups(groups: np.ndarray, grid: np.ndarray, stratum: Stratum) -> np.ndarray:
    """Return the baseline that a stratum uses in each interval, where the model uses `groups`.

    An interval whose baseline the stratum never reaches takes that of the nearest one that it does.
    """
    if stratum.knots is None:
        return groups
    first, stop = np.searchsorted(grid, [stratum.knots[0], stratum.knots[-1]])
    nearest = np.arange(len(groups)).clip(first, stop - 1)
    return np.where(np.isin(groups, groups[first:stop]), groups, groups[nearest])


class StratifiedBasis(bases.TimeBasis):
    """A basis for the `shared` functions of time, then for the baseline of a subject's stratum.

    A subject is in one stratum, so all strata use the same places for their baselines, and the size
    of the basis does not grow with their number. A stratum's functions b₀, b₁, … add up to the
    constant, which is shared. So b₁, b₂, … fill those places, and b₀ = 1 − b₁ − b₂ − ….
    """

    def __init__(
        self, shared: bases.Functions, cuts: np.ndarray, baselines: list[bases.Baseline]
    ) -> None:
        super().__init__(shared, cuts)
        self._baselines, self._shared = baselines, len(self._to_coordinates)
        self._places = max(len(baseline.names) for baseline in baselines) - 1
        # The mean square of a shared function's coordinates stays that of the function.
        stretch = (1 + self._places / self._shared) ** 0.5
        self._to_coordinates = np.pad(self._to_coordinates * stretch, [(0, self._places), (0, 0)])
        self._from_functions = self._from_functions / stretch

    def baseline_coordinates(self, stratum: int) -> Float[np.ndarray, "names functions"]:
        """Return the coordinates of each function of one stratum's baseline."""
        count = len(self._baselines[stratum].names)
        later = np.eye(count - 1, self._shared + self._places, self._shared)
        return np.vstack([self._to_coordinates.sum(axis=1) - later.sum(axis=0), later])

    def fill(
        self, basis: bases.BasisAtRows, time: bases.Times, stratum: bases.StratumIndex
    ) -> None:
        """Evaluate the shared functions, and then b₁, b₂, … of each subject's stratum."""
        super().fill(basis[:, : self._shared], time, stratum)
        stratum = np.broadcast_to(stratum, time.shape[1:])
        for s in np.unique(stratum):
            members = np.flatnonzero(stratum == s)
            for row, times in zip(basis, time[:, members], strict=True):
                later = self._baselines[s].functions(times).T[1:]
                row[self._shared : self._shared + len(later), members] = later
