"""A fit's predictions set against outcomes, on given data."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.data.intervals import tolerance
from jc_jax.data.prepare.pipeline import read_study
from jc_jax.data.study import Study
from jc_jax.data.tables.records import Records
from jc_jax.errors import DataError, DataWarning
from jc_jax.guards.text import counted, listing, quote
from jc_jax.model.description import Description
from jc_jax.prediction.accuracy import Accuracy, ScoringOptions, at_risk_table, check_risks
from jc_jax.prediction.dynamic.forecast import Forecaster
from jc_jax.prediction.dynamic.landmark import AtLandmark
from jc_jax.prediction.dynamic.patients import range_notes
from jc_jax.prediction.scoring.censoring import covariate_table

Pairs = list[tuple[float, float]]
"""Each landmark with its horizon."""


def validate(
    forecaster: Forecaster,
    visits: Any,
    subjects: Any,
    pairs: Pairs,
    cause: Any,
    scoring: ScoringOptions,
) -> Accuracy:
    """Predict and score for `Fit.accuracy`. The warnings are left in `forecaster.caveats`."""
    design, grid = forecaster.design, forecaster.grid
    position = scored_cause(design.model, cause)
    check_within(design.model, pairs, design.coding.grid)
    records = Records(visits, subjects, design.model.id)
    study = read_study(design.model, records, design.coding)
    seen = AtLandmark.cut(study.histories, grid, max(start for start, _ in pairs)).histories
    out_of_range = range_notes(design, seen, study.covariate_periods)
    forecaster.caveats |= dict.fromkeys(out_of_range, DataWarning)
    covariates = covariate_table(records, study, scoring.covariates)
    risks = predicted_risks(forecaster, study, records, pairs, position).join(covariates, on="id")
    check_risks(risks, pairs)
    notes = [*outcome_notes(study, cause), *forecaster.caveats]
    if study.fingerprint == forecaster.record.fingerprint:
        notes.append("These are the fitted data, so the scores flatter. Use jc.cross_validate.")
    accuracy, gaps = scoring.apply(risks, tolerance(grid), notes)
    forecaster.caveats |= dict.fromkeys([*records.notes, *gaps], DataWarning)
    return accuracy


def scored_cause(model: Description, cause: Any) -> int | None:
    """The place of the cause whose risk is scored. With competing ones it must be named."""
    if cause is None and model.competes:
        raise DataError(
            f"Each cause has its own accuracy. Give one of {listing(model.causes, 10)} as cause=."
        )
    return None if cause is None else model.cause_position(cause)


def outcome_notes(study: Study, cause: Any) -> Iterator[str]:
    """Notes on what was scored, if causes compete or some events are interval-censored."""
    if study.cause is not None:
        yield f"The risks are the cumulative incidence of {quote(cause)}."
    if windows := study.usage.interval_censored:
        yield (
            f"For {counted(windows, 'events')} known only to lie in a window, the time of finding "
            "counts, so observed risks lag. Choose a landmark and a horizon at scheduled visits."
        )


def check_within(model: Description, pairs: Pairs, grid: Sequence[float]) -> None:
    """Refuse times outside the grid, or a landmark outside follow-up."""
    for landmark, horizon in pairs:
        last = landmark if model.is_continuous else horizon
        if landmark < grid[0] - tolerance(grid) or last > grid[-1] + tolerance(grid):
            raise DataError(
                f"The landmark {landmark:g} and the horizon {horizon:g} must lie within "
                f"{'follow-up' if model.is_continuous else 'the grid'}, from {grid[0]:g} to "
                f"{grid[-1]:g}. A horizon is a time, not a length of time."
            )


def predicted_risks(
    forecaster: Forecaster,
    study: Study,
    records: Records,
    pairs: Pairs,
    cause: int | None,
    among: np.ndarray | bool = True,
) -> pd.DataFrame:
    """The table `Accuracy.risks`, from the predictions that `Fit.predict_risk` would make.

    At each landmark it holds the subjects who are followed past it, of those whom `among` picks.
    """
    design, slack, tables = forecaster.design, tolerance(forecaster.grid), []
    ids, event = pd.Index(study.histories.ids), study.of_cause(cause).event
    other_cause = None if study.cause is None else study.event & ~event
    outcomes = {"id": study.histories.ids, "risk": np.nan, "event_time": study.event_time}
    optional = {"other_cause": other_cause, "weight": study.weight, "cluster": study.cluster}
    present = {name: values for name, values in optional.items() if values is not None}
    everyone = pd.DataFrame({**outcomes, "event": event, **present})
    for landmark, horizon in pairs:
        forecaster.check_times(np.array([horizon]))
        followed = (study.entry <= landmark + slack) & (study.event_time > landmark + slack) & among
        table, position = everyone[:0], ids.get_indexer(records.ids)
        if followed.any():
            # The position −1, of a subject whom the study left out, picks the appended False.
            given = records.tables_of(np.append(followed, False)[position])
            known = AtLandmark.read(design, *given, landmark)
            stratum = design.hazard.stratum_of(known.histories)
            forecaster.check_strata(stratum, landmark, horizon)
            curves = forecaster.survival(known, np.array([horizon]), design.model.competes)
            # With competing causes, survival is followed by one minus the risk of each.
            risk = 1 - curves[design.model.competes + (cause or 0), 0]
            table = everyone.iloc[ids.get_indexer(known.histories.ids)].assign(risk=risk)
        tables.append(at_risk_table(dict(table.items()), landmark, horizon, slack))
    return pd.concat(tables, ignore_index=True)
