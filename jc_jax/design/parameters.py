"""The containers of estimates. Each field may have leading axes, such as one for replicates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jc_jax.design.markers.covariance import Covariance, Factored
from jc_jax.runtime.arrays import Array, Float, map_arrays


class MixedParameters(NamedTuple):
    """The mixed model of the markers, on the standard scale.

    The axis `terms` runs through the coefficients of every marker's path, and `columns` through a
    one and the standardised covariates. `design.markers.paths` has the model.
    """

    fixed_effects: Float[Array, "... terms columns"]
    """M, which times a subject's columns gives the coefficients of their mean paths."""
    covariance: Float[Array, "... terms terms"]
    """Σ, with zeros for the coefficients that are not random. With factors it is `Factored`."""
    residual_variance: Float[Array, "... markers"]
    """σ², the variance of each marker's measurement errors."""


class StandardParameters(NamedTuple):
    """The one tree of parameters, on the standard scale: an estimate, a draw or a gradient.

    The last three fields describe an estimate that is not an ordinary maximum.
    """

    hazard: Float[Array, "... coefficients"]
    """θ, in the order of `HazardDesign.labels`."""
    markers: MixedParameters | None = None
    """The markers' mixed model, if the method has one."""
    term_parameters: Float[Array, "... parameters"] | None = None
    """ψ: the parameters in no predictor, path or covariance. See `design.markers.measurement`."""
    diverging: Float[np.ndarray, "... coefficients"] | None = None
    """The direction in which the likelihood keeps rising, or zeros."""
    unknown: Float[np.ndarray, "... coefficients"] | None = None
    """A direction about which the data say nothing, or zeros."""
    pinned: Float[np.ndarray, "... coefficients"] | None = None
    """For each baseline, −1 if its intervals have no event, so that it is −∞. It is 1 if they have
    only events, NaN if nobody is at risk in them, and otherwise 0."""

    @property
    def mixed(self) -> MixedParameters:
        """The markers' mixed model, for code that cannot do without one."""
        assert self.markers is not None
        return self.markers

    @property
    def psi(self) -> Float[Array, "... parameters"]:
        """ψ as an array, which is empty for a method that has no such parameters."""
        return self.hazard[..., :0] if self.term_parameters is None else self.term_parameters


class UserParameters(NamedTuple):
    """A whole estimate on the user's scale. With no marker model, only two fields are set."""

    hazard: Float[np.ndarray, "... coefficients"]
    """The coefficients of `HazardDesign.labels`. One that diverged has a far, finite stand-in."""
    limit: Float[np.ndarray, "... coefficients"]
    """0 for a sound coefficient, ±1 for one that ran to ±∞, NaN for one that is not known."""
    fixed: Float[np.ndarray, "... fixed"] | None = None
    """The effects of `PathDesign.fixed_labels`, with NaN where a resample says nothing."""
    covariance: Float[np.ndarray, "... random random"] | None = None
    """Σ, in the order of `PathDesign.random_labels`. With factors it is None: see `sigma`."""
    residual_sd: Float[np.ndarray, "... noisy"] | None = None
    """The SD of the measurement errors, for the markers that are `PathDesign.noisy`."""
    term: Float[np.ndarray, "... parameters"] | None = None
    """ψ, in the order of the labels of `Design.psi`, if it has any entries."""
    loadings: Float[np.ndarray, "... terms factors"] | None = None
    """With factors, the Λ of Σ = ΛΛ' + D."""
    blocks: Float[np.ndarray, "... markers width width"] | None = None
    """With factors, the blocks of D. Each marker's random effects come first, and then zeros."""

    @property
    def sigma(self) -> Covariance | None:
        """Σ of either kind, in which `PathDesign.places` finds the random effects."""
        return self.covariance if self.loadings is None else Factored(self.loadings, self.blocks)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "UserParameters":
        """Apply a function to each array, as when picking replicates."""
        return map_arrays(function, self)


class Label(NamedTuple):
    """A row of the tidy table."""

    parameter: str
    """The kind of parameter, such as "association"."""
    term: str
    """Which one of that kind it is, such as the name of a marker."""
    form: str = ""
    """For an association, how the marker enters the hazard."""
    cause: str = ""
    """For a row of the hazard, the name of its cause, if the causes have names."""

    @property
    def key(self) -> str:
        """The `term`, after the name of any cause, so that it is unique among the causes."""
        return f"{self.cause}: {self.term}" if self.cause else self.term
