"""Many markers: finding the real ones, predicting new subjects, and the coverage of intervals."""

import argparse
import multiprocessing
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jc_jax as jc
from benchmarks.peers import cox_lasso
from benchmarks.process import CORES
from benchmarks.studies.runs import options

EFFECTS = (0.5, -0.5, 0.4, -0.4, 0.3)
LANDMARK, HORIZON = 2.0, 4.0
RUNS = {20: 10, 100: 4, 1000: 1}
COVERAGE_RUNS = {"factors": 400, "chain": 100}
_NEW = 2000
_CALIBRATED = 100
"""The most markers for which calibration is run. It fits every pair."""


def truth(markers: int) -> np.ndarray:
    """Five real associations, evenly spread."""
    association = np.zeros(markers)
    association[np.arange(len(EFFECTS)) * markers // len(EFFECTS)] = EFFECTS
    return association


def draw(kind: str, markers: int, subjects: int, seed: int) -> pd.DataFrame:
    """Intercepts and slopes have the SDs 0.9 and 0.15, and the errors 0.6.

    With "factors", three of them give half of each variance. In a "chain" neighbouring markers
    have the correlation 0.6, which falls off as its powers: no few factors give that.
    """
    sd = np.tile([0.9, 0.15], markers)
    if kind == "factors":
        loadings = np.random.default_rng(0).normal(size=(2 * markers, 3))
        loadings *= (sd * 0.5**0.5 / np.linalg.norm(loadings, axis=1))[:, None]
        sigma = {"covariance": sd**2 / 2, "loadings": loadings}
    else:
        apart = np.abs(np.arange(markers)[:, None] - np.arange(markers))
        sigma = {"covariance": np.kron(0.6**apart, np.diag(sd[:2] ** 2))}
    return jc.simulate(
        subjects,
        markers,
        grid=None,
        baseline=-2.3,
        association=truth(markers),
        intercept=0,
        residual_sd=0.6,
        jitter=0.2,
        censoring=0.25,
        seed=seed,
        **sigma,
    )


def model_of(markers: int, factors: int | str | None = "auto") -> jc.JointModel:
    columns = {name: name for name in ("id", "time", "event_time", "event")}
    return jc.JointModel([f"x{p + 1}" for p in range(markers)], **columns, factors=factors)


def compare(kind: str, markers: int, run: int) -> pd.DataFrame:
    """Each method on one study of 1,000 subjects, scored on 2,000 others."""
    visits, new = (draw(kind, markers, n, 2 * run + k) for k, n in enumerate((1000, _NEW)))
    model, real = model_of(markers), truth(markers) != 0
    outcomes = cox_lasso.last_values(new, LANDMARK)

    def joint(fit: jc.Fit) -> tuple[np.ndarray, pd.Series]:
        table = fit.predict(new[new.id.isin(outcomes.index)], landmark=LANDMARK, times=HORIZON)
        return fit.tidy().estimate.to_numpy()[:markers], 1 - table.set_index("id").survival

    lasso = model.fit(visits, method=jc.Exact(penalty=jc.Penalty(resamples=0)), workers=1)
    ridge = lasso.model.fit(visits, method=jc.Exact(penalty="ridge"), workers=1)
    names = [marker.expression for marker in model.markers]
    found = {"lasso": joint(lasso), "ridge": joint(ridge)}
    if markers <= _CALIBRATED:
        on_grid = replace(model, factors=None, grid=range(5), baseline=None, link="probit")
        found["calibration"] = joint(on_grid.fit(visits, bootstrap=0, workers=1))
    found["Cox lasso"] = cox_lasso.fit_and_predict(visits, new, names, LANDMARK, HORIZON)
    rows = []
    for method, (estimate, risk) in found.items():
        given = risk[outcomes.index], outcomes.event_time, outcomes.event
        scores = jc.score_risks(*given, landmark=LANDMARK, horizon=HORIZON, bootstrap=0).scores
        score, selects = scores.set_index("metric").estimate, "lasso" in method
        first = np.argsort(-np.abs(estimate))[: len(EFFECTS)]
        rows.append(
            {"truth": kind, "markers": markers, "method": method}
            | {"factors": lasso.model.factors if method in ("lasso", "ridge") else np.nan}
            | {"real in the first 5": (real & (estimate != 0))[first].sum()}
            | {"real kept": np.count_nonzero(estimate[real]) if selects else np.nan}
            | {"others kept": np.count_nonzero(estimate[~real]) if selects else np.nan}
            | {"AUC": score["auc"], "Brier": score["brier"]}
        )
    return pd.DataFrame(rows)


def cover(kind: str, first: int, runs: int = 10) -> pd.DataFrame:
    """Twenty markers with three factors and no penalty."""
    tables = []
    for run in range(first, first + runs):
        fit = model_of(20, 3).fit(draw(kind, 20, 1000, 1000 + run), workers=1)
        own = fit.tidy().head(20).assign(truth=kind, true=truth(20))
        tables.append(own.assign(converged=fit.diagnostics.converged))
    return pd.concat(tables)


def _kept(folder: Path | None, work: Callable[..., pd.DataFrame], job: tuple) -> pd.DataFrame:
    path = None if folder is None else folder / f"{work.__name__}-{'-'.join(map(str, job))}.csv"
    if path is not None and path.exists():
        return pd.read_csv(path)
    with warnings.catch_warnings(action="ignore"):
        table = work(*job)
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        table.to_csv(draft := path.with_suffix(".partial"), index=False)
        draft.replace(path)
    print(work.__name__, *job, file=sys.stderr, flush=True)
    return table


def _markdown(title: str, table: pd.DataFrame) -> None:
    cells = table.reset_index().astype(object).fillna("").astype(str)
    lines = [list(cells), ["---"] * cells.shape[1], *cells.to_numpy().tolist()]
    print(f"### {title}\n", *(f"| {' | '.join(line)} |" for line in lines), "", sep="\n")


def main(arguments: list[str] | None = None) -> None:
    parser: argparse.ArgumentParser = options(__doc__)
    parser.add_argument("--markers", type=int, nargs="*", default=list(RUNS), choices=list(RUNS))
    parser.add_argument("--runs", type=int, help="of each comparison, in place of 10, 4 and 1")
    parser.add_argument("--no-coverage", action="store_true")
    flags = parser.parse_args(arguments)
    sizes = {markers: flags.runs or RUNS[markers] for markers in flags.markers}
    compared = [(k, p, run) for p in sizes for run in range(sizes[p]) for k in COVERAGE_RUNS]
    covered = [(k, run) for k, runs in COVERAGE_RUNS.items() for run in range(0, runs, 10)]
    with ProcessPoolExecutor(flags.workers or CORES, multiprocessing.get_context("spawn")) as pool:
        if compared:
            table = pd.concat(pool.map(partial(_kept, flags.checkpoint, compare), compared))
            groups = table.groupby(["truth", "markers", "method"], sort=False)
            _markdown("Means over the runs", groups.mean().round(3).assign(runs=groups.size()))
        if not flags.no_coverage:
            table = pd.concat(pool.map(partial(_kept, flags.checkpoint, cover), covered))
            table["covered"] = 100.0 * table.true.between(table.conf_low, table.conf_high)
            groups = table.groupby(["truth", "true"], sort=False)
            means = groups[["estimate", "std_error", "covered", "converged"]].mean()
            _markdown("Coverage", means.assign(sd=groups.estimate.std(), n=groups.size()).round(3))


if __name__ == "__main__":
    main()
