"""Time the prediction of many patients with intervals: ``python -m benchmarks.prediction``."""

import json
import sys
import time
import warnings
from dataclasses import replace
from functools import partial

import pandas as pd

import jc_jax as jc
from benchmarks import designs

PATIENTS = 10_000
LANDMARK = 1.0
TIMES = (3, 5, 8, 10)
CONTINUOUS = {
    "two markers": ("two causes", "status == 2"),
    "two causes": ("two causes", None),
    "a normal and a binary marker": ("the same, with its slope random", None),
}
"""For each row in continuous time, the name of its design and any other event that it takes."""


def patients(count: int) -> pd.DataFrame:
    """Copies of the PBC patients who were alive at the landmark, with no event columns."""
    visits = jc.datasets.pbc()
    visits = visits[visits["futime"] / 365.25 > LANDMARK].drop(columns=["futime", "status"])
    number, ids = pd.factorize(visits["id"])
    copies = [visits.assign(id=number + first) for first in range(0, count, len(ids))]
    return pd.concat(copies, ignore_index=True).query("id < @count")


def measure(name: str = "calibration", count: int = PATIENTS) -> dict:
    """Fit PBC, then time the prediction twice. Only the first compiles.

    `name` is a row of `CONTINUOUS`, whose risks are wanted at `TIMES`. Or it is a method, which
    fits the paper's model with its defaults, and predicts survival to each time of its grid.
    """
    jc.use_compilation_cache(False)
    with warnings.catch_warnings(action="ignore"):
        if name in CONTINUOUS:
            design, event = CONTINUOUS[name]
            model, study = designs.continuous(design)
            fit = (replace(model, event=event) if event else model).fit(study, progress=False)
            predict = partial(fit.predict_risk, times=TIMES)
        else:
            predict = designs.PBC.fit(jc.datasets.pbc(), method=name, progress=False).predict
    visits, seconds = patients(count), []
    for _ in range(2):
        start = time.perf_counter()
        predicted = predict(visits, landmark=LANDMARK)
        seconds.append(time.perf_counter() - start)
    if predicted.isna().any(axis=None):
        raise RuntimeError("Some predictions or limits are missing.")
    return {
        "name": name,
        "patients": int(predicted["id"].nunique()),
        "seconds_with_compilation": seconds[0],
        "seconds": seconds[1],
    }


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:2]), indent=2))
