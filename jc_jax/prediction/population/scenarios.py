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
"""The most levels that may be compared. Each takes two integrals."""


class Scenarios(NamedTuple):
    """A population as it would be at each level of a covariate. The first is the reference."""

    covariate: str | None
    levels: list[Any]
    columns: Float[np.ndarray, "levels columns subjects"]
    """The subjects' covariates at each level, on the standard scale."""
    weight: Float[np.ndarray, " subjects"]
    strata: Int[np.ndarray, " strata"]
    """The strata in which any subject stands at any level."""
    notes: list[str]
    """The warnings that arose in reading the table."""


def read_scenarios(design: Design, subjects: Any, covariate: Any, levels: Any) -> Scenarios:
    """Read a table of subjects once for each level, with the column `covariate` set to it.

    The user's column itself is set, so every expression that reads it follows. With no covariate
    there is one scenario, in which the subjects stay as they are.
    """
    model, table = design.model, Table(subjects, "subjects")
    if model.time_varying:
        raise DataError(
            "The risk of a population would need the whole course of "
            f"{listing(model.varying_covariates)} for each subject. Fit with constant covariates, "
            "or use predict_risk with time_varying=."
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
        chosen = (
            _default_levels(design, frame, covariate) if levels is None else _given_levels(levels)
        )
        position = table.find(covariate)
        header = covariate if position is None else frame.columns[position]
        frames = [frame.copy(deep=False) for _ in chosen]
        for copy, level in zip(frames, chosen, strict=True):
            copy[header] = level
    columns, strata, notes = [], [], []
    unmeasured = (Measurements(np.zeros(0, int), np.zeros(0), np.zeros(0)),) * len(model.markers)
    for records in (Records(scenario, None, model.id) for scenario in frames):
        ids = records.ids.to_numpy()
        _, values = read_constant(model, records, design.coding, np.ones(len(ids), bool))
        histories = Histories(ids, unmeasured, values, np.zeros((0, 1, len(ids))))
        columns.append(design.scaling.columns(histories))
        strata.append(design.hazard.stratum_of(histories))
        notes += [*records.notes, *range_notes(design, histories)]
    weight = None
    if model.weights and (
        records.has(model.weights) or all(map(records.has, _columns_of(model.weights)))
    ):
        weight = read_weights(model, records)
    elif model.weights:
        notes.append(
            f"The table lacks the weights {quote(model.weights)}, so its subjects count alike."
        )
    weight = np.ones(len(records.ids)) if weight is None else weight
    return Scenarios(covariate, chosen, np.array(columns), weight, np.unique(strata), notes)


def _columns_of(text: str) -> list[str]:
    """List the columns that an expression reads."""
    try:
        return list(names(parse(text)))
    except DataError:  # The name of a column need not parse.
        return [text]


def _check_used(design: Design, covariate: Any) -> None:
    """Refuse a column that none of the model's covariates or strata reads."""
    texts = [*design.model.constant_covariates, *filter(None, [design.model.strata])]
    used = list(dict.fromkeys(name for text in texts for name in _columns_of(text)))
    if not isinstance(covariate, str) or covariate not in (*used, *texts):
        raise DataError(
            f"No covariate of the model reads the column {quote(covariate)}, so setting it would "
            "change nothing. " + (f"Use one of {listing(used, 12)}." if used else "Fit with it.")
        )


def _given_levels(levels: Any) -> list[Any]:
    """Check the levels that the user gave."""
    chosen = as_tuple(levels, "levels", _MOST_LEVELS)
    if not chosen or not all(np.isscalar(level) for level in chosen):
        raise DataError(
            f"levels must be values of the covariate, as in [0, 1], not {quote(levels)}."
        )
    check_distinct(chosen, "levels")
    return list(chosen)


def _default_levels(design: Design, frame: pd.DataFrame, covariate: str) -> list[Any]:
    """Return a factor's fitted levels, or else the few distinct values that the table has."""
    for coded in design.coding.covariates:
        if coded.expression == covariate and coded.levels:
            return list(coded.levels)
    expression = Records(frame, None, design.model.id).by_subject(covariate, "covariate")
    values = list(sorted_levels(to_labels(expression.value())).levels)
    if not 2 <= len(values) <= _MOST_LEVELS:
        raise DataError(
            f"{expression.title} has {len(values):,} distinct values in this table. Say which to "
            "compare, with the reference first, as in levels=[50, 60]."
        )
    numbers = pd.to_numeric(pd.Series(values), errors="coerce")
    return values if numbers.isna().any() else numbers.tolist()
