"""Observed against expected events, by interval and risk group."""

import numpy as np
import pandas as pd

from jc_jax.data.intervals import interval_names
from jc_jax.data.study import Study
from jc_jax.errors import DataError
from jc_jax.prediction.forecast import Forecaster
from jc_jax.prediction.landmark import Known
from jc_jax.prediction.scores import risk_groups


def event_table(forecaster: Forecaster, study: Study, groups: int) -> pd.DataFrame:
    """Each interval's hazard is predicted from what was known at its start."""
    grid, tail, rows = forecaster.grid, (1 - forecaster.record.level) / 2, []
    for k, name in enumerate(interval_names(study.coding.grid)):
        if not (at_risk := study.at_risk[k]).any():
            continue
        known = Known.cut(study.histories, grid, grid[k]).only(at_risk)
        hazard, failed = 1 - forecaster.survival(known)[k], study.failed[k, at_risk]
        if np.isnan(hazard).any():
            continue
        number = risk_groups(hazard, groups)
        # At the maximum of [h^y (1 − h)^(1 − y)]^w, the events add up to Σ w·h.
        hazard = hazard * study.exposure[k, at_risk]
        for group in range(number.max() + 1):
            own = number == group
            limits = np.searchsorted(_count_distribution(hazard[own]).cumsum(), [tail, 1 - tail])
            rows.append((name, group + 1, own.sum(), failed[own].sum(), hazard[own].sum(), *limits))
    if not rows:
        raise DataError(
            "Nobody is at risk in an interval that the fit can predict. Check the data."
        )
    names = [
        "interval",
        "group",
        "at_risk",
        "observed",
        "expected",
        "expected_low",
        "expected_high",
    ]
    return pd.DataFrame(rows, columns=names)


def _count_distribution(chance: np.ndarray) -> np.ndarray:
    """The chance of each number of events, by multiplying generating polynomials in pairs."""
    chance = np.pad(chance, (0, (1 << (len(chance) - 1).bit_length()) - len(chance)))
    terms = np.column_stack([1 - chance, chance])
    while len(terms) > 1:
        size = 2 * terms.shape[1]
        spectrum = np.fft.rfft(terms, size)
        terms = np.fft.irfft(spectrum[::2] * spectrum[1::2], size)
    return np.maximum(terms[0], 0)
