"""What a search aims at. The aims are lower where a fine quadrature rule is costly.

If the integral holds the events alone, the rounds of the search go on until the rule meets the
user's tolerance. With measurements in it, the rounds use a rough rule, which finds the maximum
and gives the Hessian, and only the last steps use a fine one.
"""

from typing import NamedTuple

from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.methods.exact.search.rule_check import RuleTolerance

SETTLED_GAIN = 0.01
"""A round that gains less log-likelihood than this has left the nodes where they belong."""
NEAR = 0.02
"""The standard errors by which a product rule may miss the maximum, and still give the Hessian
there to within 1%."""
_STALE = 0.2
"""With measurements in the integral, a Hessian is off by about 1% after so many SEs of travel."""
_ROUGH_NODES = 2**11


class Tolerances(NamedTuple):
    """The aims of one search. A distance is in standard errors, and a gain in log-likelihood."""

    in_rounds: RuleTolerance
    """What the quadrature rule must meet for the rounds to end."""
    at_the_end: RuleTolerance
    """What it must meet in the last steps, if any are taken."""
    misleading_error: float
    """A rule with a larger error may have led the optimiser astray."""
    settled_gain: float
    """The rounds may end after one that gains less log-likelihood."""
    stale_distance: float
    """A Hessian that was measured further from the maximum does not serve there."""
    arrival_distance: float = 0.0
    """A round that ends this near its rule's maximum has converged, whatever the optimiser says."""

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
            rule = RuleTolerance(tolerance or (0.05 if is_sampled else 1e-3), max_nodes)
            return cls(rule, rule, misleading, SETTLED_GAIN, stale_distance=2 * NEAR)
        near = 0.5 if is_sampled else NEAR
        return cls(
            RuleTolerance(near, min(max_nodes, _ROUGH_NODES), leeway=misleading / near),
            RuleTolerance(tolerance or (0.1 if is_sampled else 0.005), max_nodes),
            misleading,
            settled_gain=2 * misleading,
            stale_distance=max(_STALE, 1.5 * near),
            arrival_distance=0.01,  # Moving the nodes moves a rough rule's maximum by as much.
        )
