"""All that a finished fit knows. It holds nothing about a single subject, so it may be saved."""

from dataclasses import dataclass

import numpy as np

from jc_jax.data.study import Usage
from jc_jax.design import Design
from jc_jax.design.parameters import UserParameters
from jc_jax.methods.base import Estimate, Method, Replicates, generator
from jc_jax.methods.leverage import typical_freedom
from jc_jax.numerics.status import Status

_FARTHEST = 10.0
"""The largest factor of a draw. With two degrees of freedom, one in a hundred would exceed it."""


@dataclass(frozen=True)
class Record:
    """The inputs and outputs of one call of `fit`."""

    design: Design
    method: Method
    seed: int
    level: float
    usage: Usage
    fingerprint: str
    estimate: Estimate
    replicates: Replicates | None

    @property
    def sample(self) -> UserParameters | None:
        """The replicates that did not fail or, with no bootstrap, the estimate's own draws."""
        if self.replicates is not None:
            kept = self.replicates.status <= Status.DIVERGED
            return self.replicates.parameters.map(lambda values: values[kept])
        if self.estimate.draws is None:
            return None
        return self.estimate.draws.map(np.concatenate)

    @property
    def draws(self) -> UserParameters | None:
        """Estimates on one leading axis, whose spread is the uncertainty of a prediction.

        They are the `sample`. With clusters its spread is itself uncertain, so the hazard and the
        mean paths of each draw are moved from the estimate by a factor √(ν / χ²), which turns a
        normal distribution into Student's with ν degrees of freedom.
        """
        sample, centre = self.sample, self.estimate.parameters
        if sample is None or self.estimate.freedom is None:
            return sample
        from scipy.special import chdtri

        count, coefficients = sample.hazard.shape
        freedom = typical_freedom(self.estimate.freedom[:coefficients])
        shares = (generator(self.seed, "student").permutation(count)[:, None] + 0.5) / count
        factor = np.sqrt(freedom / chdtri(freedom, shares)).clip(max=_FARTHEST)
        sample = sample._replace(hazard=centre.hazard + factor * (sample.hazard - centre.hazard))
        if sample.fixed is None or centre.fixed is None:
            return sample
        return sample._replace(fixed=centre.fixed + factor * (sample.fixed - centre.fixed))
