"""The dimensions of the integral, when terms read random effects besides the hazard's rows.

By itself the hazard needs only a few combinations of the random effects. A term that reads a
marker's path needs each of that marker's effects too. So u holds any frailties first, then the
effects of such markers, and then what the hazard sees besides. There are two ways to write that
last part, and each subject takes the one that makes their u shorter:

    narrow:  the effects that the subject's own terms read, then the hazard's usual combinations;
    whole:   the effects that anyone's terms read, then the hazard's combinations of the others.

A subject with no censored value, for example, needs only the hazard's dimensions. The rest of their
u is zero.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jc_jax.design import Design
from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.loading import reduce_rank
from jc_jax.design.hazard.predictor import LinearRows, Predictor, changes_with_time
from jc_jax.runtime.arrays import Array, Float, contract, namespace
from jc_jax.terms.base import EffectBlock, Frailty, MarkerPath


class Dimensions(NamedTuple):
    """Selection matrices, which say what each entry of a subject's u is.

    They select among the random effects, and among the combinations of a wide predictor that
    offers both ways of writing the hazard's part.
    """

    effects: Float[Array, "rank terms #subjects"]
    """A one where an entry of u is a random effect itself."""
    combinations: Float[Array, "rank wide #subjects"]
    """A one where an entry of u is one of the predictor's combinations."""
    slopes: Float[Array, "wide rank #subjects"]
    """A one for the entry of u that each column of the predictor's slopes multiplies."""

    def rows(
        self,
        hazard: LinearRows,
        means: Float[Array, "markers width subjects"],
        blocks: Sequence[EffectBlock],
    ) -> LinearRows:
        """Write the hazard's rows in terms of u, and then the rows of each block of effects.

        `means` has the coefficients of each subject's mean paths.
        """
        xp, (_, width, subjects), rank = namespace(means), means.shape, len(self.effects)
        offsets = [hazard.offset]
        slopes = [contract(hazard.slopes[:, :, None], self.slopes[None], 1)]
        next_frailty = 0
        for block in blocks:
            if isinstance(block, MarkerPath):
                first = block.marker * width
                offsets.append(means[block.marker, : block.size])
                slopes.append(self.effects[:, first : first + block.size].swapaxes(0, 1))
            else:
                offsets.append(np.zeros((block.size, subjects)))
                slopes.append(np.eye(block.size, rank, next_frailty)[:, :, None])
                next_frailty += block.size
        slopes = [xp.broadcast_to(part, (len(part), rank, subjects)) for part in slopes]
        of_hazard = contract(self.combinations[:, :, None], hazard.combinations[None], 1)
        return LinearRows(xp.concatenate(offsets), xp.concatenate(slopes), self.effects + of_hazard)

    def after(self, frailties: int) -> "Dimensions":
        """Make room for some frailties at the start of u."""
        before, none = (frailties, 0), (0, 0)
        return Dimensions(
            np.pad(self.effects, [before, none, none]),
            np.pad(self.combinations, [before, none, none]),
            np.pad(self.slopes, [none, before, none]),
        )


def count_frailties(blocks: Sequence[EffectBlock]) -> int:
    """Count the entries of u that are frailties."""
    return sum(block.size for block in blocks if isinstance(block, Frailty))


def for_prediction(design: Design, blocks: Sequence[EffectBlock]) -> Dimensions:
    """Give everyone all the effects of these blocks, and then the hazard's usual combinations."""
    markers = [block.marker for block in blocks if isinstance(block, MarkerPath)]
    random = design.paths.random
    is_read = (random & np.isin(range(len(random)), markers)[:, None]).ravel()
    count = is_read.sum()
    identity = np.eye(count + design.predictor.rank)[:, :, None]
    effects = identity[:, :count, 0] @ _selecting(is_read)
    dimensions = Dimensions(effects[..., None], identity[:, count:], identity[count:])
    return dimensions.after(count_frailties(blocks))


def for_fitting(
    design: Design, cohort: Cohort
) -> tuple[Predictor, Dimensions, Int[np.ndarray, " subjects"]]:
    """Return the wide predictor, each subject's u, and how many of its entries each one needs."""
    hazard, usual, reads = design.hazard, design.predictor, _effects_read(design, cohort)
    is_read, subjects = np.asarray(reads.any(axis=1)), np.arange(reads.shape[1])
    count = int(is_read.sum())

    # The whole way factors the hazard's loading on the effects that no term reads.
    unread = hazard.loading.values * ~is_read.reshape(design.paths.random.shape)
    rest = reduce_rank(hazard.loading.with_values(unread), changes_with_time(hazard))
    rest_rank = rest.slopes.shape[-1] if unread.any() else 0
    rank, narrow_rank = count + rest_rank, reads.sum(axis=0) + usual.rank
    is_narrow = narrow_rank < rank
    usual_rank = usual.rank if is_narrow.any() else 0

    # The wide predictor's columns are the effects that are read, then the hazard's combinations of
    # the others, then its usual combinations. The whole way takes the first two sets, and the
    # narrow way the last.
    on_read = hazard.loading.times(_selecting(is_read).T, len(hazard.labels))
    on_read = np.pad(on_read, [(1, 0), (0, 0), (0, 0)])
    slopes = on_read, rest.slopes[..., :rest_rank], usual.slopes[..., :usual_rank]
    kept = np.zeros((count, len(is_read))), rest.kept[:rest_rank], usual.kept[:usual_rank]
    combinations = (
        np.zeros((len(unread), count, *unread.shape[2:])),
        rest.combinations.values[:, :rest_rank],
        usual.combinations.values[:, :usual_rank],
    )
    wide = usual._replace(
        slopes=np.concatenate(slopes, axis=-1),
        kept=np.concatenate(kept),
        combinations=rest.combinations.with_values(np.concatenate(combinations, axis=1)),
    )

    in_u = np.where(is_narrow, reads, is_read[:, None])
    term, subject = in_u.nonzero()
    effects = np.zeros((rank, len(is_read), len(subjects)))
    effects[in_u.cumsum(axis=0)[term, subject] - 1, term, subject] = 1
    # multiplies[w, r, i] is one if the wide predictor's column w multiplies entry r of i's u.
    multiplies = np.eye(rank + usual_rank, rank)[:, :, None] * ~is_narrow
    for k in range(usual_rank):
        multiplies[rank + k, (narrow_rank - usual_rank + k)[is_narrow], subjects[is_narrow]] = 1
    is_combination = (np.arange(len(multiplies)) >= count)[:, None, None]
    dimensions = Dimensions(effects, (multiplies * is_combination).swapaxes(0, 1), multiplies)
    frailties = count_frailties(design.term.effects)
    return wide, dimensions.after(frailties), frailties + np.minimum(narrow_rank, rank)


def _selecting(mask: np.ndarray) -> np.ndarray:
    """Return the rows of the identity matrix that a mask picks."""
    return (np.flatnonzero(mask)[:, None] == np.arange(len(mask))) * 1.0


def _effects_read(design: Design, cohort: Cohort) -> Bool[np.ndarray, "terms subjects"]:
    """Mark the random effects that each subject's terms read.

    A marker's own term reads them only for the subjects who have a value with no closed form.
    """
    is_read = np.zeros((len(design.paths.random), cohort.columns.shape[1]), dtype=bool)
    for p, values in enumerate(cohort.values):
        is_read[p] = values is not None and values.seen.any(axis=0)
    is_read[[block.marker for block in design.term.blocks if isinstance(block, MarkerPath)]] = True
    return (design.paths.random[:, :, None] & is_read[:, None]).reshape(design.paths.terms, -1)
