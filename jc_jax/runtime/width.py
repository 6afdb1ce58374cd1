"""How many replicates advance together in a vmap."""

from dataclasses import replace

from jc_jax.runtime.kernel import width_of
from jc_jax.runtime.resources import Resources

_ACCELERATOR_WIDTH = 64
"""With ten imputations each, these replicates are 640 fits at a time."""


def width(resources: Resources, bytes_each: float) -> int:
    """The user's width or else the device's, as far as the memory allows."""
    lanes = width_of(resources, bytes_each)
    return lanes if resources.vmap_width else min(lanes, _ACCELERATOR_WIDTH)


def at_width(resources: Resources, bytes_each: float) -> Resources:
    """For a kernel whose lanes take far more memory than their arguments show."""
    return replace(resources, vmap_width=width(resources, bytes_each))
