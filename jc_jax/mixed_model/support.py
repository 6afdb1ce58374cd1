"""How many subjects each fixed effect rests on.

A sandwich learns a variance from the residuals of those subjects alone. For a covariate's level
that one subject has, the residual is zero and the standard error is far too small.
"""

import numpy as np
from jaxtyping import Float

from jc_jax.design.markers.paths import PathDesign
from jc_jax.mixed_model.influence import MarkerData

_AT_ONCE = 4096


def effective_subjects(paths: PathDesign, everyone: MarkerData) -> Float[np.ndarray, " fixed"]:
    """The effective number of subjects behind each fixed effect.

    It is Kish's (Σᵢ sᵢ)² / Σᵢ sᵢ², where sᵢ is subject i's share in the variance of the effect's
    ordinary least-squares estimate.
    """
    firsts = range(0, everyone.columns.shape[1], _AT_ONCE)
    parts = [slice(first, first + _AT_ONCE) for first in firsts]
    numbers = []
    maps = np.split(paths.fixed_map, len(paths.markers), axis=1)
    for root, mean_map, to_user in zip(everyone.data.root, paths.mean_maps, maps, strict=True):
        free = mean_map[:, mean_map.any(axis=0)]
        gram = np.zeros((free.shape[1],) * 2)
        for part in parts:
            design = _design(root, everyone.columns, part) @ free
            gram += (design.mT @ design).sum(axis=0)
        weights = free @ np.linalg.solve(gram, (to_user[to_user.any(axis=1)] @ free).T)
        weights /= np.abs(weights).max(axis=0)
        total, squares = np.zeros((2, free.shape[1]))
        for part in parts:
            share = ((_design(root, everyone.columns, part) @ weights) ** 2).sum(axis=0)
            total += share.sum(axis=0)
            squares += (share**2).sum(axis=0)
        numbers.append(total**2 / squares)
    return np.concatenate(numbers)


def _design(root: np.ndarray, columns: np.ndarray, part: slice) -> np.ndarray:
    """Rows [width, subjects, width × columns] with the cross-product of each subject's design."""
    rows = np.einsum("abi,ci->aibc", root[..., part], columns[:, part])
    return rows.reshape(*rows.shape[:2], -1)
