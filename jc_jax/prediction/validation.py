"""A fit's predictions set against outcomes, on given data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.data.identifiers import locate
from jc_jax.data.intervals import elapsed, tolerance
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
    grid, slack, tables = forecaster.grid, tolerance(forecaster.grid), []
    curves = {}
    for landmark, horizon in pairs:
        if landmark not in curves:
            known = Known.read(forecaster.design, visits, subjects, landmark)
            ids = pd.Index(known.histories.ids), pd.Index(study.histories.ids)
            position = locate(*ids, forecaster.design.model.id)
            followed = (position >= 0) & (study.event_time[position] > landmark + slack)
            curves[landmark] = position[followed], forecaster.survival(known.only(followed))
        position, curve = curves[landmark]
        columns = {
            "id": study.histories.ids[position],
            "risk": 1 - _survival_at(curve, grid, landmark, horizon),
            "event_time": study.event_time[position],
            "event": study.event[position],
        }
        tables.append(at_risk_table(columns, landmark, horizon, slack))
    return pd.concat(tables, ignore_index=True)


def _survival_at(curve: np.ndarray, grid: np.ndarray, landmark: float, time: float) -> np.ndarray:
    """Events fall evenly over their interval, so the curve is straight between grid times."""
    before, after = elapsed(grid, np.array([landmark, time])).T
    k = np.flatnonzero(after > 0)[-1]
    start = curve[k - 1] if k else 1.0
    share = (after[k] - before[k]) / (1 - before[k])
    return (1 - share) * start + share * curve[k]
