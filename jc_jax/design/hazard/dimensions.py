"""The dimensions of the integral when some measurements have no closed form.

Those measurements see their marker's random effects, so u holds these first, and then what the
hazard sees besides. There are two ways to write that part, and each subject takes the shorter:

    own:   their own such effects, then the hazard's combinations of all effects;
    whole: every such effect, then the hazard's combinations of the remaining ones.

So a subject with no censored value needs only the hazard's dimensions. The rest of their u is zero.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jc_jax.design import Design
from jc_jax.design.hazard.loading import reduce_rank
from jc_jax.design.hazard.predictor import Cohort, Linear, Predictor, changes_with_time
from jc_jax.runtime.arrays import Array, Float, contract, namespace


class Dimensions(NamedTuple):
    """Zeros and ones that make each subject's u of a wider one."""

    effects: Float[Array, "rank terms #subjects"]
    """The entries of u that are random effects themselves."""
    combinations: Float[Array, "rank wide #subjects"]
    """Those that are combinations of the predictor."""
    loading: Float[Array, "wide rank #subjects"]
    """For each column of the predictor's loading, the entry of u that it multiplies."""

    def of(self, linear: Linear, path: Float[Array, "terms columns"], cohort: Cohort) -> Linear:
        """The hazard's rows, then the coefficients of those markers' paths, as functions of u."""
        xp, means, width = namespace(path), path @ cohort.columns, cohort.data.root.shape[1]
        rows = np.r_[*(p * width + np.arange(own.basis.shape[1]) for p, own in cohort.integrated)]
        of_hazard = contract(linear.left[:, :, None], self.loading[None], 1)
        parts = of_hazard, self.effects.swapaxes(0, 1)[rows]
        left = [xp.broadcast_to(part, (*part.shape[:2], means.shape[1])) for part in parts]
        right = self.effects + contract(self.combinations[:, :, None], linear.right[None], 1)
        return Linear(xp.concatenate([linear.offset, means[rows]]), xp.concatenate(left), right)


def for_prediction(design: Design, cohort: Cohort, rank: int) -> Dimensions:
    """Everyone takes every such effect, then the hazard's `rank` combinations of all."""
    is_in = np.array([values is not None for values in cohort.values])
    kept = (design.paths.random & is_in[:, None]).ravel()
    places = np.eye(kept.sum() + rank)[:, :, None]
    effects = places[:, : kept.sum(), 0] @ _picking(kept)
    return Dimensions(effects[..., None], places[:, kept.sum() :], places[kept.sum() :])


def for_fitting(
    design: Design, cohort: Cohort
) -> tuple[Predictor, Dimensions, Int[np.ndarray, " subjects"]]:
    """The wide predictor, each subject's u, and how many of its entries they need."""
    hazard, plain, has = design.hazard, Predictor.of(design.hazard), _kept(design, cohort)
    kept, subjects = np.asarray(has.any(axis=1)), np.arange(has.shape[1])
    rest, count = hazard.loading.values * ~kept.reshape(design.paths.random.shape), int(kept.sum())
    left, fixed, right = reduce_rank(hazard.loading.with_values(rest), changes_with_time(hazard))
    others = left.shape[-1] * bool(rest.any())
    rank, needs = count + others, has.sum(axis=0) + plain.rank
    is_own = needs < rank
    alone = plain.rank * bool(is_own.any())
    on_kept = hazard.loading.times(_picking(kept).T, len(hazard.labels))
    on_kept = np.pad(on_kept, [(1, 0), (0, 0), (0, 0)])
    none = np.zeros((len(rest), count, *rest.shape[2:]))
    values = [none, right.values[:, :others], plain.right.values[:, :alone]]
    wide = plain._replace(
        left=np.concatenate([on_kept, left[..., :others], plain.left[..., :alone]], axis=-1),
        kept=np.concatenate([np.zeros((count, len(kept))), fixed[:others], plain.kept[:alone]]),
        right=right.with_values(np.concatenate(values, axis=1)),
    )
    has = np.where(is_own, has, kept[:, None])
    term, who = has.nonzero()
    effects = np.zeros((rank, len(kept), len(subjects)))
    effects[has.cumsum(axis=0)[term, who] - 1, term, who] = 1
    loading = np.eye(rank + alone, rank)[:, :, None] * ~is_own
    for k in range(alone):
        loading[rank + k, (needs - alone + k)[is_own], subjects[is_own]] = 1
    combinations = (loading * (np.arange(len(loading)) >= count)[:, None, None]).swapaxes(0, 1)
    return wide, Dimensions(effects, combinations, loading), np.minimum(needs, rank)


def _picking(kept: np.ndarray) -> np.ndarray:
    """The rows of the identity matrix that a mask picks."""
    return (np.flatnonzero(kept)[:, None] == np.arange(len(kept))) * 1.0


def _kept(design: Design, cohort: Cohort) -> np.ndarray:
    """[terms, subjects]: the random effects of the markers of which each has such a value."""
    has = np.zeros((*design.paths.random.shape, cohort.columns.shape[1]), dtype=bool)
    for p, values in cohort.integrated:
        has[p] = design.paths.random[p, :, None] & values.seen.any(axis=0)
    return has.reshape(design.paths.terms, -1)
