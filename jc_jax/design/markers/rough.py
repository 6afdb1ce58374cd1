"""Rough fits of the markers' mixed model, in NumPy, that leave the events out."""

import numpy as np

from jc_jax.data.study import Histories
from jc_jax.design import Design
from jc_jax.design.cohort import Cohort
from jc_jax.design.markers.covariance import Factored
from jc_jax.design.markers.effects import Effects
from jc_jax.design.markers.paths import PathDesign
from jc_jax.design.markers.summaries import Summaries, least_squares_path
from jc_jax.design.markers.values import started
from jc_jax.design.markers.working import with_working_values
from jc_jax.design.parameters import MixedParameters, StandardParameters

_ROUNDS, _STEPS = 3, 6
"""Each round settles any working values anew, and then takes so many steps."""


def guess_by_moments(
    paths: PathDesign, data: Summaries, columns: np.ndarray, factors: int | str | None
) -> MixedParameters:
    """Fit each mean path by least squares, and split the variance about it.

    The residual variance is that about each subject's own path, if enough values are to spare. The
    rest goes to the random intercept, and a tenth as much to each other random term.
    """
    means = np.zeros((len(paths.markers), paths.width, paths.columns))
    variance, noise = np.zeros(paths.random.shape), np.zeros(len(means))
    for p in range(len(means)):
        root, projection, leftover, count = summaries = Summaries(*(field[p] for field in data))
        means[p] = least_squares_path(paths, p, summaries, columns)
        fitted = np.einsum("abi,bi->ai", root, means[p] @ columns)
        squares = ((projection - fitted) ** 2).sum() + leftover.sum()
        total = max(squares / count.sum(), 1e-10)
        spare = count.sum() - np.count_nonzero(np.diagonal(root))
        noise[p] = np.clip(leftover.sum() / spare, 1e-8 * total, total) if spare > 4 else total / 2
        shares = np.where(np.arange(paths.width) == 0, 1.0, 0.1) * paths.random[p]
        variance[p] = max(total - noise[p], 0.1 * total) * shares
        if p not in paths.noisy:
            noise[p], variance[p] = 1.0, shares
    if factors is None:
        return MixedParameters(means.reshape(paths.terms, -1), np.diag(variance.ravel()), noise)
    sigma = Factored(np.zeros((paths.terms, int(factors))), variance[:, None] * np.eye(paths.width))
    return MixedParameters(means.reshape(paths.terms, -1), sigma, noise)


def rough_paths(design: Design, histories: Histories) -> Effects:
    """Estimate the coefficients of each subject's path, in a model of one marker.

    A few steps of the EM algorithm improve on the guess. With the mean m and the variance V of each
    subject's random effects given their values, the regression of m on the covariates joins the
    fixed effects, and Σ becomes the mean of mm' + V for what is left of m.
    """
    paths, histories = design.paths, started(design, histories)
    cohort, errors = Cohort.of_gaussian_part(design, histories), design.measurement.errors
    columns, free = cohort.columns, paths.mean_space(0)
    mixed = guess_by_moments(paths, cohort.data, columns, None)
    at = StandardParameters(np.zeros(len(design.hazard.labels)), mixed, design.psi.start(histories))
    # The changes of the fixed effects that a change of the random effects can make up for.
    moves = free.reshape(paths.width, paths.columns, -1) * paths.random[0, :, None, None]
    moved = (moves.mT @ columns).swapaxes(1, 2).reshape(-1, free.shape[1])
    regression = np.linalg.pinv(moved)
    for _ in range(_ROUNDS):
        cohort = Cohort.of_gaussian_part(design, with_working_values(design, histories, at))
        for _ in range(_STEPS):
            effects = cohort.random_effects(at, errors)
            change = moves @ (regression @ effects.mean.ravel())
            left = effects.mean - change @ columns
            sigma = left @ left.T / left.shape[1] + effects.within(paths.width)[0].mean(axis=-1)
            mixed = mixed._replace(fixed_effects=mixed.fixed_effects + change, covariance=sigma)
            at = at._replace(markers=mixed)
    effects = cohort.random_effects(at, errors)
    return effects._replace(mean=effects.mean + mixed.fixed_effects @ columns)
