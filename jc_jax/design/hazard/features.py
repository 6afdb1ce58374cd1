"""The features of a hazard: what each of its association coefficients multiplies.

One `Association` of the user's may need many coefficients: one for each column of a covariate that
it interacts with; for each of those, one for each function of its shape; and for each of those, one
for each interval or each function of time.
"""

from collections.abc import Sequence
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from jc_jax.data.prepare.readings import level_scores
from jc_jax.data.study import Coding
from jc_jax.design.hazard.bases import periods_of
from jc_jax.design.parameters import Label
from jc_jax.design.scaling import locate
from jc_jax.design.shapes import FittedShape
from jc_jax.errors import DataError
from jc_jax.model.association import Association
from jc_jax.model.curves import TimeCurve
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
    shape: FittedShape | None = None
    """The functions of what is read from the path, if the association is curved or a product."""
    function: int = 0
    """Which of those functions it has."""
    partner: int | None = None
    """The marker by whose true value it is multiplied, if any."""
    varying: int | None = None
    """The time-varying column by which it is multiplied, if any."""

    @property
    def over_time(self) -> TimeCurve | None:
        """The curve by which the association changes with time, if it does."""
        return self.association.over_time

    @property
    def readings(self) -> list[tuple[int, Association]]:
        """Each marker that it reads, with the form that it takes of that marker's path."""
        partner = [] if self.partner is None else [(self.partner, Association())]
        return [*((p, self.association.reading) for p in self.markers), *partner]

    @property
    def is_product(self) -> bool:
        """Whether it is multiplied by a marker or by a time-varying covariate."""
        return (self.partner, self.varying) != (None, None)

    @property
    def is_line(self) -> bool:
        """Whether it is linear in the random effects, and so is part of the linear predictor."""
        return self.shape is None or (self.shape.has_line and not self.function + self.is_product)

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
    model: Description, coding: Coding, chosen: Sequence[str] | None, cause: str, are_modelled: bool
) -> list[Feature]:
    """List the features of a cause that reads the `chosen` markers, or all if that is None.

    Unless the markers `are_modelled`, their values are on the measured scale already.
    """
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
        shape, multipliers = None, _multipliers(model, coding, association.interaction)
        if association.is_curved or multipliers[0][1].keys() - {"column"}:
            shape = _fitted_shape(model, coding, markers[0], association, are_modelled)
        for (times, multiplier), (function, curve), (when, interval, piece) in product(
            multipliers,
            enumerate([""] if shape is None else shape.names),
            _periods(association, coding),
        ):
            term, place = name + curve + times, (interval, piece, shape, function)
            label = Label("association", term + when, association.label, cause)
            feature = Feature(label, association, tuple(markers), 0, term * bool(when), *place)
            features.append(feature._replace(**multiplier))
    return features


def _fitted_shape(
    model: Description, coding: Coding, p: int, association: Association, are_modelled: bool
) -> FittedShape | None:
    """The functions that an association takes of what it reads from marker p."""
    marker, levels = model.markers[p], coding.of_marker(p).levels
    curve = coding.curve(association.curve_name(marker.expression))
    if curve.kind != "measured":
        return FittedShape(curve)
    if not are_modelled:
        return None
    scores = (0.0, 1.0) if levels is None else level_scores(marker, levels)
    return FittedShape(curve, str(marker.distribution.inverse_link), scores)


def _multipliers(model: Description, coding: Coding, text: str | None) -> list[tuple[str, dict]]:
    """List what an interaction multiplies by: the words for each, and the fields of its feature."""
    if text is None:
        return [("", {})]
    if text in (names := [marker.expression for marker in model.markers]):
        return [(f" × {text}", {"partner": names.index(text)})]
    if any(covariate.expression == text for covariate in coding.time_varying):
        return [(f" × {n}", {"varying": j}) for j, n in locate(coding.time_varying, [text], 0)]
    return [(f" × {name}", {"column": j}) for j, name in locate(coding.covariates, [text])]


def _periods(association: Association, coding: Coding) -> list[tuple]:
    """List an association's coefficients over time: each one's words, `interval` and `piece`."""
    if association.by_interval:
        intervals = enumerate(pairwise(coding.grid))
        return [(f" in ({start:.8g}, {end:.8g}]", k, None) for k, (start, end) in intervals]
    return [(words, None, piece) for words, piece in periods_of(association.over_time, coding)]
