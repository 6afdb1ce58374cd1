"""The result that every fit of a second stage gives, whether it runs in NumPy or in JAX.

It stands apart from `hazard`, so that the fit in NumPy can be imported without JAX.
"""

from typing import Any, NamedTuple


class HazardMaximum(NamedTuple):
    """Where the search for the hazard's coefficients ended, before any check for divergence."""

    coefficients: Any
    log_likelihood: Any
    information: Any
    gram: Any
    """The design's cross-product or, for Cox's model, the information at zero coefficients."""
    status: Any
    evaluations: Any
