"""What a search aims at.

Its rounds mostly use a rough quadrature rule, which finds the way and gives the Hessian. Only the
last steps need a rule that meets the user's tolerance. Where those fail, as on the way to an
infinite coefficient, the rounds go on with that fine rule.
"""

from typing import NamedTuple

import numpy as np

from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.methods.exact.search.rule_check import RuleTolerance

SETTLED_GAIN = 0.01
"""A round that gains less log-likelihood than this has left the nodes where they belong."""
_NEAR = 0.02
"""The standard errors by which a product rule may miss the maximum, and still give the Hessian
there to within 1%."""
_STALE = 0.2
"""With measurements in the integral, a Hessian is off by about 1% after so many SEs of travel."""
_ROUGH_NODES = 2**11


class Aim(NamedTuple):
    """When some rounds may end. A distance is in standard errors, and a gain in log-likelihood."""

    rule: RuleTolerance
    """What the quadrature rule must meet."""
    settled_gain: float
    """The last round must have gained less than this."""
    distance: float = 0.0
    """The optimiser may stop this near its rule's maximum. Zero asks for its full precision."""


class Tolerances(NamedTuple):
    """The aims of one search."""

    rough: Aim
    fine: Aim
    misleading_error: float
    """A rule with a larger error may have led the optimiser astray."""
    stale_distance: float
    """A Hessian that was measured further from the maximum does not serve there."""

    @classmethod
    def of(cls, likelihood: Likelihood, tolerance: float | None, max_nodes: int) -> "Tolerances":
        """Choose the aims for a likelihood, given the options of `Exact`.

        Quasi-Monte Carlo converges too slowly for the default tolerances of a product rule.
        """
        is_sampled = likelihood.plain_quadrature().is_sampled
        # The error of a rule in the log-likelihood adds up over the subjects, and so may grow with
        # them. Its error in the place of the maximum is judged apart, in standard errors.
        misleading = max(1.0, likelihood.subjects / 1000)
        if not likelihood.integrates_measurements:
            of_a_product = 0.005 if likelihood.terms.event.parts else 1e-3
            fine = RuleTolerance(tolerance or (0.05 if is_sampled else of_a_product), max_nodes)
            near = max(_NEAR, fine.error)
            rough = Aim(
                RuleTolerance(near, max_nodes, misleading / near), np.inf, distance=near / 7
            )
            return cls(rough, Aim(fine, SETTLED_GAIN), misleading, stale_distance=2 * near)
        fine = RuleTolerance(tolerance or (0.1 if is_sampled else 0.005), max_nodes)
        near = 0.5 if is_sampled else _NEAR
        rule = RuleTolerance(near, min(max_nodes, _ROUGH_NODES), misleading / near)
        # Moving the nodes moves a rough rule's maximum by as much as this distance.
        rough = Aim(rule, 2 * misleading, distance=0.05 if is_sampled else 0.01)
        return cls(rough, Aim(fine, SETTLED_GAIN), misleading, max(_STALE, 1.5 * near))
