"""A fit's predictions set against outcomes, on given data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.data.intervals import tolerance
from jc_jax.data.prepare import read_study
from jc_jax.data.records import Records
from jc_jax.data.study import Study
from jc_jax.errors import DataError, DataWarning
from jc_jax.prediction.accuracy import Accuracy, Scoring, at_risk_table, check_risks
from jc_jax.prediction.forecast import Forecaster
from jc_jax.prediction.landmark import Known

Pairs = list[tuple[float, float]]


def validate(
    forecaster: Forecaster, visits: Any, subjects: Any, pairs: Pairs, scoring: Scoring
) -> Accuracy:
    """Do the work of `Fit.accuracy`, and leave its warnings with the forecaster."""
    design = forecaster.design
    check_within(pairs, design.coding.grid)
    records = Records(visits, subjects, design.model.id)
    study = read_study(design.model, records, design.coding)
    risks = predicted_risks(forecaster, study, visits, subjects, pairs)
    check_risks(risks, pairs)
    notes = list(forecaster.caveats)
    if study.fingerprint == forecaster.record.fingerprint:
        notes.append("These are the fitted data, so the scores flatter. Use jc.cross_validate.")
    accuracy, gaps = scoring.apply(risks, tolerance(forecaster.grid), notes)
    forecaster.caveats |= dict.fromkeys([*records.notes, *gaps], DataWarning)
    return accuracy


def check_within(pairs: Pairs, grid: Sequence[float]) -> None:
    for landmark, horizon in pairs:
        if landmark < grid[0] - tolerance(grid) or horizon > grid[-1] + tolerance(grid):
            raise DataError(
                f"The landmark {landmark:g} and the horizon {horizon:g} must lie within the grid, "
                f"from {grid[0]:g} to {grid[-1]:g}. A horizon is a time, not a length of time."
            )


def predicted_risks(
    forecaster: Forecaster, study: Study, visits: Any, subjects: Any, pairs: Pairs
) -> pd.DataFrame:
    """Predict as `Fit.predict` does for the subjects of the tables, whose outcomes `study` has."""
    slack, tables = tolerance(forecaster.grid), []
    for landmark, horizon in pairs:
        known = Known.read(forecaster.design, visits, subjects, landmark)
        position = pd.Index(study.histories.ids).get_indexer(known.histories.ids)
        followed = (position >= 0) & (study.event_time[position] > landmark + slack)
        followed &= study.entry[position] <= landmark + slack
        position = position[followed]
        (survival,) = forecaster.survival(known.only(followed), np.array([horizon]))
        columns = {
            "id": study.histories.ids[position],
            "risk": 1 - survival,
            "event_time": study.event_time[position],
            "event": study.event[position],
        }
        tables.append(at_risk_table(columns, landmark, horizon, slack))
    return pd.concat(tables, ignore_index=True)
