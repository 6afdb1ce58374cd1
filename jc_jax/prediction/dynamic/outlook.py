"""Some subjects' survival from their landmarks s to some times t, laid out as rows of the hazard.

Time is cut into steps, which are a grid's intervals or stretches of continuous time.
`dynamic.integral` gives E S(t | z) / E S(s | z) at the end of each step, and the times that were
asked for are then read off. A curve is straight within a step, as a grid's events are taken to fall
evenly in an interval. In continuous time the landmark and each time end a step.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jc_jax.design.cohort import Cohort
from jc_jax.likelihood.divergence import FAR
from jc_jax.prediction.dynamic.integral import Integrals, gains_from_axes, survival_after
from jc_jax.prediction.dynamic.predictor import Draws, RowBasis
from jc_jax.prediction.dynamic.rules import Fineness, principal_axes
from jc_jax.runtime.arrays import map_arrays
from jc_jax.terms.event import Outcomes

Curves = Float[np.ndarray, "curves times draws subjects"]
"""The first curve is survival. If causes are wanted, one minus the risk of each follows it."""


class Outlook(NamedTuple):
    """The rows of some subjects' hazard, and where their landmarks and times lie among them."""

    cohort: Cohort
    basis: RowBasis | None
    survived: Bool[np.ndarray, "rows subjects"]
    """The rows that the subject is known to have come through."""
    at_landmark: Float[np.ndarray, "steps subjects"]
    """The share of each step that has passed by the landmark."""
    at_times: Float[np.ndarray, "steps times #subjects"]
    """The share of each step that has passed by each time."""
    by_cause: bool

    def under(self, draws: Draws, given: Integrals, dtype: type = float) -> "Prospect":
        """Set up the integrals under some draws, from what `Draws.conditioned` has `given`."""
        integrals = draws.at_rows(given, self.cohort, self.basis, dtype)
        survived = np.tile(self.survived, draws.count)
        if draws.pinned.any():
            # A past hazard of one is the same for every z, so it cancels from the ratio.
            certain = np.repeat(draws.pinned.T > 0, self.survived.shape[1], axis=1)
            integrals.coefficients[:, 0][survived & certain] = -FAR
        integrals = integrals._replace(seen=Outcomes(survived, np.zeros_like(survived)))
        terms = self.cohort.terms(draws.design)
        if not gains_from_axes(terms, integrals.coefficients.shape[1] - 1):
            return Prospect(self, draws, integrals, None)
        axes = principal_axes(integrals.steep_rows(terms))
        return Prospect(self, draws, integrals.along(axes), axes)


class Prospect(NamedTuple):
    """An outlook under some sets of parameters, with an integral for each set and subject."""

    outlook: Outlook
    draws: Draws
    integrals: Integrals
    axes: Float[np.ndarray, "integrals rank rank"] | None
    """The axes along which the integrals take z, if they have been turned."""

    def of(self, subjects: np.ndarray) -> "Prospect":
        """Return the subjects at some positions, of a prospect in continuous time at one draw."""
        arrays = map_arrays(lambda array: array[..., subjects], self.outlook[:-1])
        outlook = Outlook._make([*arrays, self.outlook.by_cause])
        axes = None if self.axes is None else self.axes[subjects]
        return Prospect(outlook, self.draws, self.integrals.take(subjects), axes)

    def steepest_axis(self) -> Float[np.ndarray, "integrals rank 1"]:
        """Return the direction of the unturned z in which each integral's rows change most."""
        rows = self.integrals.coefficients
        if not self.draws.rank:
            return np.zeros((rows.shape[2], 0, 1))
        return (principal_axes(rows) if self.axes is None else self.axes)[..., :1]

    def curves(self, fineness: Fineness) -> Curves:
        """Return the curves at the outlook's times. They mean nothing before a landmark."""
        cohort, _, _, passed, at_times, by_cause = self.outlook
        draws, terms = self.draws, cohort.terms(self.draws.design)
        past = np.tile(passed == 1, draws.count)
        curves = survival_after(terms, self.integrals, past, fineness, by_cause)
        curves = curves.reshape(-1, len(passed), draws.count, passed.shape[1])
        if (unknown := draws.unknown(cohort)).any():
            curves = np.where(np.logical_or.accumulate(unknown.swapaxes(0, 1)), np.nan, curves)
        later = _interpolate(curves, at_times)
        if not (passed % 1).any():
            return later
        # The curves start at the grid time before a landmark, so they are conditioned on the rest.
        # Survival becomes S(t)/S(s), and the curve of a cause with the risk F becomes
        # 1 − [F(t) − F(s)]/S(s). Survival is the first curve, so one expression gives both.
        at_landmark = _interpolate(curves, passed[:, None])
        return np.minimum((later - (at_landmark - at_landmark[0])) / at_landmark[0], 1)


def _interpolate(curves: Curves, share: Float[np.ndarray, "steps times #subjects"]) -> Curves:
    """Interpolate curves from the steps' ends, given the share of each step that has passed."""
    step = (share > 0).sum(axis=0)
    part = np.where(step > 0, share.sum(axis=0) - step + 1, 1)[:, None]
    if (part == 1).all():
        return _after(curves, step)
    return part * _after(curves, step) + (1 - part) * _after(curves, (step - 1).clip(0))


def _after(curves: Curves, steps: np.ndarray) -> Curves:
    """Read curves after a number of `steps` for each time and subject. After none they are 1."""
    from_start = np.concatenate([np.ones_like(curves[:, :1]), curves], axis=1)
    return np.take_along_axis(from_start, steps[None, :, None], axis=1)
