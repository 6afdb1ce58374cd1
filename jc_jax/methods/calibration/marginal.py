"""Step 3: the marginal mixed model of the drawn series (equations 2 and 3).

The n series of a marker all have the grid's T times, at which the path's basis is B = QR. Let C be
the mean square of Q'x about its mean, and S = RΣR' + σ²I its covariance under the model. Then

    −2ℓ/n = log|S| + tr(S⁻¹C) + Σₚ [leftoverₚ / (nσₚ²) + (T − termsₚ) log σₚ²],

where leftoverₚ is marker p's sum of squares about the subjects' least-squares paths.

The means are called free if every column shifts every term of every marker. If they are, and a
pair's Σ is not singular at the maximum, that maximum has a closed form, which is the same for a
marker in all of its pairs. The other pairs are maximised by iteration from there.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jc_jax.design.markers.paths import PathDesign, block_diagonal
from jc_jax.design.markers.summaries import Summaries
from jc_jax.methods.calibration.series import GridSchedule, ReducedSeries
from jc_jax.methods.two_stage.mixed import GroupedModel, MixedMaximum, MixedRows, Termination
from jc_jax.methods.two_stage.pairwise import fitter
from jc_jax.methods.two_stage.pairwise.fitter import PairwiseTask
from jc_jax.methods.two_stage.pairwise.pooling import rows_like
from jc_jax.numerics import spectral
from jc_jax.numerics.optimise import TOLERANCE, inverse_factor, status_at
from jc_jax.runtime import places

_MOST_STEPS = 1000
_MARGIN = 1e-2
"""The last step must be this share of the tolerance. The steps shrink in a fixed ratio, so the
maximum can be many times further away than the last step is long.
"""
_RIDGE = 1e-9
"""This ridge serves for spare parameters, and for a level that is missing from a resample."""


class SeriesMoments(NamedTuple):
    """The sufficient statistics of one imputation, as means over its subjects."""

    subjects: Float[Array, ""]
    gram: Float[Array, "columns columns"]
    """The mean cross-product of the subjects' columns."""
    fitted: Float[Array, "terms columns"]
    """The least-squares coefficients of Q'x on the columns."""
    spread: Float[Array, "terms terms"]
    """The mean square of Q'x about its least-squares fit on the columns."""
    leftover: Float[Array, " markers"]

    @classmethod
    def of(cls, reduced: ReducedSeries, columns: Float[Array, "columns padded"]) -> "SeriesMoments":
        """Compute the moments. The first column is 1 for a subject, and 0 in the padding."""
        values, used = jnp.concatenate([columns, reduced.projection]), len(columns)
        sums = places.sum_of_products(values, values)
        means = sums / sums[0, 0]
        gram, cross = means[:used, :used], means[used:, :used]
        fitted = cross @ spectral.pseudo_inverse(gram)
        spread = means[used:, used:] - fitted @ cross.T
        return cls(sums[0, 0], gram, fitted, spread, reduced.leftover / sums[0, 0])


