"""The features of a hazard: what each of its association coefficients multiplies."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jc_jax.data.study import Coding
from jc_jax.design.hazard.bases import (
    ends_of,
)
from jc_jax.design.parameters import Label
from jc_jax.design.scaling import locate
from jc_jax.errors import DataError
from jc_jax.model.association import Association
from jc_jax.model.curves import Piecewise
from jc_jax.model.description import Description


class Feature(NamedTuple):
    """What one association coefficient multiplies."""

    label: Label
    association: Association
    markers: tuple[int, ...]
    """The markers whose mean is taken: usually one."""
    interval: int | None
    """The only interval in which it acts, if there is one."""
    column: int
    """The user's covariate column that it is multiplied by; 0 is the constant."""
    piece: int | None = None
    """Its function of `Association.over_time`, if that is given."""
    whole: str = ""
    """If the association changes with time, its term without the times."""

    @property
    def changes_with_time(self) -> bool:
        """Whether the coefficient acts in only a part of follow-up."""
        return (self.interval, self.piece) != (None, None)


def readers_of(features: Sequence[Feature], markers: int) -> list[list[int]]:
    """The coefficients that need a slot in each marker.

    `reduce_rank` may mix the markers of a mean whose coefficient changes with time. So those
    markers share all their slots.
    """
    group = np.arange(markers)
    for feature in features:
        if len(feature.markers) > 1 and feature.changes_with_time:
            group[np.isin(group, group[list(feature.markers)])] = group[feature.markers[0]]
    readers: list[list[int]] = [[] for _ in group]
    for j, feature in enumerate(features):
        for own in set(group[list(feature.markers)]):
            readers[own].append(j)
    return [readers[own] for own in group]


def features_of(
    model: Description, coding: Coding, chosen: Sequence[str] | None, cause: str
) -> list[Feature]:
    """One feature for each association coefficient, in the model's order."""
    groups: dict[tuple[Association, int | None], list[int]] = {}
    for p, marker in enumerate(model.markers):
        for association in marker.associations * (chosen is None or marker.expression in chosen):
            groups.setdefault((association, None if association.shared else p), []).append(p)
    features = []
    for (association, _), markers in groups.items():
        marker = model.markers[markers[0]]
        if association.shared and len(markers) == 1:
            raise DataError(
                f"Only {marker.expression!r} has this association with shared="
                f"{association.shared!r}. Give the same Association to each marker of the mean."
            )
        name = association.shared or marker.expression
        if len(marker.associations) > 1 and association.label != "value":
            name += f": {association.label}"
        columns = [(0, "")]
        if association.interaction:
            found = locate(coding.covariates, [association.interaction])
            columns = [(column, f" × {covariate}") for column, covariate in found]
        spans: list[tuple[int | None, int | None, str]] = [(None, None, "")]
        if association.by_interval:
            grid = enumerate(pairwise(coding.grid))
            spans = [(k, None, f" in ({a:.8g}, {b:.8g}]") for k, (a, b) in grid]
        if curve := association.over_time:
            places = enumerate(curve.names(ends_of(curve, coding)))
            spans = [(None, k, f"{' in' * isinstance(curve, Piecewise)} {at}") for k, at in places]
        for column, times in columns:
            for interval, piece, within in spans:
                label = Label("association", name + times + within, association.label, cause)
                features.append(
                    Feature(
                        label,
                        association,
                        tuple(markers),
                        interval,
                        column,
                        piece,
                        (name + times) * bool(within),
                    )
                )
    return features
