"""Step 3: the marginal mixed model of the drawn series (equations 2 and 3).

The series are balanced. With C the mean square of Q'x about its mean path, and S = RΣR' + σ²I,

    −2ℓ/n = log|S| + tr(S⁻¹C) + Σₚ [leftoverₚ / nσₚ² + (T − termsₚ) log σₚ²].

When the mean paths are free and a pair's maximum is interior, that maximum has a closed form,
which is the same for a marker in all of its pairs. The other pairs go on from there.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jc_jax.design.markers.paths import PathDesign, block_diagonal
from jc_jax.design.markers.summaries import Summaries
from jc_jax.methods.calibration.series import Reduced, Schedule
from jc_jax.methods.two_stage.mixed import Rows
from jc_jax.methods.two_stage.pairwise import fitter
from jc_jax.methods.two_stage.pairwise.fitter import Grouped, Progress, Task
from jc_jax.methods.two_stage.pairwise.pooling import rows_like
from jc_jax.numerics import spectral
from jc_jax.numerics.optimise import TOLERANCE, inverse_factor
from jc_jax.numerics.status import Status
from jc_jax.runtime import places

_MOST_STEPS = 1000
_MARGIN = 1e-2
"""The steps shrink in a fixed ratio, so the maximum is further off than the last one is long."""
_RIDGE = 1e-9
"""For spare parameters, and for a level that is missing from a resample."""


class Moments(NamedTuple):
    """The sufficient statistics of one imputation, as means over its subjects."""

    subjects: Float[Array, ""]
    gram: Float[Array, "columns columns"]
    fitted: Float[Array, "terms columns"]
    """The least-squares coefficients of Q'x on the columns."""
    spread: Float[Array, "terms terms"]
    """C about those."""
    leftover: Float[Array, " markers"]

    @classmethod
    def of(cls, reduced: Reduced, columns: Float[Array, "columns padded"]) -> "Moments":
        """The first column is 1 for a subject, and 0 in the padding."""
        values, used = jnp.concatenate([columns, reduced.projection]), len(columns)
        sums = places.across(values, values)
        means = sums / sums[0, 0]
        gram, cross = means[:used, :used], means[used:, :used]
        fitted = cross @ spectral.pseudo_inverse(gram)
        spread = means[used:, used:] - fitted @ cross.T
        return cls(sums[0, 0], gram, fitted, spread, reduced.leftover / sums[0, 0])


