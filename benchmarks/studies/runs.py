"""Fitting the runs of a study in passes, and keeping those that are finished."""

import argparse
import hashlib
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import jc_jax as jc
from benchmarks.studies.design import Design

_PASS = 10
"""Runs that each arm makes before the next has its turn."""
_COLUMNS = ["data", "parameter", "term", "estimate", "std_error", "conf_low", "conf_high"]
_COLUMNS += ["events", "status", "warnings", "error"]
_TEXT = ["parameter", "term", "warnings", "error"]


@dataclass(frozen=True)
class Arm:
    """One method on one design."""

    design: Design
    label: str
    method: Any
    runs: int
    bootstrap: int = 0
    bootstrapped: int | None = None
    """How many of the runs get the bootstrap, if not all."""


def options(description: str | None) -> argparse.ArgumentParser:
    """The flags that every study has."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument(
        "--checkpoint",
        type=Path,
        help="a folder that keeps finished runs as CSV files; empty it when the package changes",
    )
    parser.add_argument("--workers", type=int, help="threads; one a core if not given")
    return parser


def percentile_level(replicates: int) -> float:
    """The `level` whose limits are the order statistics (B + 1) × 0.025 and (B + 1) × 0.975.

    They hold 95% on average for any B. The package's quantiles count from 0 to B - 1, as NumPy's
    do, so with 39 replicates ``level=0.95`` would hold 90%.
    """
    if replicates < 39:
        raise ValueError(f"A 95% interval needs at least 39 replicates, not {replicates}.")
    share = ((replicates + 1) / 40 - 1) / (replicates - 1)
    return min(1 - 2 * share, 1 - 1e-12)


def fit_arms(arms: Sequence[Arm], flags: argparse.Namespace) -> list[pd.DataFrame]:
    """For each arm, the table of `jc.fit_many`, in which ``data`` is the run's number."""
    passes: list[list[pd.DataFrame]] = [[] for _ in arms]
    most = max(arm.runs for arm in arms)
    for first in range(0, most, _PASS):
        for arm, tables in zip(arms, passes, strict=True):
            end = min(first + _PASS, arm.runs)
            turn = min(end, end if arm.bootstrapped is None else max(first, arm.bootstrapped))
            for runs, bootstrap in ((range(first, turn), arm.bootstrap), (range(turn, end), 0)):
                if runs:
                    tables.append(_kept(arm, runs, bootstrap, flags))
        print(f"{min(first + _PASS, most)} of {most} runs", file=sys.stderr, flush=True)
    return [pd.concat(tables, ignore_index=True) for tables in passes]


def _kept(arm: Arm, runs: range, bootstrap: int, flags: argparse.Namespace) -> pd.DataFrame:
    """The checkpoint of `jc.fit_many` would draw and check every data set again to resume."""
    if flags.checkpoint is None:
        return _fit(arm, runs, bootstrap, flags.workers)
    job = hashlib.sha256(repr((arm.design, arm.method, bootstrap)).encode()).hexdigest()
    path = flags.checkpoint / f"{job[:16]}-{runs.start}-{runs.stop - 1}.csv"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".partial")
        _fit(arm, runs, bootstrap, flags.workers).to_csv(draft, index=False)
        draft.replace(path)
    table = pd.read_csv(path, dtype=dict.fromkeys(_TEXT, str))
    return table.fillna(dict.fromkeys(_TEXT, ""))


def _fit(arm: Arm, runs: range, bootstrap: int, workers: int | None) -> pd.DataFrame:
    with warnings.catch_warnings():
        # The table has them, and the reports count them.
        warnings.simplefilter("ignore", jc.DataWarning)
        warnings.simplefilter("ignore", jc.ConvergenceWarning)
        table = jc.fit_many(
            arm.design.model,
            {run: partial(arm.design.draw, run) for run in runs},
            method=arm.method,
            bootstrap=bootstrap,
            level=percentile_level(bootstrap) if bootstrap else 0.95,
            seed=arm.design.seed + runs.start,
            workers=workers,
            progress=False,
        )
    return table.loc[table.parameter != "correlation", _COLUMNS]
