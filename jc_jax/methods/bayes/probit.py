"""Draws from the posterior of calibration's probit model, for each imputation of the markers."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jc_jax.design import Design
from jc_jax.links import LINKS
from jc_jax.methods.base import generator
from jc_jax.methods.bayes import health
from jc_jax.methods.bayes.assign import EFFECT_SCALE, LEVEL_SCALE
from jc_jax.methods.bayes.chains import Schedule
from jc_jax.methods.bayes.sampler import Chains, Sampler, Target
from jc_jax.methods.two_stage import hazard
from jc_jax.runtime import kernel
from jc_jax.runtime.resources import Resources
from jc_jax.runtime.threads import in_threads

_SCHEDULE = Schedule(chains=2, warmup=200, draws=500, target_accept=0.95)


class ProbitDraws(NamedTuple):
    """The draws and diagnostics of each imputation, whose two chains stand end to end."""

    draws: Float[np.ndarray, "imputations draws coefficients"]
    """The hazard's coefficients, on the standard scale."""
    stats: dict[str, np.ndarray]
    """The sampler's statistics [imputations, draws], under ArviZ's names."""
    r_hat: Float[np.ndarray, "imputations coefficients"]
    ess_bulk: Float[np.ndarray, "imputations coefficients"]
    ess_tail: Float[np.ndarray, "imputations coefficients"]


def _log_posterior(
    theta: Array, data: tuple[hazard.PersonPeriods, hazard.SharedDesign, Any]
) -> tuple[Array, tuple]:
    rows, terms, scale = data
    log_prior = -0.5 * ((theta / scale) ** 2).sum()
    return hazard.log_likelihood(theta, rows, terms, LINKS["probit"]) + log_prior, ()


TARGET = Target(_log_posterior)


def sample(
    design: Design,
    rows: hazard.PersonPeriods,
    terms: hazard.SharedDesign,
    start: Float[np.ndarray, "#imputations coefficients"],
    seed: int,
    resources: Resources,
    first: int = 0,
) -> ProbitDraws:
    """Draw from each imputation's posterior, under the default priors of `Bayes`.

    `rows` and `terms` have a first axis of imputations, which are numbered from `first`. An
    imputation's draws depend on its data, the start, the seed and its number alone.
    """
    imputations, _, subjects = rows.weight.shape
    scale = np.where(design.hazard.baseline.any(axis=1), LEVEL_SCALE, EFFECT_SCALE)
    starts = np.broadcast_to(np.nan_to_num(start), (imputations, len(scale))).clip(-scale, scale)
    sampler = Sampler(TARGET, replace(resources, workers=1, progress=False))
    spare = kernel.capacity(subjects) - subjects

    def sample_imputation(m: int) -> Chains:
        padded = [np.pad(a[m].astype(float), [(0, 0)] * (a.ndim - 2) + [(0, spare)]) for a in rows]
        data = hazard.PersonPeriods(*padded), jax.tree.map(lambda a: a[m], terms), scale
        mode = sampler.mode(starts[m], subjects**-0.5, data)
        return sampler.sample(mode, _SCHEDULE, generator(seed, "sampled probit", first + m))

    runs = in_threads(sample_imputation, range(imputations), resources.workers)
    diagnostics = np.array([health.diagnose(chains.y) for chains in runs])
    joined = jax.tree.map(lambda *arrays: np.stack(list(map(np.concatenate, arrays))), *runs)
    return ProbitDraws(joined.y, joined.stats, *diagnostics.swapaxes(0, 1))
