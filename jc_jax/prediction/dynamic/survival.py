"""The tables that `predict` and `predict_risk` return."""

from typing import Any

import numpy as np
import pandas as pd

from jc_jax.errors import DataError, DataWarning
from jc_jax.prediction.dynamic.forecast import Forecaster
from jc_jax.prediction.dynamic.landmark import Known, time_list
from jc_jax.prediction.dynamic.patients import landmark_notes, values_used
from jc_jax.prediction.times import default_times


def survival_table(
    forecaster: Forecaster, known: Known, given: Any = None, intervals: bool = True
) -> pd.DataFrame:
    """A row for each subject and each time after their landmark."""
    times, subject, when = _rows(forecaster, known, given)
    curves = _curves(forecaster, known, times, False, intervals)[:, when, subject]
    return pd.DataFrame(
        {
            "id": known.histories.ids[subject],
            "time": times[when],
            "survival": curves[0],
            **({"conf_low": curves[1], "conf_high": curves[2]} if intervals else {}),
            "measurements": values_used(known.histories)[subject],
        }
    )


def risk_table(
    forecaster: Forecaster, known: Known, given: Any = None, intervals: bool = True
) -> pd.DataFrame:
    """A row for each subject, each time after their landmark, and each cause."""
    model, (times, subject, when) = forecaster.design.model, _rows(forecaster, known, given)
    names = np.array([name or "event" for name in model.causes], dtype=object)
    cause = np.tile(np.arange(len(names)), len(when))
    subject, when = subject.repeat(len(names)), when.repeat(len(names))
    curves = _curves(forecaster, known, times, model.competes, intervals)
    risks = 1 - curves[:, (cause + model.competes) * len(times) + when, subject]
    return pd.DataFrame(
        {
            "id": known.histories.ids[subject],
            "time": times[when],
            "cause": names[cause],
            "risk": risks[0],
            **({"conf_low": risks[2], "conf_high": risks[1]} if intervals else {}),
        }
    )


def _curves(
    forecaster: Forecaster, known: Known, times: np.ndarray, by_cause: bool, intervals: bool
) -> np.ndarray:
    """Stack the estimate and, with `intervals`, its lower and upper limits."""
    point = forecaster.survival(known, times, by_cause)
    if not intervals:
        return point[None]
    limits = np.where(np.isnan(point), np.nan, forecaster.limits(known, times, by_cause))
    return np.array([point, *limits])


def _rows(forecaster: Forecaster, known: Known, given: Any) -> tuple[np.ndarray, ...]:
    """The times, and the positions of each subject and time that can be predicted."""
    design = forecaster.design
    times = default_times(design) if given is None else np.unique(time_list(given, "times"))
    forecaster.check_times(times)
    ahead, last = forecaster.ahead(known, times), f"{times[-1]:g}"
    if given is None and not design.model.is_continuous:
        what, end, remedy = "grid time", f"the end of the grid ({last})", "fit with a longer grid"
    else:
        what, end, remedy = "time", f"the last time to predict ({last})", "give later times"
    if not ahead.any():
        raise DataError(
            f"No {what} is left to predict: no landmark comes before {end}. Choose an earlier "
            f"landmark, or {remedy}. They count from time zero, not from the landmark."
        )
    if (late := ~ahead[-1]).any():
        forecaster.caveats[
            f"There is no prediction for {known.name(late)}, last measured at or after {end}. "
            f"Give a time as the landmark, or {remedy}."
        ] = DataWarning
    known = known.only(~late)
    forecaster.caveats |= dict.fromkeys(landmark_notes(design, known), DataWarning)
    stratum = design.hazard.stratum_of(known.histories)
    forecaster.check_strata(stratum, known.landmarks, times[-1])
    return times, *ahead.T.nonzero()
