"""The time to read and check a CSV of a million visits, beside ``pandas.read_csv`` alone."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import pandas as pd

import jc_jax as jc

TARGET = 3.0
"""The largest ratio that passes."""
UNJUDGED = "shuffled"
"""Rows in random order are the worst case for sorting, and are shown for information."""

MODEL = jc.JointModel(
    ["x1", "x2", "x3"],
    id="id",
    time="time",
    event_time="event_time",
    event="event",
    grid=[0, 1, 2, 3, 4],
    covariates=["age", "arm"],
)


def study(visits: int) -> pd.DataFrame:
    """Simulate irregular visits with missing values, rounded as a laboratory would round them."""
    table = jc.simulate(
        visits // 2,
        covariates={"age": "normal", "arm": ["active", "placebo"]},
        jitter=0.2,
        missing=0.05,
    )
    return table.head(visits).round(4)


def _seconds(work: Callable[[], object]) -> float:
    """Return the processor time that a call takes."""
    # Processor time counts every thread, and other programs on the machine change it little.
    start = time.process_time()
    work()
    return time.process_time() - start


def _compare(path: Path, repeats: int) -> dict[str, float]:
    """Time pandas and jc-jax on one file in turn, and return the best of each and their ratio."""
    rounds = [
        (
            _seconds(lambda: pd.read_csv(path)),
            _seconds(lambda: MODEL.check(jc.read_table(path, id="id"))),
        )
        for _ in range(repeats)
    ]
    plain, ours = map(min, zip(*rounds, strict=True))
    return {"pandas_seconds": plain, "jc_jax_seconds": ours, "ratio": ours / plain}


def measure(visits: int = 1_000_000, repeats: int = 3) -> dict[str, dict[str, float]]:
    """Return for each kind of file the best processor times of `repeats` rounds, and the ratio."""
    table = study(visits)
    files = {
        "sorted": table,
        UNJUDGED: table.sample(frac=1, random_state=0),
        "text identifiers": table.assign(id="P-" + table["id"].astype(str)),
    }
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "visits.csv")
        for name, content in files.items():
            content.to_csv(path, index=False)
            results[name] = _compare(path, repeats)
    return results


def main() -> None:
    """Print the figures, and fail if an ordinary file's ratio is above the target."""
    results = pd.DataFrame(measure()).T
    print(results.round(2).to_string())
    if results["ratio"].drop(UNJUDGED).max() > TARGET:
        raise SystemExit(f"A ratio is above the target of {TARGET:g}.")


if __name__ == "__main__":
    main()
