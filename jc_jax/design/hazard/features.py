"""The features of a hazard: what each of its association coefficients multiplies.

One `Association` of the user's may need many coefficients: one for each column of a covariate that
it interacts with, and for each of those, one for each interval or each function of time.
"""

from collections.abc import Sequence
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from jc_jax.data.study import Coding
from jc_jax.design.hazard.bases import ends_of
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
    """The markers that it averages. There is one, unless the association is shared."""
    column: int
    """The covariate column by which it is multiplied, where 0 is the constant."""
    term_without_times: str = ""
    """If the association changes with time, its label in the table without the times."""
    interval: int | None = None
    """The only interval of the grid in which it acts, if the association differs by interval."""
    piece: int | None = None
    """Which basis function of `Association.over_time` it has, if that is given."""

    @property
    def changes_with_time(self) -> bool:
        """Whether the coefficient is one of several that share follow-up between them."""
        return (self.interval, self.piece) != (None, None)


def readers_of(features: Sequence[Feature], markers: int) -> list[list[int]]:
    """List, for each marker, the coefficients that need a slot in its part of a `Loading`.

    `reduce_rank` may mix the markers of a shared association whose coefficient changes with time.
    So such markers form a group, each member of which has the slots of all.
    """
    group = np.arange(markers)
    for feature in features:
        if len(feature.markers) > 1 and feature.changes_with_time:
            group[np.isin(group, group[list(feature.markers)])] = group[feature.markers[0]]
    readers: list[list[int]] = [[] for _ in group]
    for j, feature in enumerate(features):
        for g in set(group[list(feature.markers)]):
            readers[g].append(j)
    return [readers[g] for g in group]


def features_of(
    model: Description, coding: Coding, chosen: Sequence[str] | None, cause: str
) -> list[Feature]:
    """List the features of a cause that reads the `chosen` markers, or all if that is None."""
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
        columns = [(0, name)]
        if association.interaction:
            located = locate(coding.covariates, [association.interaction])
            columns = [(column, f"{name} × {covariate}") for column, covariate in located]
        for (column, term), (when, *place) in product(columns, _periods(association, coding)):
            label = Label("association", term + when, association.label, cause)
            whole = term if when else ""
            features.append(Feature(label, association, tuple(markers), column, whole, *place))
    return features


def _periods(association: Association, coding: Coding) -> list[tuple]:
    """List an association's coefficients over time: each one's words, `interval` and `piece`."""
    if curve := association.over_time:
        names = curve.names(ends_of(curve, coding))
        preposition = " in " if isinstance(curve, Piecewise) else " "
        return [(preposition + name, None, k) for k, name in enumerate(names)]
    if association.by_interval:
        intervals = enumerate(pairwise(coding.grid))
        return [(f" in ({start:.8g}, {end:.8g}]", k, None) for k, (start, end) in intervals]
    return [("", None, None)]
