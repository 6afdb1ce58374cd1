"""Predictions for subjects that a fit has not seen, and their scores."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.data.intervals import tolerance
from jc_jax.data.prepare.pipeline import read_study
from jc_jax.data.tables.records import Records
from jc_jax.design.markers.panel import settle
from jc_jax.errors import ConvergenceWarning, DataError, DataWarning, warn
from jc_jax.fitting import fit_quietly, too_rich
from jc_jax.guards.numbers import whole_number
from jc_jax.joint_model import JointModel
from jc_jax.methods import as_method
from jc_jax.methods.base import Method
from jc_jax.methods.subsets import deal_into_folds
from jc_jax.model.covariate import covariate_list, expressions
from jc_jax.prediction.accuracy import Accuracy, ScoringOptions, check_risks
from jc_jax.prediction.dynamic.forecast import Forecaster
from jc_jax.prediction.dynamic.landmark import time_pairs
from jc_jax.prediction.scoring.censoring import covariate_table
from jc_jax.prediction.scoring.validation import (
    check_within,
    outcome_notes,
    predicted_risks,
    scored_cause,
)
from jc_jax.runtime.progress import noting, stage, status_line
from jc_jax.runtime.resources import Resources


def cross_validate(
    model: JointModel,
    visits: Any,
    subjects: Any = None,
    *,
    landmark: float | Sequence[float],
    horizon: float | Sequence[float],
    cause: str | None = None,
    method: str | Method | None = None,
    folds: int = 5,
    censoring: str = "auto",
    censoring_covariates: str | Sequence[str] = (),
    groups: int = 10,
    bootstrap: int = 500,
    seed: int = 0,
    level: float = 0.95,
    progress: bool | None = None,
) -> Accuracy:
    """Score predictions for subjects that the fit has not seen.

    Subjects are dealt into folds with about equally many events, and a cluster stays together. Each
    fold is predicted from a fit to the others, and all predictions are scored together. A penalty's
    strength and the number of factors, unless they are given, are chosen within each fit.

    Parameters
    ----------
    model : JointModel
        A grid that is given as a number, and a panel's markers, are chosen once, from all the data.
    visits, subjects, method, progress
        As for `JointModel.fit`.
    landmark, horizon, cause, censoring, censoring_covariates, groups, bootstrap, level
        As for `Fit.accuracy`. The bootstrap is of the scores: no fit is repeated.
    folds : int
        The number of folds, and so of fits.
    seed : int
        The same seed gives the same folds, whatever the method.

    Returns
    -------
    Accuracy
        Its ``risks`` give each subject's ``fold``. `compare_accuracy` sets it beside another's.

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
    names = expressions(covariate_list(censoring_covariates, "censoring_covariates"))
    scoring = ScoringOptions(groups, bootstrap, seed, level, censoring, names)
    pairs = time_pairs(landmark, horizon)
    with status_line("reading the data", Resources.of(progress=progress).progress):
        model, aside = settle(model, visits, subjects)
        method = as_method(method, model)
        scored = scored_cause(model, cause)
        method.check(model, 0)
        records = Records(visits, subjects, model.id)
        study = read_study(model, records)
        for message in (*aside.notes, *too_rich(model, method, study)):
            warn(message, DataWarning)
        grid, ids = study.coding.grid, pd.Index(study.histories.ids)
        check_within(model, pairs, grid)
        covariates = covariate_table(records, study, scoring.covariates)
        settled = replace(model, grid=None if model.is_continuous else grid)
        folds = whole_number(folds, "folds", 2, study.usage.clusters or len(ids))
        fold = deal_into_folds(study, folds, int(seed))
        # A subject of the tables whom the study leaves out has index −1, and so gets fold 0.
        fold_of = np.append(fold, 0)[ids.get_indexer(records.ids)]

        # Each fold's bars would stay on the screen. The status line names the fold instead.
        refit = partial(fit_quietly, settled, method=method, bootstrap=0, seed=seed, progress=False)
        parts = []
        caveats: dict[str, type[Warning]] = {}
        for number in range(1, folds + 1):
            training = records.tables_of((fold_of != number) & (fold_of > 0))
            try:
                with noting(f"fold {number} of {folds}"):
                    fit = refit(*training)
                    stage("predicting")
                    forecaster = Forecaster(fit._record)
                    held_out = predicted_risks(
                        forecaster, study, records, pairs, scored, fold == number
                    )
            except DataError as error:
                raise DataError(f"With fold {number} of {folds} held out: {error}") from None
            parts.append(held_out.join(covariates, on="id").assign(fold=number))
            caveats |= forecaster.caveats
        risks = pd.concat(parts, ignore_index=True)
        position = {pair: k for k, pair in enumerate(pairs)}
        order = [position[pair] for pair in zip(risks["landmark"], risks["horizon"], strict=True)]
        risks = risks.iloc[np.argsort(order, stable=True)].reset_index(drop=True)
        check_risks(risks, pairs)
        title = f"{method.describe().capitalize()}, cross-validated in {folds} folds of subjects."
        stage("scoring")
        accuracy, gaps = scoring.apply(
            risks, tolerance(grid), [title, *outcome_notes(study, cause), *caveats]
        )
    for message in dict.fromkeys([*records.notes, *gaps]):
        warn(message, DataWarning)
    for message, category in caveats.items():
        where = "In at least one fold: " if category is ConvergenceWarning else ""
        warn(where + message, category)
    return accuracy
