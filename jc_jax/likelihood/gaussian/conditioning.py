"""Conditioning on the normal measurements x: the one step between the markers and the integral.

The terms see the random effects γ only through a few combinations u = Rγ. Given x these are normal,
and `condition` finds their mean and covariance, with log p(x). How it does so depends on the form
of the covariance Σ of γ, and each form is a `Conditioned` here. Fitting and prediction both use it.

Work that must compile nothing uses `design.markers.effects` instead.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jc_jax.design.cohort import Cohort
from jc_jax.design.markers.covariance import Factored, marker_blocks
from jc_jax.design.parameters import MixedParameters
from jc_jax.likelihood.gaussian.factors import condition_on_factors, effects_with_factors
from jc_jax.likelihood.gaussian.gradient import Upstream, through_conditioning
from jc_jax.likelihood.gaussian.marginal import Combinations, NormalPart
from jc_jax.likelihood.gaussian.whole import condition_on_whole
from jc_jax.runtime.arrays import Array, Float
from jc_jax.terms import NormalErrors
from jc_jax.terms.base import BySubject, Psi


class MarkerEffects(NamedTuple):
    """The moments of the random effects γ given the measurements, marker by marker."""

    mean: Float[Array, "... markers width subjects"]
    covariance: Float[Array, "... markers width width subjects"]
    """The covariance within each marker."""
    cross: Float[Array, "... markers width rank subjects"]
    """The covariance with the variables of the integral."""


class Guides(NamedTuple):
    """By-products from which a search builds its preconditioner, if Σ is a whole matrix."""

    precision: Float[Array, "terms terms"] | None = None
    """The weighted sum of the subjects' `Marginal.precision`."""
    noise_information: Float[Array, " markers"] | None = None
    """The weighted sum of their `Marginal.noise_information`."""
    effects: Float[Array, "terms subjects"] | None = None
    """E(γ | x)"""


class Conditioned(ABC):
    """The density of some subjects' normal measurements, and the distribution of u given them."""

    log_density: BySubject
    """log p(x)"""
    mean: Float[Array, "rank subjects"]
    """E(u | x)"""
    covariance: Float[Array, "rank rank subjects"]
    """Var(u | x)"""

    @abstractmethod
    def gradient(
        self, weight: BySubject, d_mean: Array, d_covariance: Array
    ) -> tuple[MixedParameters, Combinations, Psi]:
        """Carry gradients in the three attributes back to the mixed model's parameters, R and ψ.

        The gradient in `log_density` is the subjects' `weight`.
        """

    @abstractmethod
    def effects(self) -> MarkerEffects:
        """Return the moments of γ itself, whose `cross` is Cov(γ, u | x)."""

    def guides(self, weight: BySubject) -> Guides:
        """Return what this form can tell a search at no further cost."""
        return Guides()


def condition(
    model: MixedParameters, cohort: Cohort, combinations: Array, psi: Psi, errors: NormalErrors
) -> Conditioned:
    """Condition a block of subjects on their normal measurements, and on any working values."""
    kind = _WholeCovariance if estimates_whole_covariance(model, cohort) else _Automatic
    return kind(NormalPart(model, cohort, psi, errors), combinations)


def estimates_whole_covariance(model: MixedParameters, cohort: Cohort) -> bool:
    """Whether Σ is a whole matrix that is being estimated, so that conditioning gives `Guides`."""
    return cohort.effects is None and not isinstance(model.covariance, Factored)


class _WholeCovariance(Conditioned):
    """The conditioning when Σ is unstructured. Its gradient is written out."""

    def __init__(self, part: NormalPart, combinations: Combinations) -> None:
        self._part = part
        self._given = given = condition_on_whole(part, combinations)
        self.log_density = given.markers.log_density
        self.mean, self.covariance = given.mean, given.covariance

    def gradient(self, weight: BySubject, d_mean: Array, d_covariance: Array) -> tuple:
        return through_conditioning(self._part, self._given, Upstream(weight, d_mean, d_covariance))

    def effects(self) -> MarkerEffects:
        """Return the moments, with Var(γ | x) = Σ − ΣPΣ for the precision P of the measurements."""
        sigma, given = self._part.model.covariance, self._given
        by_marker = sigma.reshape(len(self._part.model.residual_variance), -1, len(sigma))
        shape = by_marker.shape[:2]
        learnt = jnp.einsum("pas,sti,pbt->pabi", by_marker, given.markers.precision, by_marker)
        return MarkerEffects(
            given.effects.reshape(*shape, -1),
            marker_blocks(sigma, shape[1])[..., None] - learnt,
            given.cross.reshape(*shape, *given.cross.shape[1:]),
        )

    def guides(self, weight: BySubject) -> Guides:
        markers = self._given.markers
        totals = markers.precision @ weight, markers.noise_information @ weight
        return Guides(*totals, self._given.effects)


class _Automatic(Conditioned):
    """The conditioning when Σ has common factors, or is plugged in. Its gradient is automatic.

    A plug-in fit holds the markers' model fixed, so the cohort brings the distribution of γ given x
    with it, and log p(x) is a constant that is left out.
    """

    def __init__(self, part: NormalPart, combinations: Combinations) -> None:
        def moments(model: MixedParameters, combinations: Array, psi: Psi) -> tuple:
            if (plugged_in := part.cohort.effects) is not None:
                return (jnp.zeros(part.cohort.columns.shape[1]), *plugged_in.of(combinations)), None
            given = condition_on_factors(part._replace(model=model, psi=psi), combinations)
            return (given.log_density, given.mean, given.covariance), given

        self._sigma, self._combinations = part.model.covariance, combinations
        forward: tuple = jax.vjp(moments, part.model, combinations, part.psi, has_aux=True)
        (self.log_density, self.mean, self.covariance), self._pull_back, self._given = forward

    def gradient(self, weight: BySubject, d_mean: Array, d_covariance: Array) -> tuple:
        return self._pull_back((weight, d_mean, d_covariance))

    def effects(self) -> MarkerEffects:
        return MarkerEffects(*effects_with_factors(self._sigma, self._combinations, self._given))
