"""Where a search starts."""

import numpy as np

from jc_jax.design.markers.covariance import Factored
from jc_jax.design.markers.paths import PathDesign
from jc_jax.design.markers.summaries import Summaries, least_squares_path
from jc_jax.design.parameters import MixedParameters, StandardParameters
from jc_jax.likelihood.coordinates import Position, locate
from jc_jax.likelihood.study.likelihood import Likelihood


def first_guess(likelihood: Likelihood) -> Position:
    """Moments for the markers, and no association."""
    design, events, exposure = likelihood.design, 0.0, 0.0
    for who, _, seen in likelihood.groups:
        has_event = np.any([seen.failed, seen.counted > seen.exposure], axis=(0, 1))
        events += has_event @ likelihood.real_weight[who]
        exposure += seen.counted.sum(axis=0) @ likelihood.weight[who]
    rate = np.asarray(events / max(exposure, 1e-3))
    markers = markers_start(
        design.paths, likelihood.summaries, likelihood.columns, design.model.factors
    )
    own = design.measurement.start(likelihood.study.histories)
    return locate(design, StandardParameters(design.flat_hazard(rate), markers, own))


def markers_start(
    paths: PathDesign, data: Summaries, columns: np.ndarray, factors: int | str | None = None
) -> MixedParameters:
    """Least-squares paths, with the variance about them shared between subjects and noise."""
    path = np.zeros((len(paths.markers), paths.width, paths.columns))
    variance, noise = np.zeros(paths.random.shape), np.zeros(len(path))
    for p in range(len(path)):
        root, projection, leftover, count = own = Summaries(*(field[p] for field in data))
        path[p] = least_squares_path(paths, p, own, columns)
        fitted = np.einsum("abi,bi->ai", root, path[p] @ columns)
        squares = ((projection - fitted) ** 2).sum() + leftover.sum()
        total = max(squares / count.sum(), 1e-10)
        spare = count.sum() - np.count_nonzero(np.diagonal(root))
        noise[p] = np.clip(leftover.sum() / spare, 1e-8 * total, total) if spare > 4 else total / 2
        shares = np.where(np.arange(paths.width) == 0, 1.0, 0.1) * paths.random[p]
        variance[p] = max(total - noise[p], 0.1 * total) * shares
        if p not in paths.noisy:
            noise[p], variance[p] = 1.0, shares
    if factors is None:
        return MixedParameters(path.reshape(paths.terms, -1), np.diag(variance.ravel()), noise)
    sigma = Factored(np.zeros((paths.terms, int(factors))), variance[:, None] * np.eye(paths.width))
    return MixedParameters(path.reshape(paths.terms, -1), sigma, noise)
