"""How long the chains will take, from the time of one evaluation of the posterior."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jc_jax.methods.bayes import Bayes, guided, surrogate
from jc_jax.methods.bayes.sampler import Sampler
from jc_jax.methods.duration import foresee

_TREE = 7
"""The gradients in a usual transition of NUTS. A hard posterior takes more."""
_ENOUGH_DRAWS = 1600
"""The draws of all chains together that usually pass the diagnostics."""


def foresee_chains(
    options: Bayes, sampler: Sampler, y: np.ndarray, data: Any, are_guided: bool
) -> None:
    """Time the posterior at y, and tell the user if the chains will take long."""
    gradient = _seconds(lambda: sampler.at(y[None], data))
    if are_guided:
        learnt = min(surrogate.capacity(len(y)) // 2, options.chains * options.warmup)
        value = _seconds(lambda: sampler.values(y[None], data))
        seconds = learnt * gradient + options.chains * (guided.BURN_IN + options.draws) * value
    else:
        seconds = options.chains * (options.warmup + options.draws) * _TREE * gradient
    foresee(seconds / sampler.chains_at_once(options.chains, data), _remedy(options, are_guided))


def _remedy(options: Bayes, are_guided: bool) -> str:
    """Name the options that would save most."""
    sentences, draws = [], -(-_ENOUGH_DRAWS // options.chains)
    if are_guided:
        sentences.append("It takes ten times as long or more if the posterior is far from normal.")
    if options.target_accept is not None and not options.shrinks:
        sentences.append("Without target_accept, a sampler ten times as quick is tried first.")
    if options.draws >= 2 * draws and not options.shrinks:
        sentences.append(f"Bayes(draws={draws}) is quicker, and often gives enough draws.")
    exact = "Exact(penalty='lasso')" if options.shrinks else "'exact'"
    return " ".join([*sentences, f"method={exact} is far quicker."])


def _seconds(evaluate: Callable[[], Any]) -> float:
    """The shortest time of three calls, since the first may compile and any may be held up."""
    times = []
    for _ in range(3):
        began = time.monotonic()
        evaluate()
        times.append(time.monotonic() - began)
    return min(times)
