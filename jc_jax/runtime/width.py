"""How many whole bootstrap replicates advance together in a vmap."""

from dataclasses import replace

from jc_jax.runtime.kernel import width_of
from jc_jax.runtime.resources import Resources

_ACCELERATOR_WIDTH = 64
"""With ten imputations each, so many replicates are 640 fits at a time."""


def width(resources: Resources, replicate_bytes: float) -> int:
    """Give `kernel.width_of` for replicates, whose default on an accelerator is narrower."""
    widest = width_of(resources, replicate_bytes)
    return widest if resources.vmap_width else min(widest, _ACCELERATOR_WIDTH)


def at_width(resources: Resources, replicate_bytes: float) -> Resources:
    """Fix the `width` in the resources, for a kernel that works in far more memory than it takes.

    Left to itself, a kernel judges its working memory by the size of its arguments.
    """
    return replace(resources, vmap_width=width(resources, replicate_bytes))
