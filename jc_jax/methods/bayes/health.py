"""Whether chains can be trusted, by ArviZ's diagnostics."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.guards.text import counted, listing
from jc_jax.runtime.arviz_import import using_arviz

MAX_R_HAT, LEAST_ESS = 1.01, 400
"""The limits for R-hat and for the effective sample size, from Vehtari and others (2021)."""


class Health(NamedTuple):
    """The diagnostics of some chains. Each has one number for each quantity that was drawn."""

    r_hat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray

    @property
    def unmixed(self) -> np.ndarray:
        """The quantities on which the chains disagree, or that did not move."""
        return ~(self.r_hat <= MAX_R_HAT)

    @property
    def scarce(self) -> np.ndarray:
        """The quantities with too few effective draws."""
        return ~(np.minimum(self.ess_bulk, self.ess_tail) >= LEAST_ESS)


def diagnose(values: Float[np.ndarray, "chains draws quantities"]) -> Health:
    """Compute the rank-normalised split R-hat and effective sizes. A lone chain is cut in two."""
    import xarray

    if len(values) == 1:
        values = values[0, : values.shape[1] // 2 * 2].reshape(2, -1, values.shape[2])
    data = xarray.Dataset({"x": (("chain", "draw", "quantity"), values)})
    with using_arviz() as arviz, np.errstate(invalid="ignore", divide="ignore"):
        tail = arviz.ess(data, method="tail", prob=(0.05, 0.95))
        results = arviz.rhat(data), arviz.ess(data, method="bulk"), tail
    return Health(*(result["x"].to_numpy() for result in results))


def complaints(health: Health, names: Sequence[str], diverging: np.ndarray) -> Iterator[str]:
    """A warning for each way in which the sampling fell short."""

    def named(rows: np.ndarray) -> str:
        return listing([names[row] for row in np.flatnonzero(rows).tolist()], 4)

    if diverging.any():
        yield (
            f"{int(diverging.sum()):,} of {counted(diverging.size, 'transitions')} diverged, so "
            "the draws may miss part of the posterior. Raise target_accept toward 0.99, or use "
            "tighter priors or a simpler model."
        )
    if health.unmixed.any():
        yield (
            f"R-hat is above {MAX_R_HAT} for {named(health.unmixed)}, at most "
            f"{health.r_hat.max():.4f}: the chains do not yet agree. Raise warmup and draws."
        )
    if health.scarce.any():
        least = min(health.ess_bulk.min(), health.ess_tail.min())
        yield (
            f"The effective sample size is below {LEAST_ESS} for {named(health.scarce)}, as low "
            f"as {least:,.0f}, so their intervals are imprecise. Raise draws."
        )
