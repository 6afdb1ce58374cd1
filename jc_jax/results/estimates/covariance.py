"""The covariance of the random effects, for some markers or all."""

from typing import Any

import numpy as np
import pandas as pd

from jc_jax.design.markers.covariance import entries
from jc_jax.errors import DataError
from jc_jax.guards.limits import MAX_MARKERS
from jc_jax.guards.text import listing
from jc_jax.methods.record import Record
from jc_jax.model.options import as_tuple

_MOST_EFFECTS = 4000
"""The most random effects in one table. Their covariance matrix takes 128 MB."""


def covariance_table(record: Record, markers: Any) -> pd.DataFrame:
    """The table of `Fit.covariance`: the block of Σ for the random effects of some markers."""
    paths, sigma = record.design.paths, record.estimate.parameters.sigma
    if sigma is None:
        raise DataError(
            f"method={record.method.name!r} has no model of the markers. Use method='exact'."
        )
    effects: dict[str, list[int]] = {}
    for position, (marker, _) in enumerate(paths.random_labels):
        effects.setdefault(marker, []).append(position)
    names = list(effects) if markers is None else as_tuple(markers, "markers", MAX_MARKERS)
    if unknown := [name for name in names if not isinstance(name, str) or name not in effects]:
        raise DataError(
            f"The model has no marker {listing(unknown)}. It has {listing(effects, 10)}."
        )
    chosen = [position for name in names for position in effects[name]]
    if len(chosen) > _MOST_EFFECTS:
        raise DataError(
            f"The covariance of {len(chosen):,} random effects is too large for one table. Name "
            "some markers, as in covariance(['x1', 'x2'])."
        )
    places = paths.places(sigma)[chosen]
    labels = [": ".join(paths.random_labels[position]) for position in chosen]
    return pd.DataFrame(np.array(entries(sigma, places[:, None], places)), labels, labels)
