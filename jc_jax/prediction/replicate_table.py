"""A simulated study as a table of visits."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jc_jax.data.intervals import tolerance
from jc_jax.data.study import Covariate, Study
from jc_jax.model.description import Description
from jc_jax.model.options import check_distinct


def as_table(model: Description, study: Study) -> pd.DataFrame:
    """One row a visit. Markers, covariates and strata are named by their expressions."""
    histories, constant, varying = (
        study.histories,
        study.coding.covariates,
        study.coding.time_varying,
    )
    markers = [marker.expression for marker in model.markers]
    covariates = [*model.constant_covariates, *model.time_varying]
    options = {"entry": histories.entry, "event_after": study.event_after}
    options |= {"weights": study.weight, "cluster": study.cluster}
    # A column that is both an option and a covariate is written once.
    given = {
        name: values
        for name, values in options.items()
        if values is not None and not (getattr(model, name) == name and name in covariates)
    }
    names = ["id", "time", "event_time", "event", *given, *markers, *covariates]
    if model.strata:
        constant = (*constant[:-1], replace(constant[-1], expression=model.strata))
        names += [model.strata] * (model.strata not in covariates)
    check_distinct(names, "The simulated table")
    parts = []
    for series in histories.measurements:
        visit = pd.DataFrame({"subject": series.subject, "time": series.time})
        visit["repeat"] = visit.groupby(["subject", "time"]).cumcount()
        parts.append(pd.Series(series.value, pd.MultiIndex.from_frame(visit)))
    # Rows with no marker keep a subject who has no visit, and give each period its covariates.
    starts, needed = _periods(study)
    needed = needed & bool(varying)
    measured = np.concatenate([series.subject for series in histories.measurements])
    needed[0] |= np.bincount(measured, minlength=len(study.event)) == 0
    period, subject = needed.nonzero()
    extra = [subject, starts[period, subject], np.zeros_like(subject)]
    index = pd.MultiIndex.from_arrays(extra, names=["subject", "time", "repeat"])
    values = pd.concat(parts, axis=1)
    values = values.reindex(values.index.union(index)).sort_index()

    who, time = (values.index.get_level_values(name).to_numpy() for name in ("subject", "time"))
    table = {"id": histories.ids[who], "time": time, "event_time": study.event_time[who]}
    event = study.event.astype(int) if study.cause is None else study.cause + 1
    table |= {"event": event[who]} | {n: own[who] for n, own in given.items()}
    table |= dict(zip(markers, values.to_numpy().T, strict=True))
    for name, column in _decoded(constant, histories.covariates[:, who]):
        table.setdefault(name, column)
    started = sum(time + tolerance(study.coding.grid) >= start[who] for start in starts)
    table |= _decoded(varying, histories.time_varying[:, np.maximum(started - 1, 0), who])
    return pd.DataFrame(table)


def _periods(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """When each period of each subject's covariates starts, and whether they are at risk in it."""
    if (changed_at := study.histories.changed_at) is None:
        starts = np.array(study.coding.grid[:-1])[:, None]
        return np.broadcast_to(starts, study.at_risk.shape), study.at_risk
    return np.maximum(changed_at, study.entry), changed_at < study.event_time


def _decoded(
    covariates: tuple[Covariate, ...], columns: np.ndarray
) -> list[tuple[str, np.ndarray]]:
    parts = np.split(columns, np.cumsum([len(covariate.terms) for covariate in covariates]))
    return [
        (
            covariate.expression,
            part[0]
            if covariate.levels is None
            else pd.Categorical.from_codes(
                (np.arange(1, len(part) + 1) @ part).astype(int), list(covariate.levels)
            ),
        )
        for covariate, part in zip(covariates, parts[:-1], strict=True)
    ]
