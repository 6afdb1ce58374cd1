"""The pseudo-likelihood of many markers: the sum of the log-likelihoods of all their pairs.

It has one Cholesky factor for all markers, so its covariance needs no projection.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from jc_jax.methods.two_stage import mixed


def maximise(
    problem: mixed.Problem, pairs: Int[Array, "pairs members"], terms: Int[Array, "pairs terms"]
) -> mixed.Fitted:
    """`problem` holds all the markers, and `terms` are those of each of the `pairs`."""

    def derivatives(
        problem: mixed.Problem, path: Array, covariance: Array, variance: Array
    ) -> mixed.Derivatives:
        def of_pair(own: tuple[Array, Array]) -> mixed.Sums:
            pair, term = own
            rows = problem.rows._replace(data=jax.tree.map(lambda a: a[:, pair], problem.rows.data))
            block = covariance[:, term][:, :, term]
            return mixed.sums(rows, problem.blocks, path[term], block, variance[pair])

        found = lax.map(of_pair, (pairs, terms))
        place = jnp.eye(len(path))[terms]

        def embed(flat: Array) -> Array:
            square = flat.reshape(*terms.shape, terms.shape[1], -1)
            return jnp.einsum("sia,sijg,sjb->sgab", place, square, place)

        def by_marker(values: Array) -> Array:
            return jnp.zeros_like(variance).at[pairs].add(values)

        precision = embed(found.precision)
        excess = (precision - embed(found.outer)).sum(axis=0)
        return (
            found.value.sum(),
            jnp.zeros_like(path).at[terms].add(found.path),
            by_marker(found.noise),
            mixed.Curvature(precision, excess, by_marker(found.noise_information)),
        )

    return mixed.maximise(problem, derivatives, len(pairs))
