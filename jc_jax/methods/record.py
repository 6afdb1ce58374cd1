"""All that a finished fit knows. It holds nothing about a single subject, so it may be saved."""

from dataclasses import dataclass

import numpy as np

from jc_jax.data.study import Usage
from jc_jax.design import Design
from jc_jax.design.parameters import Parameters
from jc_jax.methods.base import Estimate, Method, Replicates
from jc_jax.numerics.status import Status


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
    def draws(self) -> Parameters | None:
        """Estimates on one leading axis, whose spread is the uncertainty.

        They are the replicates that did not fail or, with no bootstrap, the estimate's own draws.
        """
        if self.replicates is not None:
            kept = self.replicates.status <= Status.DIVERGED
            return self.replicates.parameters.map(lambda values: values[kept])
        if self.estimate.draws is None:
            return None
        return self.estimate.draws.map(np.concatenate)
