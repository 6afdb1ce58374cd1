"""The first guess at the parameters, from which a search starts if nothing better is known."""

import numpy as np

from jc_jax.design.markers.covariance import Factored
from jc_jax.design.markers.paths import PathDesign
from jc_jax.design.markers.summaries import Summaries, least_squares_path
from jc_jax.design.parameters import MixedParameters, StandardParameters
from jc_jax.likelihood.coordinates import Position, locate
from jc_jax.likelihood.study.likelihood import Likelihood


def first_guess(likelihood: Likelihood) -> Position:
    """Guess by the moments of the markers, and by a constant hazard with no association."""
    design, cohort = likelihood.design, likelihood.cohort
    events = exposure = 0.0
    for who, _, seen in likelihood.groups:
        # An event that is known only to lie in a window has rows that count without exposure.
        has_event = np.any([seen.failed, seen.counted > seen.exposure], axis=(0, 1))
        events += has_event @ likelihood.real_weight[who]
        exposure += seen.counted.sum(axis=0) @ likelihood.weight[who]
    theta = design.flat_hazard(np.asarray(events / max(exposure, 1e-3)))
    markers = _markers_guess(design.paths, cohort.data, cohort.columns, design.model.factors)
    psi = design.psi.start(likelihood.study.histories)
    return locate(design, StandardParameters(theta, markers, psi))


def _markers_guess(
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
