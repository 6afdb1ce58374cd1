"""Step 4: each drawn series' empirical Bayes effects, and their error (equation 7).

They describe the draws and not the patients, so they are never shown.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.design.parameters import Mixed
from jc_jax.design.paths import PathDesign, block_diagonal
from jc_jax.methods.calibration.series import Schedule


class Effects(NamedTuple):
    """γ̂, and Var(γ̂ − γ), which for a subject with columns d is Σₐᵦ error[:, a, b] dₐ dᵦ."""

    estimate: Float[np.ndarray, "samples random subjects"]
    error: Float[np.ndarray, "samples columns columns random random"]

    def error_terms(
        self, columns: Float[np.ndarray, "samples columns subjects"]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Var(γ̂ − γ) as Σₜ Mₜ wₜ, in as few terms as `error_term_count`. The first w is 1.

        Each M is [samples, random, random] and each w [samples, subjects]. There is a term for
        each pair of columns or, where those are more, for each entry of the subject's own matrix.
        """
        samples, used, _, random, _ = self.error.shape
        if error_term_count(used, random) == pair_count(used):
            for a, b in zip(*np.triu_indices(used), strict=True):
                matrix = self.error[:, a, b] + (a != b) * self.error[:, b, a]
                yield matrix, columns[:, a] * columns[:, b]
            return
        yield np.zeros((samples, random, random)), columns[:, 0]
        for r, s in zip(*np.triu_indices(random), strict=True):
            unit = np.zeros((samples, random, random))
            unit[:, r, s] = unit[:, s, r] = 1.0
            form = np.ascontiguousarray(self.error[..., r, s])
            yield unit, (columns * (form @ columns)).sum(axis=1)


def pair_count(size: int) -> int:
    """The distinct entries of a symmetric matrix."""
    return size * (size + 1) // 2


def error_term_count(columns: int, random: int) -> int:
    """The length of `Effects.error_terms`."""
    return min(pair_count(columns), 1 + pair_count(random))


def empirical_bayes(
    paths: PathDesign,
    schedule: Schedule,
    mean_maps: np.ndarray,
    model: Mixed,
    projection: Float[np.ndarray, "samples terms subjects"],
    columns: Float[np.ndarray, "samples columns subjects"],
) -> Effects:
    """Laird and Ware's formulae. The columns of `model` and `mean_maps` are those given."""
    samples, used, _ = columns.shape
    root, random = block_diagonal(list(schedule.root)), paths.random.ravel()
    noise = np.repeat(model.residual_variance, paths.width, axis=1)[:, None] * np.eye(paths.terms)
    weights = root.T @ np.linalg.inv(root @ model.covariance @ root.T + noise)
    covariance, precision = model.covariance[:, random], weights @ root
    gain = covariance @ weights
    estimate = gain @ projection - (gain @ root @ model.path) @ columns

    # Q, the variance of the fixed effects, by which the error grows a little.
    fixed = block_diagonal([own[:, own.any(axis=0)] for own in mean_maps])
    information = precision[:, :, None, :, None] * (columns @ columns.mT)[:, None, :, None]
    information = fixed.T @ information.reshape(samples, len(fixed), -1) @ fixed
    shrink = covariance @ precision
    reach = (shrink @ fixed.reshape(paths.terms, -1)).reshape(samples, -1, fixed.shape[1])
    # A pseudo-inverse, since a level may be missing from a resample.
    error = reach @ np.linalg.pinv(information, rtol=1e-11, hermitian=True) @ reach.mT
    error = error.reshape(samples, -1, used, random.sum(), used).transpose(0, 2, 4, 1, 3).copy()
    error[:, 0, 0] += covariance[:, :, random] - shrink @ covariance.mT
    return Effects(estimate, error)
