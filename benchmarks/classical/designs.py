"""The tables that the R code reads, built without jc_jax's data layer so that they check it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

PBC_FILE = Path(__file__).parents[2] / "jc_jax" / "datasets" / "pbcseq.csv"


@dataclass(frozen=True)
class Design:
    """Data and a model.

    ``visits`` has the columns id, time, event_time, event, and one for each marker. ``slopes``
    says whose slopes are random, and ``baseline`` numbers each interval's baseline from 0.
    """

    visits: pd.DataFrame
    markers: Sequence[str]
    slopes: Sequence[bool]
    grid: Sequence[float]
    baseline: Sequence[int]

    def used_visits(self) -> pd.DataFrame:
        visits = self.visits
        return visits[(visits.time <= visits.event_time) & (visits.time <= self.grid[-1])]

    def measurements(self) -> pd.DataFrame:
        numbers = {name: p + 1 for p, name in enumerate(self.markers)}
        long = self.used_visits().melt(["id", "time"], list(self.markers), "marker").dropna()
        long = long.assign(marker=long.marker.map(numbers)).rename(columns={"id": "subject"})
        return long[["subject", "marker", "time", "value"]]

    def outcomes(self) -> pd.DataFrame:
        people = self.visits.drop_duplicates("id").sort_values("id")
        end = people.event_time.to_numpy()
        intervals = len(self.grid) - 1
        failed = people.event.to_numpy(bool) & (end <= self.grid[-1])
        finished = np.searchsorted(self.grid, end, side="right") - 1
        at_risk = np.where(failed, np.searchsorted(self.grid, end), finished)
        stratum = np.select([failed, finished == intervals], [at_risk, intervals + 1], np.nan)
        return pd.DataFrame(
            {
                "subject": people.id,
                "stratum": stratum,
                "at_risk": at_risk,
                "failed": failed.astype(int),
            }
        )

    def write(self, folder: Path) -> None:
        baseline = np.add(self.baseline, 1)
        tables = {
            "measurements": self.measurements(),
            "outcomes": self.outcomes(),
            "intervals": {"start": self.grid[:-1], "end": self.grid[1:], "baseline": baseline},
            "markers": {"slope": np.asarray(self.slopes, int)},
        }
        for name, table in tables.items():
            pd.DataFrame(table).to_csv(folder / f"{name}.csv", index=False)


def pbc() -> Design:
    """The paper's model: a random slope for bilirubin alone, and a baseline for each interval."""
    raw = pd.read_csv(PBC_FILE)
    markers = {f"log({name})": np.log(raw[name]) for name in ("bili", "albumin", "protime")}
    visits = raw[["id"]].assign(
        time=raw.day / 365.25, event_time=raw.futime / 365.25, event=raw.status > 0, **markers
    )
    return Design(visits, list(markers), [True, False, False], [0, 0.5, 1, 2, 3, 4], range(5))


def table1(visits: pd.DataFrame) -> Design:
    """Table 1's model for simulated markers x1, x2 and x3: all slopes random, one baseline."""
    return Design(visits, ["x1", "x2", "x3"], [True] * 3, [0, 1, 2, 3, 4], [0] * 4)
