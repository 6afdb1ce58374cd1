"""A fit's predictions set against outcomes: on given data, or by cross-validation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.data.identifiers import identify, locate
from jc_jax.data.intervals import tolerance
from jc_jax.data.prepare import read_study
from jc_jax.data.records import Records
from jc_jax.data.study import Study
from jc_jax.errors import ConvergenceWarning, DataError, DataWarning, warn
from jc_jax.fitting import fit_quietly
from jc_jax.methods import as_method
from jc_jax.methods.base import Method, generator
from jc_jax.model.joint import JointModel
from jc_jax.model.options import whole_number
from jc_jax.prediction.accuracy import Accuracy, Scoring, at_risk_table, check_risks
from jc_jax.prediction.forecast import Forecaster
from jc_jax.prediction.landmark import Known, elapsed, time_pairs

Pairs = list[tuple[float, float]]


def validate(
    forecaster: Forecaster, visits: Any, subjects: Any, pairs: Pairs, scoring: Scoring
) -> Accuracy:
    """Do the work of `Fit.accuracy`, and leave its warnings with the forecaster."""
    design = forecaster.design
    _check_within(pairs, design.coding.grid)
    records = Records(visits, subjects, design.model.id)
    study = read_study(design.model, records, design.coding)
    risks = _risks(forecaster, study, visits, subjects, pairs)
    check_risks(risks, pairs)
    notes = list(forecaster.caveats)
    if study.fingerprint == forecaster.record.fingerprint:
        notes.append("These are the fitted data, so the scores flatter. Use jc.cross_validate.")
    accuracy, gaps = scoring.apply(risks, tolerance(forecaster.grid), notes)
    forecaster.caveats |= dict.fromkeys([*records.notes, *gaps], DataWarning)
    return accuracy


def cross_validate(
    model: JointModel,
    visits: Any,
    subjects: Any = None,
    *,
    landmark: float | Sequence[float],
    horizon: float | Sequence[float],
    method: str | Method = "calibration",
    folds: int = 5,
    groups: int = 10,
    bootstrap: int = 500,
    seed: int = 0,
    level: float = 0.95,
) -> Accuracy:
    """Score predictions for subjects that the fit has not seen.

    Subjects are dealt into folds with about equally many events. Each fold is predicted from a
    fit to the others, and all predictions are scored together.

    Parameters
    ----------
    model : JointModel
        A grid given as a number is placed once, from all the data.
    visits, subjects, method
        As for `JointModel.fit`.
    landmark, horizon, groups, bootstrap, level
        As for `Fit.accuracy`. The bootstrap is of the scores: no fit is repeated.
    folds : int
        The number of fits.
    seed : int
        The same seed gives the same folds, whatever the method.

    Returns
    -------
    Accuracy
        Its ``risks`` give each subject's ``fold``, for a comparison with another model.

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.JointModel(
    ...     "x1", id="id", time="time", event_time="event_time", event="event", grid=range(5)
    ... )
    >>> data = jc.simulate(markers=1)
    >>> accuracy = jc.cross_validate(model, data, landmark=[1, 2], horizon=4, method="exact")
    >>> accuracy.scores.query("metric == 'auc'").landmark.tolist()
    [1.0, 2.0]
    """
    if not isinstance(model, JointModel):
        raise DataError("cross_validate takes a JointModel first. For a fit, pass fit.model.")
    scoring, pairs = Scoring(groups, bootstrap, seed, level), time_pairs(landmark, horizon)
    method = as_method(method)
    method.check(model, 0)
    records = Records(visits, subjects, model.id)
    study = read_study(model, records)
    grid, ids = study.coding.grid, pd.Index(study.histories.ids)
    _check_within(pairs, grid)
    settled = JointModel.from_dict(model.to_dict() | {"grid": list(grid)})
    fold = _deal(study, whole_number(folds, "folds", 2, len(ids)), int(seed))
    fold_of = np.append(fold, 0)[ids.get_indexer(records.ids)]

    parts = []
    caveats: dict[str, type[Warning]] = {}
    for number in range(1, folds + 1):
        training = _tables(records, model.id, (fold_of != number) & (fold_of > 0))
        try:
            fit = fit_quietly(settled, *training, method=method, bootstrap=0, seed=seed)
            forecaster, held_out = Forecaster(fit._record), fold_of == number
            tables = _tables(records, model.id, held_out)
            parts.append(_risks(forecaster, study, *tables, pairs).assign(fold=number))
        except DataError as error:
            raise DataError(f"With fold {number} of {folds} held out: {error}") from None
        caveats |= forecaster.caveats
    risks = pd.concat(parts, ignore_index=True)
    position = {pair: k for k, pair in enumerate(pairs)}
    order = [position[pair] for pair in zip(risks["landmark"], risks["horizon"], strict=True)]
    risks = risks.iloc[np.argsort(order, stable=True)].reset_index(drop=True)
    check_risks(risks, pairs)
    title = f"{method.describe().capitalize()}, cross-validated in {folds} folds of subjects."
    accuracy, gaps = scoring.apply(risks, tolerance(grid), [title, *caveats])
    for message in dict.fromkeys([*records.notes, *gaps]):
        warn(message, DataWarning)
    for message, category in caveats.items():
        where = "In at least one fold: " if category is ConvergenceWarning else ""
        warn(where + message, category)
    return accuracy


def _check_within(pairs: Pairs, grid: Sequence[float]) -> None:
    for landmark, horizon in pairs:
        if landmark < grid[0] - tolerance(grid) or horizon > grid[-1] + tolerance(grid):
            raise DataError(
                f"The landmark {landmark:g} and the horizon {horizon:g} must lie within the grid, "
                f"from {grid[0]:g} to {grid[-1]:g}. A horizon is a time, not a length of time."
            )


def _risks(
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


def _deal(study: Study, folds: int, seed: int) -> np.ndarray:
    """Each subject's fold, from 1: shuffled, then dealt in turn by the interval of the event."""
    shuffled = generator(seed, "folds").permutation(len(study.event))
    stratum = np.arange(1, len(study.failed) + 1) @ study.failed
    fold = np.empty(len(shuffled), dtype=int)
    fold[shuffled[np.argsort(stratum[shuffled], stable=True)]] = np.arange(len(fold)) % folds + 1
    return fold


def _tables(records: Records, id: str, kept: np.ndarray) -> tuple[Any, Any]:
    """The rows of both tables for the subjects that a mask picks."""
    visits = records.visits.frame.iloc[records.rows[kept[records.subject]]]
    if records.subjects is None:
        return visits, None
    return visits, records.subjects.frame.iloc[identify(records.subjects, id).rows[kept]]