class MarginalModel(NamedTuple):
    """The design of step 3's mixed model, in the columns on which some marker's mean depends."""

    mean_maps: Float[Any, "markers size size"]
    """For each marker, the map from its free means to its fixed effects, padded with zeros."""
    fixed: Float[Any, "terms*columns fixed"]
    """The map from all free means to all fixed effects. It is block-diagonal, with each marker's
    `mean_maps` less its padding as a block."""
    unmix: Float[Any, "terms terms"]
    """R⁻¹, which turns Q'x into the coefficients of a path."""
    constrained: tuple[()] | None
    """None if the means are free, else (). JAX would trace a bool, but can branch on these."""

    @classmethod
    def of(cls, paths: PathDesign, schedule: GridSchedule) -> "MarginalModel":
        """Lay out the design of a model's paths."""
        (markers, width), used = paths.present.shape, len(paths.path_columns)
        maps = paths.mean_maps.reshape(markers, width, paths.columns, -1)[:, :, paths.path_columns]
        maps = maps[..., : width * used].reshape(markers, width * used, -1)
        fixed = block_diagonal([mean_map[:, mean_map.any(axis=0)] for mean_map in maps])
        present = paths.present.ravel()
        unmix = np.triu(np.linalg.inv(schedule.root + np.diag(~present))) * present
        is_free = len(paths.fixed_labels) == present.sum() * used
        return cls(maps, fixed, unmix, None if is_free else ())

    def average_pairs(self, schedule: GridSchedule, moments: SeriesMoments) -> MixedMaximum:
        """Average the pairs' maxima, as the closed form plus their mean departure from it."""
        closed, unsolved = self._closed_form(schedule, moments)

        def change(members: Array) -> MixedMaximum:
            start = fitter.part_of(closed, members)
            fitted, termination = self._maximise(schedule, moments, members, start)
            return jax.tree.map(jnp.subtract, fitted, start), termination

        pairs = len(fitter.pairs_of(len(self.mean_maps)))
        moved, termination = fitter.average(change, closed, 0, pairs * unsolved)
        return jax.tree.map(jnp.add, closed, moved), termination

    def maximise_sum(self, schedule: GridSchedule, moments: SeriesMoments) -> MixedMaximum:
        """Maximise the pseudo-likelihood, on a few rows that have the subjects' moments."""
        closed, unsolved = self._closed_form(schedule, moments)
        (markers, times, width), used = schedule.q.shape, len(moments.gram)

        def search() -> MixedMaximum:
            cross, rows = moments.fitted @ moments.gram, used + markers * width
            square = moments.spread + cross @ moments.fitted.T
            whole = jnp.block([[moments.gram, cross.T], [cross, square]])
            values, weight = rows_like(whole * moments.subjects, moments.subjects)
            root = jnp.einsum("papb->pab", schedule.root.reshape(markers, width, markers, width))
            root, leftover, count = (
                jnp.repeat(array[..., None], rows, axis=-1)
                for array in (root, moments.leftover, jnp.full(markers, float(times)))
            )
            projection = values[used:].reshape(markers, width, rows)
            data = Summaries(root, projection, leftover, count)  # type: ignore[arg-type]
            pooled = MixedRows(data, values[:used], jnp.ones((1, rows)), weight)
            task = PairwiseTask(pooled, rows, self.mean_maps, schedule.random, closed)
            return fitter.maximise_sum(task, rows)

        return lax.cond(unsolved, search, lambda: (closed, Termination(*jnp.zeros((2, 1), int))))

    def _closed_form(
        self, schedule: GridSchedule, moments: SeriesMoments
    ) -> tuple[GroupedModel, Array]:
        """The maximum with free means and any symmetric Σ, and whether a search must follow."""
        squares, freedom = _pure_noise(moments.spread, moments.leftover, schedule)
        noise = squares / freedom
        unmix = self.unmix * schedule.random.ravel()
        covariance = unmix @ (moments.spread - schedule.noise(noise)) @ unmix.T
        closed = GroupedModel(self.unmix @ moments.fitted, covariance[None], noise)
        if self.constrained is not None:
            return closed, jnp.array(True)
        return closed, spectral.eigh(schedule.pick @ covariance @ schedule.pick.T)[0][0] < 0

    def _maximise(
        self, schedule: GridSchedule, moments: SeriesMoments, members: Array, start: GroupedModel
    ) -> MixedMaximum:
        """Maximise one pair's likelihood, by turns in Σ, in the σ² and in the means.

        Given the rest, Σ has a closed form (Anderson, Anderson and Olkin, 1986): if C of the random
        terms, in units of the σ, is VΛV', then RΣR' in those units is V(Λ − I)₊V'. Each σ² then
        takes a Newton step, and the means take a step of generalised least squares.

        The general `mixed.maximise` finds the same maximum. But for three markers with singular
        covariances it makes step 3 take 2.5 times as long, and three times as long to compile.
        """
        terms = fitter.terms_of(members, schedule.random.shape[1])
        pair_schedule = schedule._replace(random=schedule.random[members])
        root, unmix, least_spread = (
            array[terms[:, None], terms] for array in (schedule.root, self.unmix, moments.spread)
        )
        random, identity = pair_schedule.random.ravel(), np.eye(len(terms))
        maps = self.mean_maps[members][:, :, None] * np.eye(len(members))[:, None, :, None]
        maps = maps.reshape(*start.fixed_effects.shape, -1)

        def step(state: _PairState) -> _PairState:
            path, spread = state.path, least_spread
            if self.constrained is not None:
                gap = moments.fitted[terms] - root @ path
                spread = least_spread + gap @ moments.gram @ gap.T
            sd = jnp.repeat(jnp.sqrt(state.variance), pair_schedule.random.shape[1])
            scale = sd[:, None] * sd
            values, vectors = spectral.eigh(
                jnp.where(random[:, None] & random, spread / scale, identity)
            )
            # How far each eigenvector lies in each marker's random terms.
            by_term = vectors**2 * random[:, None]
            share = by_term.reshape(*pair_schedule.random.shape, -1).sum(axis=1)
            squares, freedom = _pure_noise(spread, moments.leftover[members], pair_schedule)
            score = squares / state.variance - freedom - (share * (1 - values).clip(0)).sum(axis=1)
            growth = score / (freedom + (share * (values < 1)).sum(axis=1))
            distance = 0.5 * (score * growth).sum()
            if self.constrained is not None:
                weights = root.T @ (spectral.compose(1 / values.clip(1), vectors) / scale)
                move, length = _least_squares(maps, weights @ root, moments.gram, weights @ gap)
                path, distance = path + move, distance + length
            excess = spectral.compose((values - 1).clip(0), vectors) * scale
            variance = state.variance * (1 + growth)
            return _PairState(path, excess, variance, moments.subjects * distance, state.steps + 1)

        path = start.fixed_effects
        if self.constrained is not None:
            path = maps @ fitter.free_means(path, self.mean_maps[members])
        variance = start.residual_variance
        first = _PairState(path, least_spread, variance, jnp.array(np.inf), jnp.array(0))
        end = lax.while_loop(_PairState.is_unfinished, step, first)
        status = status_at(end.distance)
        covariance = (unmix * random) @ end.excess @ (unmix * random).T
        # With free means, the first step only confirms a closed form that is interior.
        evaluations = end.steps - (self.constrained is None)
        model = GroupedModel(end.path, covariance[None], end.variance)
        return model, Termination(status, evaluations)


