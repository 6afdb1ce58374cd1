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
"""The cap on √(ν / χ²) in `Record.draws`. With ν = 2, one draw in a hundred would exceed it."""


@dataclass(frozen=True)
class Record:
    """The inputs and outputs of one call of `fit`. The data appear only as a `fingerprint`."""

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
        """The replicates that did not fail or, with no bootstrap, the estimate's pooled draws."""
        if self.replicates is not None:
            kept = self.replicates.status <= Status.DIVERGED
            return self.replicates.parameters.map(lambda values: values[kept])
        if self.estimate.draws is None:
            return None
        return self.estimate.draws.map(np.concatenate)

    @property
    def draws(self) -> UserParameters | None:
        """Draws of the parameters on one leading axis, from which predictions get their intervals.

        Without clusters they are the `sample`. With clusters its spread is itself uncertain, so the
        hazard's coefficients and the markers' fixed effects of each draw θ become

            θ̂ + √(ν / χ²) · (θ − θ̂),

        where θ̂ is the estimate and ν its degrees of freedom. Each draw takes another of evenly
        spaced quantiles of χ² on ν degrees of freedom. This turns a normal into Student's t.
        """
        sample, centre = self.sample, self.estimate.parameters
        if sample is None or self.estimate.freedom is None:
            return sample
        from scipy.special import chdtri

        count, coefficients = sample.hazard.shape
        freedom = typical_freedom(self.estimate.freedom[:coefficients])
        tail_areas = (generator(self.seed, "student").permutation(count)[:, None] + 0.5) / count
        factor = np.sqrt(freedom / chdtri(freedom, tail_areas)).clip(max=_FARTHEST)
        sample = sample._replace(hazard=centre.hazard + factor * (sample.hazard - centre.hazard))
        if sample.fixed is None or centre.fixed is None:
            return sample
        return sample._replace(fixed=centre.fixed + factor * (sample.fixed - centre.fixed))
