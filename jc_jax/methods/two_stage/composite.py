"""The pseudo-likelihood of many markers: the sum of the log-likelihoods of all their pairs.

It has one Cholesky factor for all markers, so its covariance needs no projection.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from jc_jax.methods.two_stage import mixed


def maximise(
    problem: mixed.MixedProblem,
    pairs: Int[Array, "pairs members"],
    terms: Int[Array, "pairs terms"],
) -> mixed.MixedMaximum:
    """Maximise the sum of the pairs' log-likelihoods over the parameters of all markers.

    `problem` holds all the markers. Each row of `pairs` has the positions of two markers, and the
    same row of `terms` has the positions of their path coefficients.
    """

    def derivatives(
        problem: mixed.MixedProblem, path: Array, covariance: Array, variance: Array
    ) -> mixed.MixedDerivatives:
        def of_pair(positions: tuple[Array, Array]) -> mixed.MixedSums:
            pair, term = positions
            rows = problem.rows._replace(data=jax.tree.map(lambda a: a[:, pair], problem.rows.data))
            block = covariance[:, term][:, :, term]
            return mixed.sums(rows, problem.blocks, path[term], block, variance[pair])

        sums = lax.map(of_pair, (pairs, terms))
        place = jnp.eye(len(path))[terms]

        def embed(flat: Array) -> Array:
            """Place each pair's matrices within zeros of the size of all markers' terms."""
            square = flat.reshape(*terms.shape, terms.shape[1], -1)
            return jnp.einsum("sia,sijg,sjb->sgab", place, square, place)

        def by_marker(values: Array) -> Array:
            return jnp.zeros_like(variance).at[pairs].add(values)

        precision = embed(sums.precision)
        excess = (precision - embed(sums.outer)).sum(axis=0)
        return mixed.MixedDerivatives(
            sums.value.sum(),
            jnp.zeros_like(path).at[terms].add(sums.path),
            by_marker(sums.noise),
            mixed.MixedCurvature(precision, excess, by_marker(sums.noise_information)),
        )

    return mixed.maximise(problem, derivatives, len(pairs))
