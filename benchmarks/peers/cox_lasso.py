"""What is done without a joint model: a penalised Cox model of the last measured values."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.classical.rscript import require_r, run_script

_LANDMARKS = (0, 1, 2, 3)


def last_values(visits: pd.DataFrame, landmark: float) -> pd.DataFrame:
    """One row for each subject who is still at risk."""
    known = visits[(visits.time <= landmark) & (visits.event_time > landmark)]
    return known.groupby("id").last()


def fit_and_predict(
    visits: pd.DataFrame, new: pd.DataFrame, markers: list[str], landmark: float, horizon: float
) -> tuple[np.ndarray, pd.Series]:
    """The coefficients per SD, and the risk of each new subject, by Breslow's baseline.

    The windows from several landmarks are stacked, so that every event counts. A subject's rows
    share a fold.
    """
    require_r("glmnet")
    window = horizon - landmark
    stack = pd.concat([last_values(visits, s).assign(start=s) for s in _LANDMARKS])
    stay, x = stack.event_time - stack.start, stack[markers].to_numpy()
    rows = pd.DataFrame({"time": stay.clip(upper=window), "event": stack.event * (stay <= window)})
    with tempfile.TemporaryDirectory() as folder:
        np.ascontiguousarray(x).tofile(Path(folder, "x.bin"))
        rows.assign(fold=stack.index % 5 + 1).to_csv(Path(folder, "rows.csv"), index=False)
        run_script(Path(__file__).with_suffix(".R"), folder, len(markers))
        beta = pd.read_csv(Path(folder, "beta.csv")).beta.to_numpy()
    own = (stack.start == landmark).to_numpy()
    time, rate = rows.time.to_numpy()[own], np.exp(x[own] @ beta)
    baseline = sum(1 / rate[time >= t].sum() for t in time[rows.event.to_numpy()[own] > 0])
    risk = -np.expm1(-baseline * np.exp(last_values(new, landmark)[markers] @ beta))
    return beta * x.std(axis=0), risk
