"""Figures over the runs, with their Monte Carlo errors, as Markdown."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd


class Figure(NamedTuple):
    """A figure and its Monte Carlo error."""

    value: float
    error: float

    def __format__(self, spec: str) -> str:
        if np.isnan(self.value):
            return ""
        shown = f"{self.value:z{spec}}"
        return shown if np.isnan(self.error) else f"{shown} ± {self.error:{spec}}"


def mean(values: Iterable[float]) -> Figure:
    values = pd.Series(values, dtype=float)
    return Figure(values.mean(), values.sem())


def rmse(errors: pd.Series | pd.DataFrame) -> Figure:
    """Over the runs and any columns. Its error is by the delta method."""
    square = mean(np.square(pd.DataFrame(errors)).mean(axis=1))
    return Figure(np.sqrt(square.value), square.error / (2 * np.sqrt(square.value)))


def rows(table: pd.DataFrame, parameter: str) -> pd.DataFrame:
    """One parameter's rows, with their `position` among that parameter's rows of a run."""
    own = table[table.parameter == parameter]
    return own.assign(position=own.groupby("data").cumcount())


def estimates(table: pd.DataFrame, parameter: str = "association") -> pd.DataFrame:
    """[runs, terms], for the runs in which all are finite. `trouble` counts the others."""
    wide = rows(table, parameter).pivot(index="data", columns="position", values="estimate")
    return wide[np.isfinite(wide).all(axis=1)]


def covered(
    table: pd.DataFrame, truth: Iterable[float], parameter: str = "association"
) -> pd.DataFrame:
    """[runs, associations] in per cent, for runs with intervals. An unbounded one may cover."""
    own = rows(table, parameter).dropna(subset=["conf_low", "conf_high"])
    true = np.asarray(truth)[own.position]
    own = own.assign(hit=100.0 * ((own.conf_low <= true) & (true <= own.conf_high)))
    return own.pivot(index="data", columns="position", values="hit").dropna()


def trouble(table: pd.DataFrame) -> dict[str, int]:
    """What became of the runs. Those that failed or diverged are in no mean."""
    status = table.groupby("data").status.first()
    failed = int((status == "failed").sum())
    return {
        "runs": len(status),
        "failed": failed,
        "diverged": len(status) - failed - len(estimates(table)),
        "warned": int((status == "warning").sum()),
    }


def show(title: str, lines: Iterable[Mapping[str, object]]) -> None:
    """Print a table with a row for each of `lines`, and a column for each key."""
    lines = list(lines)
    columns = list(dict.fromkeys(name for line in lines for name in line))
    cells = [columns, *([str(line.get(name, "")) for name in columns] for line in lines)]
    head, *body = (f"| {' | '.join(row)} |" for row in cells)
    print(f"### {title}\n", head, "|---" * len(columns) + "|", *body, "", sep="\n", flush=True)