class MarginalModel(NamedTuple):
    """Its columns are those on which some marker's mean depends."""

    mean_maps: Float[Any, "markers size size"]
    fixed: Float[Any, "terms*columns fixed"]
    """Those maps as one, without their spare parameters."""
    unmix: Float[Any, "terms terms"]
    """R⁻¹"""
    constrained: tuple[()] | None
    """None if the mean paths are free. It is no array, so the compiled code can depend on it."""

    @classmethod
    def of(cls, paths: PathDesign, schedule: Schedule) -> "MarginalModel":
        """Lay out the means."""
        (markers, width), used = paths.present.shape, len(paths.path_columns)
        maps = paths.mean_maps.reshape(markers, width, paths.columns, -1)[:, :, paths.path_columns]
        maps = maps[..., : width * used].reshape(markers, width * used, -1)
        fixed = block_diagonal([own[:, own.any(axis=0)] for own in maps])
        present = paths.present.ravel()
        unmix = np.triu(np.linalg.inv(schedule.root + np.diag(~present))) * present
        is_free = len(paths.fixed_labels) == present.sum() * used
        return cls(maps, fixed, unmix, None if is_free else ())

    def average_pairs(self, schedule: Schedule, moments: Moments) -> tuple[Grouped, Progress]:
        """The average of the pairs' maxima."""
        closed, unsolved = self._closed_form(schedule, moments)

        def change(members: Array) -> tuple[Grouped, Progress]:
            start = fitter.part_of(closed, members)
            found, progress = self._maximise(schedule, moments, members, start)
            return jax.tree.map(jnp.subtract, found, start), progress

        pairs = len(fitter.pairs_of(len(self.mean_maps)))
        moved, progress = fitter.average(change, closed, 0, pairs * unsolved)
        return jax.tree.map(jnp.add, closed, moved), progress

    def maximise_sum(self, schedule: Schedule, moments: Moments) -> tuple[Grouped, Progress]:
        """The maximum of the pseudo-likelihood, on a few rows with the moments of the subjects."""
        closed, unsolved = self._closed_form(schedule, moments)
        (markers, times, width), used = schedule.q.shape, len(moments.gram)

        def search() -> tuple[Grouped, Progress]:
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
            own = Rows(data, values[:used], jnp.ones((1, rows)), weight)
            task = Task(own, rows, self.mean_maps, schedule.random, closed)
            return fitter.maximise_sum(task, rows)

        return lax.cond(unsolved, search, lambda: (closed, Progress(*jnp.zeros((2, 1), int))))

    def _closed_form(self, schedule: Schedule, moments: Moments) -> tuple[Grouped, Array]:
        """The maximum with free means and any symmetric Σ, and whether it breaks a constraint."""
        squares, freedom = _pure_noise(moments.spread, moments.leftover, schedule)
        noise = squares / freedom
        unmix = self.unmix * schedule.random.ravel()
        covariance = unmix @ (moments.spread - schedule.noise(noise)) @ unmix.T
        closed = Grouped(self.unmix @ moments.fitted, covariance[None], noise)
        if self.constrained is not None:
            return closed, jnp.array(True)
        return closed, spectral.eigh(schedule.pick @ covariance @ schedule.pick.T)[0][0] < 0

    def _maximise(
        self, schedule: Schedule, moments: Moments, members: Array, start: Grouped
    ) -> tuple[Grouped, Progress]:
        """One pair's maximum, by turns in Σ, in the σ² and in the means.

        Given the rest, Σ has a closed form (Anderson, Anderson and Olkin, 1986): if C of the random
        terms, in units of the σ, is VΛV', then RΣR' in those units is V(Λ − I)₊V'. Each σ² then
        takes a Newton step, and the means one of generalised least squares.
        """
        terms = fitter.terms_of(members, schedule.random.shape[1])
        own = schedule._replace(random=schedule.random[members])
        root, unmix, least = (
            array[terms[:, None], terms] for array in (schedule.root, self.unmix, moments.spread)
        )
        random, identity = own.random.ravel(), np.eye(len(terms))
        maps = self.mean_maps[members][:, :, None] * np.eye(len(members))[:, None, :, None]
        maps = maps.reshape(*start.fixed_effects.shape, -1)

        def step(state: _State) -> _State:
            path, spread = state.path, least
            if self.constrained is not None:
                gap = moments.fitted[terms] - root @ path
                spread = least + gap @ moments.gram @ gap.T
            sd = jnp.repeat(jnp.sqrt(state.variance), own.random.shape[1])
            scale = sd[:, None] * sd
            values, vectors = spectral.eigh(
                jnp.where(random[:, None] & random, spread / scale, identity)
            )
            # How far each eigenvector lies in each marker's random terms.
            share = (vectors**2 * random[:, None]).reshape(*own.random.shape, -1).sum(axis=1)
            squares, freedom = _pure_noise(spread, moments.leftover[members], own)
            score = squares / state.variance - freedom - (share * (1 - values).clip(0)).sum(axis=1)
            growth = score / (freedom + (share * (values < 1)).sum(axis=1))
            distance = 0.5 * (score * growth).sum()
            if self.constrained is not None:
                weights = root.T @ (spectral.compose(1 / values.clip(1), vectors) / scale)
                move, length = _least_squares(maps, weights @ root, moments.gram, weights @ gap)
                path, distance = path + move, distance + length
            excess = spectral.compose((values - 1).clip(0), vectors) * scale
            variance = state.variance * (1 + growth)
            return _State(path, excess, variance, moments.subjects * distance, state.steps + 1)

        path = start.fixed_effects
        if self.constrained is not None:
            path = maps @ fitter.free_means(path, self.mean_maps[members])
        end = lax.while_loop(
            lambda state: (
                (state.distance > (_MARGIN * TOLERANCE) ** 2) & (state.steps < _MOST_STEPS)
            ),
            step,
            _State(path, least, start.residual_variance, jnp.array(np.inf), jnp.array(0)),
        )
        status = jnp.where(end.distance <= TOLERANCE**2, int(Status.CONVERGED), int(Status.STALLED))
        status = jnp.where(jnp.isfinite(end.distance), status, int(Status.NOT_FINITE))
        covariance = (unmix * random) @ end.excess @ (unmix * random).T
        # With free means, the first step only confirms a closed form that is interior.
        evaluations = end.steps - (self.constrained is None)
        return Grouped(end.path, covariance[None], end.variance), Progress(status, evaluations)


class _State(NamedTuple):
    path: Array
    excess: Array
    """RΣR'"""
    variance: Array
    distance: Array
    """The square of the last step, in standard errors."""
    steps: Array


def _pure_noise(spread: Array, leftover: Array, schedule: Schedule) -> tuple[Array, Array]:
    """Each marker's squares that no random effect explains, and their degrees of freedom.

    The random terms come first and R is triangular, so the others hold only noise.
    """
    random = schedule.random
    squares = leftover + (jnp.diagonal(spread).reshape(random.shape) * ~random).sum(axis=1)
    return squares, schedule.q.shape[1] - random.sum(axis=1)


def _least_squares(
    maps: Float[Array, "terms columns free"], precision: Array, gram: Array, pull: Array
) -> tuple[Array, Array]:
    """The path's step X(X'(P ⊗ G)X)⁻¹X' vec(pull·G), and its square in the information."""
    flat = maps.reshape(-1, maps.shape[2])
    information = flat.T @ jnp.kron(precision, gram) @ flat
    factor = inverse_factor(information + _RIDGE * np.eye(len(information)) * (1 + information))
    standard = factor @ ((pull @ gram).ravel() @ flat)
    return maps @ (standard @ factor), standard @ standard
