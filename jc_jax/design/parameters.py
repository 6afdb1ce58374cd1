"""The containers of estimates. Each field may have leading axes, such as one for replicates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jc_jax.design.markers.covariance import Covariance, Factored
from jc_jax.runtime.arrays import Array, Float


class MixedParameters(NamedTuple):
    """The mixed model of the markers on the standard scale. `terms` is markers × width."""

    fixed_effects: Float[Array, "... terms columns"]
    """Times a subject's columns, this gives the coefficients of their mean paths (β and η)."""
    covariance: Float[Array, "... terms terms"]
    """Σ, with zeros for the terms that are not random. With factors it is `Factored`."""
    residual_variance: Float[Array, "... markers"]


class StandardParameters(NamedTuple):
    """The one tree of parameters, on the standard scale: an estimate, a draw or a gradient.

    The last three fields describe an estimate that is not an ordinary maximum.
    """

    hazard: Float[Array, "... coefficients"]
    """θ, in the order of `HazardDesign.labels`."""
    markers: MixedParameters | None = None
    term_parameters: Float[Array, "... own"] | None = None
    """ψ: the parameters in no predictor, path or covariance. See `design.markers.measurement`."""
    diverging: Float[np.ndarray, "... coefficients"] | None = None
    """The direction in which the likelihood keeps rising, or zeros."""
    unknown: Float[np.ndarray, "... coefficients"] | None = None
    """A direction about which the data say nothing, or zeros."""
    pinned: Float[np.ndarray, "... coefficients"] | None = None
    """The `limit` of each baseline whose intervals have no event, only events or nobody; else 0."""

    @property
    def mixed(self) -> MixedParameters:
        """`markers`, for code that needs a model of them."""
        assert self.markers is not None
        return self.markers

    @property
    def psi(self) -> Float[Array, "... parameters"]:
        """`term_parameters`, which is empty for a method that has none."""
        return self.hazard[..., :0] if self.term_parameters is None else self.term_parameters


class UserParameters(NamedTuple):
    """A whole estimate on the user's scale. A method with no marker model leaves three out."""

    hazard: Float[np.ndarray, "... coefficients"]
    """In the order of `HazardDesign.labels`. A diverged one has a far but finite stand-in."""
    limit: Float[np.ndarray, "... coefficients"]
    """0 for a sound coefficient, ±1 for one that ran to ±∞, NaN for one that is not known."""
    fixed: Float[np.ndarray, "... fixed"] | None = None
    """In the order of `PathDesign.fixed_labels`. NaN where a resample says nothing."""
    covariance: Float[np.ndarray, "... random random"] | None = None
    """In the order of `PathDesign.random_labels`. With factors, see `sigma`."""
    residual_sd: Float[np.ndarray, "... noisy"] | None = None
    """Of the markers that are `PathDesign.noisy`."""
    term: Float[np.ndarray, "... own"] | None = None
    """In the order of `MeasurementDesign.labels`, if there are any."""
    loadings: Float[np.ndarray, "... terms factors"] | None = None
    blocks: Float[np.ndarray, "... markers width width"] | None = None
    """With factors, the parts of Σ. Each marker's random terms come first, and then zeros."""

    @property
    def sigma(self) -> Covariance | None:
        """Σ of either kind, in which `PathDesign.places` finds the random effects."""
        return self.covariance if self.loadings is None else Factored(self.loadings, self.blocks)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "UserParameters":
        """Apply a function to each array, as when picking replicates."""
        fields: list[Any] = [None if field is None else function(field) for field in self]
        return UserParameters(*fields)


class Label(NamedTuple):
    """A row of the tidy table."""

    parameter: str
    term: str
    form: str = ""
    """For an association, how the marker enters the hazard."""
    cause: str = ""
    """For a row of the hazard, if the causes have names."""

    @property
    def key(self) -> str:
        """The term, made unique among the causes."""
        return f"{self.cause}: {self.term}" if self.cause else self.term
