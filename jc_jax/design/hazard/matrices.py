"""The hazard's linear predictor on the standard scale, as matrices times its coefficients."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float, Int

from jc_jax.data.study import Histories
from jc_jax.design.hazard.bases import TimeBasis, cuts_between
from jc_jax.design.hazard.features import Feature
from jc_jax.design.hazard.loading import Loading
from jc_jax.design.hazard.rescaling import Rescaling
from jc_jax.design.hazard.strata import Strata
from jc_jax.design.parameters import Label
from jc_jax.links import Link

if TYPE_CHECKING:
    from jc_jax.design.hazard.cause import CauseDesign

_MOST_POOLED_KNOTS = 24
"""The most knots of the strata at which an integral that serves them all is cut."""


class HazardDesign(ABC):
    """The linear map from the standard coefficients θ to the linear predictor.

    Take a subject with the covariate columns d, the time-varying covariates v, the coefficients m
    of their mean paths, and the random effects γ. Their predictor in interval k is the sum, over
    the coefficients j, of θⱼ times

        level[j, k]·d + varying[j]·vₖ + (modifier[j]·d) (mean_loading[j, k]·m + loading[j, k]·γ).

    A curved association or a product adds a part that is not linear in γ: see `nonlinear`.

    The coefficients are the associations, then the baselines, the constant covariates and the
    time-varying ones.

    On a grid, k counts the intervals. In continuous time it counts the functions of a `TimeBasis`,
    and the hazard is a rate for the whole span of follow-up. `CauseDesign` builds these arrays for
    one cause, and `CompetingHazards` stacks those of several.
    """

    grid: np.ndarray
    """The grid or, in continuous time, the start and the end of follow-up."""
    link: Link
    """The link to use, which need not be the model's. A continuous hazard that is grouped into
    intervals has the complementary log-log."""
    times: np.ndarray
    """When each interval's hazard reads the paths. In continuous time, the basis's many times."""
    basis: TimeBasis | None = None
    """The functions of time on which the design is stored. A grid has none."""
    strata: Strata
    knots: list[float]
    """Where a continuous hazard is not smooth, whatever the stratum."""
    stratum_knots: list[list[float]]
    """The further knots of each stratum, if the strata do not share them."""
    has_stratum_knots: bool
    """Whether the baseline of some stratum is cut at other times than the common one."""
    is_singular: bool = False
    """Whether the hazard may be infinite at time zero, as Weibull's is for a shape below 1."""

    labels: list[Label]
    """The row of the tidy table for each coefficient."""
    features: list[Feature]
    """What each association multiplies."""
    associations: slice
    """Where the associations stand among the coefficients."""
    baselines: slice
    """Where the baselines stand among the coefficients."""
    places: list[np.ndarray]
    """Where the coefficients of each cause stand among all."""
    baseline: Bool[np.ndarray, "coefficients intervals"]
    """The intervals that each baseline covers. The row of any other coefficient is false."""
    constant: Float[np.ndarray, " coefficients"]
    """The θ whose predictor is one for everyone, at all times."""

    level: Float[np.ndarray, "coefficients functions columns"]
    """The part that owes nothing to the paths: baselines, covariates and what centring leaves."""
    varying: Float[np.ndarray, "coefficients varying"]
    """A one where a coefficient is that of a time-varying covariate."""
    mean_loading: Loading
    """The weights that each association gives to the coefficients of the mean paths."""
    loading: Loading
    """The weights that it gives to the random effects."""
    modifier: Float[np.ndarray, "coefficients columns"]
    """Times a subject's columns, the covariate that multiplies an association, or else 1."""
    multipliers: Float[np.ndarray, "multipliers columns"]
    """The distinct rows of `modifier`, of which the first gives the constant."""
    multiplier: Int[np.ndarray, " coefficients"]
    """Which of the `multipliers` each coefficient has."""

    to_user: Rescaling
    """The user's coefficients are `to_user`·θ + `offset`."""
    offset: Float[np.ndarray, " coefficients"]
    to_standard: Rescaling
    """The inverse of `to_user`."""

    @property
    @abstractmethod
    def causes(self) -> list["CauseDesign"]:
        """The design of each cause."""

    @property
    def is_linear(self) -> bool:
        """Whether all of the predictor is linear in the random effects."""
        return not any(cause.parts for cause in self.causes)

    @property
    def span(self) -> float:
        """The length of the grid, or of follow-up."""
        return float(self.grid[-1] - self.grid[0])

    def stratum_of(self, histories: Histories) -> Int[np.ndarray, " subjects"]:
        """Return each subject's stratum, counted from 0."""
        return histories.stratum(len(self.strata.prefixes))

    def cuts(self, end: float) -> np.ndarray:
        """Return times from the start to at least `end`, between which the hazard is smooth.

        They serve every stratum at once. Of many strata's knots they hold an even selection, which
        is enough since a spline is continuous at the others.
        """
        pooled = sorted({knot for knots in self.stratum_knots for knot in knots})
        if len(pooled) > _MOST_POOLED_KNOTS:
            shares = np.linspace(0, 1, _MOST_POOLED_KNOTS)
            pooled = np.quantile(pooled, shares, method="nearest").tolist()
        return self._cuts([*self.knots, *pooled], end)

    def subject_cuts(self, histories: Histories, end: float) -> Float[np.ndarray, "cuts #subjects"]:
        """Return the `cuts` of each subject's stratum. A shorter list repeats its last time."""
        if not any(self.stratum_knots):
            return self.cuts(end)[:, None]
        cuts = [self._cuts([*self.knots, *knots], end) for knots in self.stratum_knots]
        most = max(map(len, cuts))
        padded = np.column_stack([np.pad(times, (0, most - len(times)), "edge") for times in cuts])
        return padded[:, self.stratum_of(histories)]

    def _cuts(self, knots: list[float], end: float) -> np.ndarray:
        """Cut follow-up, and then any time beyond it, so that `end` moves no earlier cut."""
        start, last, span = float(self.grid[0]), float(self.grid[-1]), self.span
        within = cuts_between(knots, start, last, span)
        return np.array(within + cuts_between(knots, last, max(float(end), last), span)[1:])

    def level_at(
        self, time: Float[np.ndarray, " times"], level: Float[np.ndarray, "... functions columns"]
    ) -> Float[np.ndarray, "... causes*times columns"]:
        """Evaluate `level`, or a combination of its rows, at times that all subjects share.

        The result times a subject's standard columns d is their predictor. With Bₛ the basis of
        stratum s, 1ₛ its indicator and dₛ the columns of any of its subjects, that is
        B₀·level·d + Σₛ (Bₛ − B₀)·level·dₛ·1ₛ(d), since the bases differ in the baseline alone.
        """
        assert self.basis is not None
        count = len(self.stratum_knots) if any(self.stratum_knots) else 1
        bases = self.basis.at(np.tile(time[:, None], count), np.arange(count))
        at_times = bases[..., 0] @ level
        if count > 1:
            of_strata = level @ self.strata.examples.T
            differences = np.einsum("tbs,...bs->...ts", bases - bases[..., :1], of_strata)
            at_times += differences @ self.strata.indicators
        return at_times

    def interval_of(self, time: np.ndarray) -> np.ndarray:
        """Return the interval that starts at, or last before, each time."""
        return np.clip(np.searchsorted(self.grid, time, "right") - 1, 0, len(self.grid) - 2)
