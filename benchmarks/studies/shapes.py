"""The coverage of the bands of curved and changing effects, and the tests of the hazard's form.

``python -m benchmarks.studies.shapes [PART ...]`` prints a Markdown table for each part.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jc_jax as jc
from benchmarks.studies.checks import CAVEATS
from jc_jax import Association, Covariate, Marker
from jc_jax.checks.hazard_form.remedies import ASSUMPTIONS

COLUMNS: dict[str, Any] = {name: name for name in ("id", "time", "event_time", "event")}
DRAWN: dict[str, Any] = {"grid": None, "visits": range(7), "jitter": 0.2, "censoring": 0.3}
DRAWN |= {"intercept": 0, "slope": 0.1, "covariance": [1, 0.05], "residual_sd": 0.6}
DRAWN |= {"baseline": -2.6, "covariates": {"arm": "binary", "age": "normal"}}
SUBJECTS, FIRST_SEED = 500, 240_000


class Band(NamedTuple):
    """A true effect, the model that is fitted to it, and the contrasts that are judged."""

    drawn: dict[str, Any]
    fitted: dict[str, Any]
    asked: dict[str, Any]
    truth: np.ndarray


VALUES, TIMES = np.array([-1.5, -0.75, 0.75, 1.5]), np.array([1.0, 2.0, 3.0, 4.5])
_U = {"markers": Marker("x", association=Association(shape="quadratic")), "association": [0, 0.25]}
_ALONG = {"term": "x", "at": VALUES, "versus": 0}
_FADING = Association(over_time=jc.Spline())
_CROSSING = Covariate("arm", over_time=jc.Spline())
_BENT = Marker("x", association=Association(shape=jc.BrokenLine([0])))
BANDS = {
    "A U, as a quadratic": Band(_U, {"markers": _U["markers"]}, _ALONG, 0.25 * VALUES**2),
    "The same, as a spline": Band(
        _U,
        {"markers": Marker("x", association=Association(shape="spline"))},
        _ALONG,
        0.25 * VALUES**2,
    ),
    "A threshold, as a broken line": Band(
        {"markers": _BENT, "association": [0, 0.8]},
        {"markers": _BENT},
        _ALONG,
        0.8 * VALUES.clip(0),
    ),
    "A covariate's U, as a spline": Band(
        {"markers": "x", "hazard_covariate": {Covariate("age", shape="quadratic"): [0, 0.2]}},
        {"markers": "x", "covariates": Covariate("age", shape="spline")},
        _ALONG | {"term": "age"},
        0.2 * VALUES**2,
    ),
    "A marker that fades, as a spline of time": Band(
        {"markers": Marker("x", association=_FADING), "association": [0.9, 0.3]},
        {"markers": Marker("x", association=Association(over_time=jc.Spline([3])))},
        {"term": "x", "given": {"time": TIMES}},
        0.9 - 0.1 * TIMES,
    ),
    "Arms that cross, as a spline of time": Band(
        {"markers": "x", "hazard_covariate": {_CROSSING: [0.6, -0.6]}},
        {"markers": "x", "covariates": Covariate("arm", over_time=jc.Spline([3]))},
        {"term": "arm", "given": {"time": TIMES}},
        0.6 - 0.2 * TIMES,
    ),
}

_PLAIN = {"markers": "x", "association": 0.7, "hazard_covariate": {"arm": -0.5, "age": 0.3}}
_ADJUSTED = {"markers": "x", "covariates": ["arm", "age"]}
_GRID = {"grid": range(7), "baseline": -1.6}
_BINARY = ["x", Marker("y", family="binary", random="intercept")]
_CAUSES = {"event": {"one": "event == 1", "other": "event == 2"}}
SOUND: dict[str, tuple[dict[str, Any], dict[str, Any], str | None]] = {
    "500 subjects": ({}, {}, None),
    "120 subjects": ({"subjects": 120}, {}, None),
    "4,000 subjects": ({"subjects": 4000}, {}, None),
    "A noisy marker, seen twice": (
        {"visits": [0, 3], "follow_up": 6, "residual_sd": 1.2},
        {},
        None,
    ),
    "With a binary marker": (
        {"markers": _BINARY, "association": [0.5, 0.3], "covariance": [1, 0.05, 3]},
        {"markers": _BINARY},
        None,
    ),
    "Two causes, and late entry": (
        {"causes": ["one", "other"], "entry": 2, "baseline": -3},
        _CAUSES | {"entry": "entry"},
        None,
    ),
    "Events found at visits": ({"event_at": "end"}, {"event_after": "event_after"}, None),
    "20 clusters with a frailty": (
        {"clusters": 20, "frailty_sd": 0.3},
        {"cluster": "cluster"},
        None,
    ),
    "A grid, by `calibration`": (_GRID | {"association": 0.4}, {"grid": range(7)}, "calibration"),
    "Cox's model": ({}, {}, "observed"),
}
"""Studies that meet the assumptions: how each is drawn, how it is fitted, and by which method."""


def _fit(run: int, drawn: dict, fitted: dict, method: str | None = None) -> jc.Fit:
    warnings.simplefilter("ignore")
    visits = jc.simulate(**({"subjects": SUBJECTS} | DRAWN | drawn), seed=FIRST_SEED + run)
    model = jc.JointModel(**(COLUMNS | fitted))
    return model.fit(visits, method=method, bootstrap=0, workers=1, progress=False)


def _covers(name: str, run: int) -> np.ndarray:
    band = BANDS[name]
    table = _fit(run, band.drawn, band.fitted).hazard_ratio(**band.asked)
    return ((table.conf_low < np.exp(band.truth)) & (np.exp(band.truth) < table.conf_high)).values


def _warns(name: str, run: int) -> dict[str, float]:
    drawn, fitted, method = SOUND[name]
    fit = _fit(run, _PLAIN | drawn, _ADJUSTED | fitted, method)
    said = pd.Series([*fit.data_warnings, *fit.convergence_warnings], dtype=str)
    tests = fit.diagnostics.assumptions.pipe(lambda t: t[t.assumption.isin(ASSUMPTIONS)])
    return {
        "tests with p < 0.05": (tests.p_value < 0.05).mean(),
        "fits warned of the form": tests.verdict.eq("fails").any(),
        "fits warned by any check": (~said.str.contains(f"{CAVEATS}|^Left out")).any(),
    }


def bands(each_run: Callable) -> Iterator[dict[str, str]]:
    for name in BANDS:
        shares = np.mean(each_run(partial(_covers, name)), axis=0)
        yield {"effect": name, "coverage at four points": ", ".join(f"{s:.1%}" for s in shares)}


def false_alarms(each_run: Callable) -> Iterator[dict[str, str]]:
    for name in SOUND:
        shares = pd.DataFrame(each_run(partial(_warns, name))).mean()
        yield {"study": name, **shares.map("{:.1%}".format)}


def main() -> None:
    parts = {part.__name__: part for part in (bands, false_alarms)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--runs", type=int, default=500)
    flags = parser.parse_args()
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for name in flags.parts:
            lines = parts[name](lambda run: list(pool.map(run, range(flags.runs), chunksize=10)))
            for number, line in enumerate(lines):
                if not number:
                    print(f"\n| {' | '.join(line)} |\n{'|---' * len(line)}|")
                print(f"| {' | '.join(line.values())} |", flush=True)


if __name__ == "__main__":
    main()
