"""Bias and coverage of the exact likelihood in continuous time, with causes, and by family."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import jc_jax as jc
from benchmarks.studies.extensions import Done, Lines, Part, run_parts
from benchmarks.studies.report import covered, estimates, mean, rows, trouble
from benchmarks.studies.runs import Arm

RUNS = 500
_COLUMNS = {name: name for name in ("id", "time", "event_time", "event")}
_DRAWN = {"grid": None, "covariance": [0.5, 0.05], "residual_sd": 0.5, "censoring": 0.3}


@dataclass(frozen=True)
class Design:
    """A truth, and the model that is fitted to it."""

    name: str
    seed: int
    truth: dict[str, list[float]]
    """Of the associations and of any covariates, in the order of the table."""
    drawn: dict[str, Any] = field(repr=False)
    fitted: dict[str, Any] = field(default_factory=dict)
    markers: tuple[Any, ...] = ("x",)
    subjects: int = 400

    @property
    def model(self) -> jc.JointModel:
        return jc.JointModel(self.markers, **_COLUMNS | self.fitted)

    def draw(self, run: int) -> pd.DataFrame:
        options = _DRAWN | {"association": self.truth["association"]} | self.drawn
        return jc.simulate(self.subjects, self.markers, **options, seed=self.seed + run)


def _rising(time: np.ndarray) -> np.ndarray:
    return -3.6 + np.log(time)


def _falling(time: np.ndarray) -> np.ndarray:
    return -2.8 - 0.4 * np.log(time)


def _bathtub(time: np.ndarray) -> np.ndarray:
    return np.log(0.15 * np.exp(-2 * time) + 0.01 * np.exp(0.7 * time))


def _of_cluster(rng: np.random.Generator, subjects: int) -> np.ndarray:
    return np.arange(subjects) % 2


def _continuous() -> Iterator[Design]:
    one = {"association": [0.8]}
    for k, baseline in enumerate((_rising, _falling, _bathtub)):
        yield Design(
            f"{baseline.__name__[1:]} hazard", 100_000 + 1000 * k, one, {"baseline": baseline}
        )
    late = {"baseline": -3.0, "entry": 3}
    yield Design("late entry", 103_000, one, late, {"entry": "entry"})
    drawn = {"baseline": -3.0, "clusters": 40, "frailty_sd": 0.5, "covariates": {"z": _of_cluster}}
    # A frailty that is left out shrinks the association, which then has no true value to cover.
    truth = {"association": [], "hazard_covariate": [0.0]}
    fitted = {"covariates": "z", "cluster": "cluster"}
    yield Design("40 clusters", 104_000, truth, drawn | {"association": 0.8}, fitted)
    both = (jc.Marker("x", association=["value", "slope"]),)
    drawn = {"baseline": -3.0, "covariance": [0.5, 0.25]}
    yield Design("value and slope", 105_000, {"association": [0.8, 0.0]}, drawn, markers=both)


def _lines(done: Done) -> Lines:
    for arm, table in done:
        counts = trouble(table)
        for parameter, truth in arm.design.truth.items():
            for k, true in enumerate(truth):
                own, found = (
                    rows(table, parameter).query(f"position == {k}"),
                    estimates(table, parameter)[k],
                )
                yield {
                    "design": arm.label,
                    "parameter": f"{parameter} {k + 1}",
                    "true": f"{true:g}",
                    "mean": f"{mean(found):.3f}",
                    "SD": f"{found.std():.3f}",
                    "mean SE": f"{own.std_error.mean():.3f}",
                    "coverage, %": f"{covered(table, truth, parameter)[k].mean():.1f}",
                    "events": f"{own.events.mean():.0f}",
                    "failed, diverged, warned": "{failed}, {diverged}, {warned}".format(**counts),
                }


def continuous() -> Part:
    arms = [Arm(design, design.name, jc.Exact(), RUNS) for design in _continuous()]
    return Part("Continuous time, with the default baseline", arms, _lines)


def on_a_grid() -> Part:
    *_, design = _continuous()
    fitted = {"grid": [0, 1, 2, 3, 4], "link": "cloglog"}
    design = Design(
        "value and slope, yearly grid",
        design.seed,
        design.truth,
        design.drawn,
        fitted,
        design.markers,
    )
    return Part("The same studies on a grid", [Arm(design, design.name, jc.Exact(), 100)], _lines)


def causes() -> Part:
    events = {"rare": "event == 1", "common": "event == 2"}
    drawn = {
        "causes": list(events),
        "baseline": {"rare": -3.2, "common": _rising},
        "association": {"rare": [-0.5], "common": [0.8]},
        "covariates": {"z": "binary"},
        "hazard_covariate": {"rare": {"z": 0.5}, "common": {"z": -0.4}},
    }
    truth = {"association": [-0.5, 0.8], "hazard_covariate": [0.5, -0.4]}
    design = Design(
        "a rare and a common cause", 106_000, truth, drawn, {"event": events, "covariates": "z"}
    )
    return Part("Competing causes", [Arm(design, design.name, jc.Exact(), RUNS)], _lines)


def _families() -> Iterator[Design]:
    """The baseline is constant, and 300 subjects are drawn."""
    wide = {"covariance": [2.0, 0.1], "intercept": 0.0, "slope": 0.2}
    for k, (name, drawn, truth) in enumerate(
        (
            ("binary", wide, {"association": [0.5], "slope": [0.2]}),
            ("ordinal", wide, {"association": [0.5], "threshold": [2.0]}),
            ("poisson", {"slope": 0.1}, {"association": [0.8], "slope": [0.1]}),
            ("negative_binomial", {"size": 3}, {"association": [0.8], "size": [3.0]}),
            ("student", {"residual_df": 4}, {"association": [0.8], "residual_df": [4.0]}),
        )
    ):
        marker = jc.Marker("x", family=name)
        yield _small(name, 120_000 + 1000 * k, truth, drawn, [marker])
    truth = {"association": [0.8], "residual_sd": [0.5]}
    yield _small("half below a limit", 126_000, truth, {"below": {"x": 1.0}}, ["x"])
    markers = [jc.Marker("x", visit_covariates="batch"), "y"]
    drawn = {"covariance": [0.5, 0.05] * 2, "error_correlation": 0.7, "visit_covariate": 0.6}
    drawn |= {"time_varying": {"batch": "switch"}}
    truth = {"association": [0.8, 0.0], "visit_covariate": [0.6], "error_correlation": [0.7]}
    yield _small("correlated errors", 127_000, truth, drawn, markers, errors="correlated")


def _small(name: str, seed: int, truth: dict, drawn: dict, markers: list, **fitted: Any) -> Design:
    drawn, fitted = {"baseline": -2.7} | drawn, {"baseline": "constant"} | fitted
    return Design(name, seed, truth, drawn, fitted, tuple(markers), 300)


def families() -> Part:
    arms = [Arm(design, design.name, jc.Exact(), RUNS) for design in _families()]
    return Part("Families of markers", arms, _lines)


def five_binary() -> Part:
    markers = [jc.Marker(f"x{p}", family="binary", random="intercept") for p in range(1, 6)]
    drawn = {"covariance": 2 * (0.7 * np.eye(5) + 0.3), "intercept": -0.5, "slope": 0.2}
    truth = {"association": [0.4, 0.0, 0.4, -0.3, 0.0]}
    design = _small("five binary markers", 128_000, truth, drawn | {"baseline": -2.2}, markers)
    return Part("Five binary markers", [Arm(design, design.name, jc.Exact(), 100)], _lines)


PARTS = {part.__name__: part for part in (continuous, on_a_grid, causes, families, five_binary)}

if __name__ == "__main__":
    run_parts(PARTS, __doc__)
