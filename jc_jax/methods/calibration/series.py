"""Step 2: complete series on the whole grid, drawn from each subject's stratum.

Let B = QR be the basis of a marker's path at the grid's T times. Steps 3 and 4 see a series x only
through Q'x, and through its sum of squares about its least-squares path. So those are what is
drawn. For n subjects, each with the mean m and the covariance Σ of their stratum's path terms,

    Q'x ~ N(Rm, RΣR' + σ²I),    and independently    Σᵢ |xᵢ − QQ'xᵢ|² ~ σ² χ²[n (T − terms)].
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, UInt64

from jc_jax.design.markers.paths import PathDesign, block_diagonal
from jc_jax.errors import DataError
from jc_jax.guards.text import quote
from jc_jax.methods.calibration import draws
from jc_jax.methods.calibration.strata import UNKNOWN
from jc_jax.numerics import spectral
from jc_jax.runtime import places
from jc_jax.runtime.arrays import stored


class GridSchedule(NamedTuple):
    """The design of a drawn series, whose visits are at the grid's times."""

    q: Float[Any, "markers times width"]
    root: Float[Any, "terms terms"]
    """The factor R, with a block for each marker."""
    present: Bool[Any, "markers width"]
    """Whether a marker has each term. Those with fewer terms than the longest trend are padded."""
    random: Bool[Any, "markers width"]
    pick: Float[Any, "random terms"]
    """The rows of the identity that belong to the random terms."""

    @classmethod
    def of(cls, paths: PathDesign, grid: np.ndarray) -> "GridSchedule":
        """Factor each marker's basis. Refuse a grid that cannot tell a path from the noise."""
        q = np.zeros((len(paths.markers), len(grid), paths.width))
        root = np.zeros((len(paths.markers), paths.width, paths.width))
        for p, marker in enumerate(paths.markers):
            terms = len(marker.path.terms)
            basis = paths.basis(p, grid)[:, :terms]
            if len(grid) <= len(marker.random_terms) or np.linalg.matrix_rank(basis, 1e-6) < terms:
                raise DataError(
                    f"Calibration draws series at the grid's {len(grid)} times, which are too few "
                    f"to tell the path of {quote(marker.expression)} from its noise. Use a finer "
                    "grid, a path with fewer terms, or method='exact'."
                )
            q[p, :, :terms], root[p, :terms, :terms] = np.linalg.qr(basis)
        pick = np.eye(paths.terms)[paths.random.ravel()]
        return cls(q, block_diagonal(list(root)), paths.present, paths.random, pick)

    def noise(self, variance: Float[Array, " markers"]) -> Float[Array, "terms terms"]:
        """The covariance of the noise in Q'x, with a block σ²I for each marker."""
        return jnp.repeat(variance, self.present.shape[1]) * np.eye(len(self.root))


class ReducedSeries(NamedTuple):
    """All that steps 3 and 4 need of the series."""

    projection: Float[Any, "terms subjects"]
    """Each subject's Q'x."""
    leftover: Float[Any, " markers"]
    """The sum of squares about the subjects' least-squares paths."""


def survival_so_far(
    survived: Float[Array, " subjects"], survival: Float[Array, " times"]
) -> Float[Array, " subjects"]:
    """The life table's probability of surviving as long as each subject is known to have.

    For one who left after a share f of interval k, it is S[k]^(1 − f) · S[k + 1]^f.
    """
    whole = survived.astype(int)
    before, after = (survival.at[whole + step].get(mode="clip") for step in (0, 1))
    return before ** (1 - (survived - whole)) * after ** (survived - whole)


def draw_strata(
    key: UInt64[Array, ""],
    stratum: Int[Array, " subjects"],
    so_far: Float[Array, " subjects"],
    survival: Float[Array, " times"],
) -> Int[Array, " subjects"]:
    """Draw a stratum for each subject who was censored early (the paper's section 5).

    The event time is drawn from the life table `survival`, given survival `so_far`.
    """
    reached = draws.uniform(key, jnp.arange(len(stratum))) * so_far
    return jnp.where(stratum == UNKNOWN, (survival[1:, None] > reached).sum(axis=0), stratum)


class SeriesDistribution(NamedTuple):
    """The normal distribution of Q'x under the model given the event time."""

    mean: Float[Array, "terms columns"]
    """The mean of a subject's Q'x is this matrix times their columns of step 1."""
    root: Float[Array, "groups terms terms"]
    """For each group of strata, a square root of the covariance of Q'x."""
    residual_variance: Float[Array, " markers"]

    @classmethod
    def of(
        cls,
        schedule: GridSchedule,
        path: Float[Array, "terms columns"],
        covariance: Float[Array, "groups random random"],
        variance: Float[Array, " markers"],
    ) -> "SeriesDistribution":
        """Derive the distribution from step 1's fixed effects, covariances and noise."""
        loading = schedule.root @ schedule.pick.T
        root = spectral.square_root(loading @ covariance @ loading.T + schedule.noise(variance))
        return cls(schedule.root @ path, root * schedule.present.reshape(-1, 1), variance)


def draw_series(
    key: UInt64[Array, ""],
    schedule: GridSchedule,
    source: SeriesDistribution,
    columns: Float[Array, "columns padded"],
    group: Int[Array, " padded"],
    subjects: Int[Array, ""],
) -> ReducedSeries:
    """Draw new random effects and new errors for everyone. No real measurement is kept."""
    place, (groups, terms, _) = jnp.arange(len(group)), source.root.shape
    normal = draws.normal(draws.bits(key, 0), np.arange(terms)[:, None] * subjects + place)

    def add(g: Array, total: Array) -> Array:
        return stored(
            total + jnp.where(group == g, places.small_product(source.root[g], normal), 0.0)
        )

    projection = lax.fori_loop(0, groups, add, places.small_product(source.mean, columns))
    projection *= place < subjects
    freedom = subjects * (schedule.q.shape[1] - schedule.present.sum(axis=1))
    leftover = draws.chi_square(draws.bits(key, 1), freedom) * source.residual_variance
    return ReducedSeries(projection, leftover)
