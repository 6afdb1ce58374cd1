"""Time the prediction of many patients with intervals: ``python -m benchmarks.prediction``."""

import json
import sys
import time
import warnings

import pandas as pd

import jc_jax as jc
from benchmarks.designs import PBC

PATIENTS = 10_000
LANDMARK = 1.0


def patients(count: int) -> pd.DataFrame:
    """Copies of the PBC patients who were alive at the landmark, with no event columns."""
    visits = jc.datasets.pbc()
    visits = visits[visits["futime"] / 365.25 > LANDMARK].drop(columns=["futime", "status"])
    number, ids = pd.factorize(visits["id"])
    copies = [visits.assign(id=number + first) for first in range(0, count, len(ids))]
    return pd.concat(copies, ignore_index=True).query("id < @count")


def measure(method: str = "calibration", count: int = PATIENTS) -> dict:
    """Fit PBC with the method's defaults, then time `predict` twice. Only the first compiles."""
    jc.use_compilation_cache(False)
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        fit = PBC.fit(jc.datasets.pbc(), method=method, progress=False)
    visits, seconds = patients(count), []
    for _ in range(2):
        start = time.perf_counter()
        predicted = fit.predict(visits, landmark=LANDMARK)
        seconds.append(time.perf_counter() - start)
    if predicted.isna().any(axis=None):
        raise RuntimeError("Some predictions or limits are missing.")
    return {
        "method": method,
        "patients": int(predicted["id"].nunique()),
        "seconds_with_compilation": seconds[0],
        "seconds": seconds[1],
    }


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:2]), indent=2))
