"""What the checks share: the result of a test, its p-value, and the flag on a doubtful row."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jc_jax.methods.base import Estimate


class Finding(NamedTuple):
    """A row of `Diagnostics.assumptions`, with what a warning would say."""

    assumption: str
    """The assumption's name in the table, such as "no heavy tails"."""
    marker: str
    finding: str
    """The figure that was found, in a few words."""
    p_value: float
    matters: bool
    """Whether a fault of this size could change what the fit says."""
    option: str
    """The remedy, as the user would type it."""
    warning: str
    """The warning to give if the assumption fails. It is empty if a warning about the data has
    named the cause already."""
    level: float | None = None
    """The p-value under which it is clear, if not its equal share of the assumption's level."""
    is_explained: bool = False
    """Whether it would be gone once another, clearer fault was mended."""
    plot: dict[str, str] | None = None
    """For a test of the hazard's form, the arguments of `plots.hazard_form` that show it."""
    reads: tuple[int, ...] = ()
    """For such a test, the markers whose effect it is about."""


def two_sided(z: float) -> float:
    """The two-sided p-value of a standard normal statistic, or 1 if it is not finite."""
    return math.erfc(abs(z) / math.sqrt(2)) if math.isfinite(z) else 1.0


def one_sided(z: float) -> float:
    """The upper-tail p-value of a standard normal statistic, or 1 if it is not finite."""
    return math.erfc(z / math.sqrt(2)) / 2 if math.isfinite(z) else 1.0


def sandwich_p_value(scores: np.ndarray) -> float:
    """The two-sided p-value of z = Σ sᵢ / √(Σ sᵢ²), for independent subjects' `scores` sᵢ."""
    return two_sided(scores.sum() / np.linalg.norm(scores).clip(1e-300))


def flagged(estimate: Estimate, rows: Iterable[int], flag: str, *warnings: str) -> Estimate:
    """Add a `flag` to some rows of an estimate's table, after any they have, and any `warnings`."""
    flags = {j: "; ".join(filter(None, [estimate.flags.get(j), flag])) for j in rows}
    return replace(estimate, flags=estimate.flags | flags, warnings=(*estimate.warnings, *warnings))
