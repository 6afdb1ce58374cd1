"""How often the limits of a patient's risk cover the true risk, in large studies and small.

Each run fits one marker by `exact`, and predicts for the same patients. Their true risks come from
sums over a lattice of random effects and a fine grid of time, which share no code with the package.
"""

import sys
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import jc_jax as jc
from benchmarks.studies.report import show
from benchmarks.studies.runs import options

RUNS = 300
LANDMARK, TIMES = 1, (2, 3, 4)
_MEAN, _NOISE = np.array([1.0, 0.1]), 0.5
"""The mean intercept and slope of the marker, and the SD of its errors."""
_STEPS = 100
"""The steps of the true risks' integral in each unit of time."""


@dataclass(frozen=True)
class Design:
    """A truth with yearly visits up to time 4. Each cause has a log hazard a + b·t + α·x(t)."""

    name: str
    seed: int
    subjects: int
    causes: dict[str, tuple[float, float, float]]
    """The a, b and α of each cause."""
    variances: tuple[float, float] = (0.5, 0.05)
    """Those of the intercept and of the slope."""
    family: str = "normal"

    @property
    def marker(self) -> jc.Marker:
        return jc.Marker("x", family=self.family)

    def fit(self, run: int, workers: int | None = None) -> jc.Fit:
        def baseline(a: float, b: float) -> Any:
            return lambda time: a + b * time

        visits = jc.simulate(
            self.subjects,
            [self.marker],
            grid=None,
            causes=list(self.causes),
            baseline={name: baseline(a, b) for name, (a, b, _) in self.causes.items()},
            association={name: [alpha] for name, (*_, alpha) in self.causes.items()},
            intercept=_MEAN[0],
            slope=_MEAN[1],
            covariance=self.variances,
            residual_sd=_NOISE,
            censoring=0.3,
            seed=self.seed + run,
        )
        event = {name: f"event == {code}" for code, name in enumerate(self.causes, 1)}
        columns = {"id": "id", "time": "time", "event_time": "event_time", "event": event}
        model = jc.JointModel(self.marker, **columns)
        return model.fit(visits, seed=run, workers=workers, progress=False)

    def patients(self) -> pd.DataFrame:
        """Patients who were seen at the times 0 and 1, with values from 2 SDs low to 2 SDs high."""
        values = [(0, 0), (0, 1), (1, 0), (1, 1)]
        if self.family == "normal":
            values = [
                (x - rise, x + rise) for x in (-0.6, 0.2, 1, 1.8, 2.6) for rise in (-0.3, 0.4)
            ]
        ids = np.arange(len(values))
        return pd.DataFrame({"id": ids.repeat(2), "time": [0, 1] * len(ids), "x": np.ravel(values)})

    def true_risks(self) -> np.ndarray:
        """The risks of the `patients`, in the order of the rows of `predict_risk`."""
        z = np.stack(np.meshgrid(*[np.arange(-6, 6.1, 0.2)] * 2)).reshape(2, -1)
        level, slope = _MEAN[:, None] + np.sqrt(self.variances)[:, None] * z
        time = (np.arange(_STEPS * TIMES[-1])[:, None] + 0.5) / _STEPS
        path = level + slope * time
        hazards = np.array([np.exp(a + b * time + c * path) for a, b, c in self.causes.values()])
        total = hazards.sum(axis=0)
        alive = np.exp(-np.vstack([0 * level, total.cumsum(axis=0) / _STEPS]))
        first, last = _STEPS * LANDMARK, _STEPS * np.array(TIMES) - 1
        incidence = (-np.diff(alive, axis=0) * hazards / total).cumsum(axis=1)
        incidence = incidence[:, last] - incidence[:, first - 1, None]
        risks = []
        for _, visits in self.patients().groupby("id"):
            x, true = visits[["x"]].to_numpy(), level + slope * visits[["time"]].to_numpy()
            is_normal = self.family == "normal"
            density = (
                stats.norm.pdf(x, true, _NOISE) if is_normal else special.expit((2 * x - 1) * true)
            )
            weight = density.prod(axis=0) * np.exp(-0.5 * (z**2).sum(axis=0))
            risks.append((incidence @ weight / (alive[first] @ weight)).T)
        return np.ravel(risks)


_DEATH = {"death": (-3.5, 0.15, 0.8)}
_TWO = {"rare": (-2.6, 0.0, -0.5), **_DEATH}
DESIGNS = (
    Design("One event, 400 subjects", 200_000, 400, _DEATH),
    Design("One event, 100 subjects", 201_000, 100, _DEATH),
    Design("Two causes, 400 subjects", 202_000, 400, _TWO),
    Design("Two causes, 150 subjects", 203_000, 150, _TWO),
    Design("No variance of slopes, 150 subjects", 204_000, 150, _DEATH, (0.5, 0.0)),
    Design(
        "A binary marker, 300 subjects",
        205_000,
        300,
        {"death": (-3.2, 0.15, 0.5)},
        (2, 0.1),
        "binary",
    ),
)


def outcomes(design: Design, runs: int, workers: int | None = None) -> pd.DataFrame:
    """A row for each run and prediction, which says whether the truth lay below or above."""
    patients, truth, tables = design.patients(), design.true_risks(), []
    for run in range(runs):
        with warnings.catch_warnings(action="ignore"):
            fit = design.fit(run, workers)
            table = fit.predict_risk(patients, landmark=LANDMARK, times=TIMES)
        table = table.assign(run=run, truth=truth, events=fit.usage.events)
        tables.append(table.assign(below=truth < table.conf_low, above=truth > table.conf_high))
    table = pd.concat(tables, ignore_index=True)
    return table.assign(covered=table.truth.between(table.conf_low, table.conf_high))


def summary(design: Design, table: pd.DataFrame) -> list[dict[str, str]]:
    """A line for each cause. A run's predictions are not independent, so its mean gives the SE."""
    lines = []
    for cause, rows in table.groupby("cause", sort=False):
        by_run, by_risk = (100 * rows.groupby(by).covered.mean() for by in ("run", ["id", "time"]))
        below, above = 100 * rows[["below", "above"]].mean()
        lines.append(
            {
                "design": design.name,
                "cause": str(cause),
                "true risks": f"{rows.truth.min():.3f} to {rows.truth.max():.2f}",
                "coverage, %": f"{by_run.mean():.1f} ± {by_run.sem():.1f}",
                "least and most, %": f"{by_risk.min():.1f} to {by_risk.max():.1f}",
                "truth below, above, %": f"{below:.1f}, {above:.1f}",
                "events of any cause": f"{rows.events.mean():.0f}",
            }
        )
    return lines


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--runs", type=int, default=RUNS, help="of each design")
    flags, lines = parser.parse_args(), []
    for design in DESIGNS:
        print(design.name, file=sys.stderr, flush=True)
        lines += summary(design, outcomes(design, flags.runs, flags.workers))
    show("The 95% limits of a patient's risk", lines)


if __name__ == "__main__":
    main()
