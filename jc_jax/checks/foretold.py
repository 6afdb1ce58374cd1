"""Warnings about the data that the warning of a diverged estimate would repeat.

An interval or a level with no event is looked for in the data, because a prior or a penalty would
hide it. Where the estimate does diverge, only the estimate's warning is given, since a saved fit
keeps that one.
"""

from collections.abc import Iterable

import numpy as np

from jc_jax.data.study import Study
from jc_jax.data.validate.follow_up import baseline_notes
from jc_jax.data.validate.separation import empty_level_notes
from jc_jax.design import Design
from jc_jax.methods.base import Estimate
from jc_jax.model.causes import about_cause
from jc_jax.model.description import Description


def diverged_parameters(design: Design, estimate: Estimate) -> set[str]:
    """Name the kinds of the hazard's parameters, such as "baseline", of which one has diverged."""
    # A search that was stopped has a separate warning, which need not name what diverged.
    if "search_stopped_by" in estimate.details:
        return set()
    diverged = np.nan_to_num(estimate.parameters.limit) != 0
    return {design.hazard.labels[j].parameter for j in np.flatnonzero(diverged)}


def unrepeated(
    notes: Iterable[str], model: Description, study: Study, diverged: set[str]
) -> list[str]:
    """Give each of the data's warnings once, except those about a parameter that `diverged`."""
    repeated: set[str] = set()
    for c, name in enumerate(model.causes if diverged else ()):
        of_cause, part = model.of_cause(name), study.of_cause(c)
        foretold = empty_level_notes(of_cause, part) if "hazard_covariate" in diverged else []
        if "baseline" in diverged and not model.is_continuous:
            foretold += baseline_notes(of_cause, part)
        repeated.update(about_cause(name * model.competes, note) for note in foretold)
    return [note for note in dict.fromkeys(notes) if note not in repeated]
