"""Student's t has no maximum where many values lie exactly on their subjects' paths.

As σ falls to 0, a subject with k equal values and d random effects gains the factor σ^−(k − d), and
repeats of their other values loses σ^ν. So the likelihood is unbounded wherever ν is less than the
ratio of the two counts. A search that comes near that never turns back.
"""

import numpy as np
import pandas as pd

from jc_jax.data.study import Measurements
from jc_jax.design.markers.working import FittedMeasurement
from jc_jax.design.parameters import StandardParameters
from jc_jax.errors import DataError
from jc_jax.guards.text import quote
from jc_jax.likelihood.study.likelihood import Likelihood

_NEAR = 2.0
"""A search is stopped once ν falls below this multiple of that ratio."""


def refuse_spikes(likelihood: Likelihood, at: StandardParameters) -> None:
    """Refuse the data if a search is heading for σ = 0 in a marker with Student's t errors."""
    design = likelihood.design
    for p, marker in enumerate(design.model.markers):
        if marker.family != "student":
            continue
        tied, others = _counts(likelihood.study.histories.measurements[p], len(marker.random_terms))
        if FittedMeasurement(design, at, p).parameters[0] * others < _NEAR * tied:
            raise DataError(
                f"So many values of {quote(marker.expression)} are tied within subjects that "
                "family='student' has no maximum: it would take them as free of error. Leave out "
                "any that were carried forward, or use family='normal' or, for a coarse scale, "
                "family='ordinal'."
            )


def _counts(series: Measurements, effects: int) -> tuple[int, int]:
    """Add up k − d over the subjects, and the numbers of their other values."""
    table = pd.DataFrame({"subject": series.subject, "value": series.value})
    repeats = table.value_counts().groupby("subject")
    on_path = np.maximum(repeats.max(), effects)
    return int((on_path - effects).sum()), int((repeats.sum() - on_path).clip(0).sum())
