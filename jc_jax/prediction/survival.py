"""The table that `predict` returns."""

from typing import Any

import numpy as np
import pandas as pd

from jc_jax.errors import DataError, DataWarning
from jc_jax.prediction.curves import default_times
from jc_jax.prediction.forecast import Forecaster
from jc_jax.prediction.landmark import Known, time_list
from jc_jax.prediction.patients import landmark_notes, values_used


def survival_table(forecaster: Forecaster, known: Known, given: Any = None) -> pd.DataFrame:
    """A row for each subject and each time after their landmark."""
    design = forecaster.design
    times = default_times(design) if given is None else np.unique(time_list(given, "times"))
    forecaster.check_times(times)
    ahead, last = forecaster.ahead(known, times), f"{times[-1]:g}"
    if given is None and design.model.grid is not None:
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
    notes = landmark_notes(forecaster.design, known.only(~late))
    forecaster.caveats |= dict.fromkeys(notes, DataWarning)
    subject, when = ahead.T.nonzero()
    survival = forecaster.survival(known, times)[when, subject]
    low, high = np.where(
        np.isnan(survival), np.nan, forecaster.limits(known, times)[:, when, subject]
    )
    return pd.DataFrame(
        {
            "id": known.histories.ids[subject],
            "time": times[when],
            "survival": survival,
            "conf_low": low,
            "conf_high": high,
            "measurements": values_used(known.histories)[subject],
        }
    )
