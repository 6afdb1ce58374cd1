"""The memory that a design takes, known before it is built. Fitting and loading share the limit."""

import os

from jc_jax.data.study import Coding
from jc_jax.errors import DataError
from jc_jax.model.description import Description

_USUAL_MEMORY = 2**34
"""The bytes of memory that are assumed where the system does not tell."""


class TooLarge(DataError):
    """A model whose matrices alone would fill this machine."""


def check_size(model: Description, coding: Coding, markers: bool) -> None:
    """Refuse a design that needs more memory than the machine has."""
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        memory = _USUAL_MEMORY
    if (needed := 8 * _cells(model, coding, markers)) > memory:
        raise TooLarge(
            f"The model is too large: its matrices need about {needed / 1e9:,.0f} GB, and this "
            f"machine has {memory / 1e9:,.0f} GB. Use fewer markers, levels or coefficients by "
            "interval, or a larger machine."
        )


def _cells(model: Description, coding: Coding, markers: bool) -> int:
    """Estimate how many floats the largest matrices hold, with the copies made in building them.

    A design in continuous time is built at 16 times in each piece of follow-up.
    """
    times = len(coding.grid) - 1 if model.grid else 16 * (len(coding.knots) + 4)
    times *= len(model.causes)
    widths = {c.expression: len(c.terms) for c in (*coding.covariates, *coding.time_varying)}
    columns, associations = 1 + sum(widths.values()), 0
    for form in (form for marker in model.markers for form in marker.associations):
        periods = times if form.by_interval else len(getattr(form.over_time, "knots", ())) + 1
        associations += periods * widths.get(form.interaction or "", 1)
    coefficients = (associations + columns) * len(model.causes) + times
    width = max(len(marker.path.terms) for marker in model.markers)
    terms = width * len(model.markers)
    if markers and model.factors:
        by_marker = len(model.markers) * (width * columns) ** 2
        return 4 * coefficients * times * (columns + width) + 6 * by_marker
    hazard = 4 * coefficients * (coefficients + times * (columns + terms))
    if not markers:
        return hazard
    fixed = sum(
        len(marker.path.terms) * (1 + sum(widths[name] for name in marker.path_covariates))
        for marker in model.markers
    )
    return hazard + terms * (width * columns**2 + 2 * fixed * columns + 20 * terms)
