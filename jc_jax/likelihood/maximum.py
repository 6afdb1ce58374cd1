"""The joint likelihood as a function of one vector of free parameters."""

from typing import NamedTuple

import jax
from jaxtyping import Int

from jc_jax.design.markers.covariance import Factored
from jc_jax.design.parameters import MixedParameters, StandardParameters
from jc_jax.likelihood import joint
from jc_jax.likelihood.quadrature.rules import Placement
from jc_jax.runtime.arrays import Array, Float, namespace
from jc_jax.runtime.kernel import Kernel
from jc_jax.terms.base import Term
from jc_jax.terms.markers import Measuring

LEAST_VARIANCE = 1e-12
"""Added to each residual variance on the standard scale, which may then reach its boundary."""


class Layout(NamedTuple):
    """Where θ, the means, a Cholesky factor of Σ, the residual SDs and ψ stand in one vector.

    The factor's diagonal and the SDs may take either sign, so a boundary is an ordinary point.
    """

    hazard: Int[Array, " coefficients"]
    means: Int[Array, " means"]
    factor: Int[Array, "terms random"]
    """−1 for an entry that is zero."""
    noise: Int[Array, " markers"]
    """−1 for a marker that has no σ, whose variance stays at one."""
    term: Int[Array, " own"]
    mean_map: Float[Array, "terms*columns means"]

    def factor_of(self, x: Float[Array, "... free"]) -> Float[Array, "... terms random"]:
        """The factor of Σ."""
        return taken(x, self.factor)

    def parameters(self, x: Float[Array, "... free"]) -> StandardParameters:
        """The parameters that a vector stands for."""
        factor = self.factor_of(x)
        markers = MixedParameters(
            fixed_effects=(x[..., self.means] @ self.mean_map.T).reshape(*factor.shape[:-1], -1),
            covariance=factor @ factor.mT,
            residual_variance=_variance(x, self.noise),
        )
        return StandardParameters(x[..., self.hazard], markers, x[..., self.term])


class FactorLayout(NamedTuple):
    """As `Layout`, for Σ = ΛΛ' + D. Each block of D is the square of a symmetric matrix."""

    hazard: Int[Array, " coefficients"]
    means: Int[Array, "markers most"]
    loadings: Int[Array, "terms factors"]
    roots: Int[Array, "markers width width"]
    noise: Int[Array, " markers"]
    term: Int[Array, " own"]
    mean_maps: Float[Array, "markers width*columns most"]

    def parameters(self, x: Float[Array, "... free"]) -> StandardParameters:
        """The parameters that a vector stands for."""
        path = (self.mean_maps * taken(x, self.means)[..., None, :]).sum(axis=-1)
        roots = taken(x, self.roots)
        markers = MixedParameters(
            path.reshape(*x.shape[:-1], len(self.loadings), -1),
            Factored(taken(x, self.loadings), (roots[..., None] * roots[..., None, :, :]).sum(-2)),
            _variance(x, self.noise),
        )
        return StandardParameters(x[..., self.hazard], markers, x[..., self.term])


class PlugInLayout(NamedTuple):
    """θ alone is free. Of the markers' model only the mean paths are needed: see `Cohort`."""

    hazard: Int[Array, " coefficients"]
    path: Float[Array, "terms columns"]
    psi: Float[Array, " own"]

    def parameters(self, x: Float[Array, " free"]) -> StandardParameters:
        """The parameters that a vector stands for."""
        return StandardParameters(
            x, MixedParameters(self.path, None, namespace(x).ones(1)), self.psi
        )


AnyLayout = Layout | FactorLayout | PlugInLayout


def taken(x: Array, places: Array) -> Array:
    """Some entries of a vector, and zero in the place −1."""
    return x[..., places] * (places >= 0)


def _variance(x: Array, places: Array) -> Array:
    return namespace(x).where(places >= 0, x[..., places] ** 2 + LEAST_VARIANCE, 1.0)


class Problem(NamedTuple):
    """One point, with the nodes held in place."""

    x: Float[Array, " free"]
    layout: AnyLayout
    weight: Float[Array, "blocks size"]
    placement: Placement


def _evaluate(
    problem: Problem, data: joint.Data, term: Term, measuring: Measuring | None
) -> tuple[Float[Array, " free"], joint.Evaluation]:
    at, pull_back = jax.vjp(problem.layout.parameters, problem.x)
    evaluation = joint.evaluate(at, data, problem.weight, problem.placement, term, measuring)
    return pull_back(evaluation.gradient)[0], evaluation


evaluate = Kernel(_evaluate, single=True)
