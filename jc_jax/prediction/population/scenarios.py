"""A table of subjects, read once for each level to which one of its columns is set."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jc_jax.data.prepare.outcomes import read_weights
from jc_jax.data.prepare.pipeline import read_constant
from jc_jax.data.study import Histories, Measurements
from jc_jax.data.tables.columns import to_labels
from jc_jax.data.tables.evaluate import sorted_levels
from jc_jax.data.tables.records import Records
from jc_jax.data.tables.table import Table
from jc_jax.design import Design
from jc_jax.errors import DataError
from jc_jax.guards.text import listing, quote
from jc_jax.model.expression import names, parse
from jc_jax.model.options import as_tuple, check_distinct
from jc_jax.prediction.dynamic.patients import range_notes

_MOST_LEVELS = 12


class Scenarios(NamedTuple):
    """The first level is the reference."""

    covariate: str | None
    levels: list[Any]
    columns: Float[np.ndarray, "levels columns subjects"]
    """On the standard scale."""
    weight: Float[np.ndarray, " subjects"]
    strata: Int[np.ndarray, " strata"]
    """The strata in which any subject stands at any level."""
    notes: list[str]


def read_scenarios(design: Design, subjects: Any, covariate: Any, levels: Any) -> Scenarios:
    """The column itself is set, so every expression that reads it follows."""
    model, table = design.model, Table(subjects, "subjects")
    if model.time_varying:
        raise DataError(
            f"The risk of a population would need the whole course of {listing(model.time_varying)}"
            " for each subject. Fit with constant covariates, or use predict_risk with "
            "time_varying=."
        )
    frame = table.frame.copy(deep=False)
    if table.find(model.id) is None:
        frame[model.id] = np.arange(len(frame))
    if covariate is None:
        if levels is not None:
            raise DataError("levels are those of a covariate. Name it, as in covariate='arm'.")
        chosen, frames = [""], [frame]
    else:
        _check_used(design, covariate)
        chosen = _levels(design, frame, covariate) if levels is None else _given(levels)
        position = table.find(covariate)
        header = covariate if position is None else frame.columns[position]
        frames = [frame.copy(deep=False) for _ in chosen]
        for own, level in zip(frames, chosen, strict=True):
            own[header] = level
    columns, strata, notes = [], [], []
    for records in (Records(own, None, model.id) for own in frames):
        _, values = read_constant(model, records, design.coding, np.ones(len(records.ids), bool))
        nothing = (Measurements(np.zeros(0, int), np.zeros(0), np.zeros(0)),) * len(model.markers)
        histories = Histories(
            records.ids.to_numpy(), nothing, values, np.zeros((0, 1, len(records.ids)))
        )
        columns.append(design.scaling.columns(histories))
        strata.append(design.hazard.stratum_of(histories))
        notes += [*records.notes, *range_notes(design, histories)]
    weight = None
    if model.weights and all(map(records.has, _columns_of(model.weights, records))):
        weight = read_weights(model, records)
    elif model.weights:
        notes.append(
            f"The table lacks the weights {quote(model.weights)}, so its subjects count alike."
        )
    weight = np.ones(len(records.ids)) if weight is None else weight
    return Scenarios(covariate, chosen, np.array(columns), weight, np.unique(strata), notes)


def _columns_of(text: str, records: Records | None = None) -> list[str]:
    if records is not None and records.has(text):
        return [text]
    try:
        return list(names(parse(text)))
    except DataError:  # a column's own name need not parse
        return [text]


def _check_used(design: Design, covariate: Any) -> None:
    texts = [*design.model.constant_covariates, *filter(None, [design.model.strata])]
    used = list(dict.fromkeys(name for text in texts for name in _columns_of(text)))
    if not isinstance(covariate, str) or covariate not in (*used, *texts):
        raise DataError(
            f"No covariate of the model reads the column {quote(covariate)}, so setting it would "
            "change nothing. " + (f"Use one of {listing(used, 12)}." if used else "Fit with it.")
        )


def _given(levels: Any) -> list[Any]:
    chosen = as_tuple(levels, "levels", _MOST_LEVELS)
    if not chosen or not all(np.isscalar(level) for level in chosen):
        raise DataError(
            f"levels must be values of the covariate, as in [0, 1], not {quote(levels)}."
        )
    check_distinct(chosen, "levels")
    return list(chosen)


def _levels(design: Design, frame: pd.DataFrame, covariate: str) -> list[Any]:
    """A factor's fitted levels, or else the few values that the table has."""
    for own in design.coding.covariates:
        if own.expression == covariate and own.levels:
            return list(own.levels)
    expression = Records(frame, None, design.model.id).by_subject(covariate, "covariate")
    found = list(sorted_levels(to_labels(expression.value())).levels)
    if not 2 <= len(found) <= _MOST_LEVELS:
        raise DataError(
            f"{expression.title} has {len(found):,} distinct values in this table. Say which to "
            "compare, with the reference first, as in levels=[50, 60]."
        )
    numbers = pd.to_numeric(pd.Series(found), errors="coerce")
    return found if numbers.isna().any() else numbers.tolist()
