"""The table that `predict` returns."""

import numpy as np
import pandas as pd

from jc_jax.errors import DataError, DataWarning
from jc_jax.prediction.forecast import Forecaster
from jc_jax.prediction.landmark import Known, elapsed
from jc_jax.prediction.patients import landmark_notes, values_used


def survival_table(forecaster: Forecaster, known: Known) -> pd.DataFrame:
    """A row for each subject and each grid time after their landmark."""
    grid = forecaster.grid
    ahead = elapsed(grid, known.landmarks) < 1
    if not ahead.any():
        raise DataError(
            f"No grid time is left to predict: the grid ends at {grid[-1]:g}, and no landmark "
            "comes before that. Choose an earlier landmark, or fit with a longer grid."
        )
    if (late := ~ahead[-1]).any():
        forecaster.caveats[
            f"There is no prediction for {known.name(late)}, last measured at or after the end of "
            f"the grid ({grid[-1]:g}). Give a time as the landmark, or fit with a longer grid."
        ] = DataWarning
    notes = landmark_notes(forecaster.design, known.only(~late))
    forecaster.caveats |= dict.fromkeys(notes, DataWarning)
    subject, interval = ahead.T.nonzero()
    survival = forecaster.survival(known)[interval, subject]
    low, high = np.where(np.isnan(survival), np.nan, forecaster.limits(known)[:, interval, subject])
    return pd.DataFrame(
        {
            "id": known.histories.ids[subject],
            "time": grid[1:][interval],
            "survival": survival,
            "conf_low": low,
            "conf_high": high,
            "measurements": values_used(known.histories)[subject],
        }
    )
