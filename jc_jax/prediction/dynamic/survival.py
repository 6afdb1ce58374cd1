"""The tables that `predict` and `predict_risk` return."""

from typing import Any

import numpy as np
import pandas as pd

from jc_jax.errors import DataError, DataWarning
from jc_jax.prediction.dynamic.forecast import Forecaster
from jc_jax.prediction.dynamic.landmark import AtLandmark, time_list
from jc_jax.prediction.dynamic.patients import landmark_notes, values_used
from jc_jax.prediction.times import default_times

_LIMITS = "conf_low", "conf_high"


def survival_table(
    forecaster: Forecaster, known: AtLandmark, times: Any = None, intervals: bool = True
) -> pd.DataFrame:
    """Return the table of `Fit.predict`: a row for each subject and time after their landmark."""
    times, subject, when = _rows(forecaster, known, times)
    survival, *limits = _curves(forecaster, known, times, False, intervals)[:, 0, when, subject]
    table = {"id": known.histories.ids[subject], "time": times[when], "survival": survival}
    table |= dict(zip(_LIMITS, limits, strict=False))
    return pd.DataFrame(table | {"measurements": values_used(known.histories)[subject]})


def risk_table(
    forecaster: Forecaster, known: AtLandmark, times: Any, intervals: bool
) -> pd.DataFrame:
    """Return the table of `Fit.predict_risk`, which also has a row for each cause."""
    model, (times, subject, when) = forecaster.design.model, _rows(forecaster, known, times)
    names = np.array([name or "event" for name in model.causes], dtype=object)
    cause = np.tile(np.arange(len(names)), len(when))
    subject, when = subject.repeat(len(names)), when.repeat(len(names))
    curves = _curves(forecaster, known, times, model.competes, intervals)
    # A single cause has no curve but survival. A curve's upper limit gives the risk's lower one.
    risk, *limits = 1 - curves[:, cause, when, subject]
    table = {"id": known.histories.ids[subject], "time": times[when], "cause": names[cause]}
    return pd.DataFrame(table | {"risk": risk} | dict(zip(_LIMITS, limits[::-1], strict=False)))


def _curves(
    forecaster: Forecaster, known: AtLandmark, times: np.ndarray, by_cause: bool, intervals: bool
) -> np.ndarray:
    """Stack the curves and, with `intervals`, their limits. `by_cause` keeps the causes' alone."""
    if intervals:
        return forecaster.with_limits(known, times, by_cause)
    return forecaster.survival(known, times, by_cause)[None, by_cause:]


def _rows(forecaster: Forecaster, known: AtLandmark, given: Any) -> tuple[np.ndarray, ...]:
    """Check the times that were `given`, and choose the rows of the table.

    Return the times, and then each row's subject and time as positions. A subject has a row for
    each time after their landmark.
    """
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