class _PairState(NamedTuple):
    """A pair's parameters during `MarginalModel._maximise`."""

    path: Array
    excess: Array
    """RΣR', the covariance of Q'x in excess of the noise."""
    variance: Array
    distance: Array
    """The squared length of the last step, in standard errors."""
    steps: Array

    def is_unfinished(self) -> Array:
        """Whether the last step was too long to stop at, and another is allowed."""
        return (self.distance > (_MARGIN * TOLERANCE) ** 2) & (self.steps < _MOST_STEPS)


def _pure_noise(spread: Array, leftover: Array, schedule: GridSchedule) -> tuple[Array, Array]:
    """Each marker's squares that no random effect explains, and their degrees of freedom.

    The random terms come first and R is triangular, so the others hold only noise.
    """
    random = schedule.random
    squares = leftover + (jnp.diagonal(spread).reshape(random.shape) * ~random).sum(axis=1)
    return squares, schedule.q.shape[1] - random.sum(axis=1)


def _least_squares(
    maps: Float[Array, "terms columns free"], precision: Array, gram: Array, pull: Array
) -> tuple[Array, Array]:
    """A step of generalised least squares for the fixed effects, and its squared length.

    With X the `maps`, P the `precision` and G the `gram`, the step is X(X'(P ⊗ G)X)⁻¹X'
    vec(pull·G), where pull·G is the score. Its length is measured by the information.
    """
    flat = maps.reshape(-1, maps.shape[2])
    information = flat.T @ jnp.kron(precision, gram) @ flat
    factor = inverse_factor(information + _RIDGE * np.eye(len(information)) * (1 + information))
    standard = factor @ ((pull @ gram).ravel() @ flat)
    return maps @ (standard @ factor), standard @ standard
