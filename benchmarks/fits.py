"""Our side of each comparison. Every function here is run by `process.apart`."""

import os
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from statistics import median
from subprocess import DEVNULL, Popen

import jc_jax as jc
from benchmarks import designs
from benchmarks.process import gigabytes, timed
from benchmarks.studies.many import draw, model_of


def replicate(name: str, workers: int | None = 1, vmap_width: int | None = None) -> dict:
    """A whole fit with 500 replicates, once compiled, over its 501 estimates."""
    model, visits = designs.named(name)
    options = {"workers": workers, "vmap_width": vmap_width, "progress": False}
    model.fit(visits, bootstrap=2, **options)
    seconds = [timed(lambda: model.fit(visits, **options))[0] for _ in range(3)]
    return {"seconds": median(seconds) / 501}


def demo() -> dict:
    """`demo --paper` as a whole process: the median of three runs with no cache, and with one."""
    with tempfile.TemporaryDirectory() as folder:
        # An installed package has its bytecode, which a checkout may not be allowed to keep.
        variables = {**os.environ, "PYTHONPYCACHEPREFIX": os.path.join(folder, "bytecode")}
        variables.pop("PYTHONDONTWRITEBYTECODE", None)

        def run(*flags: str) -> tuple[float, float]:
            command = [sys.executable, "-m", "jc_jax", "demo", "--paper", *flags]
            start = time.perf_counter()
            child = Popen(command, env=variables, stdout=DEVNULL, stderr=DEVNULL)
            _, status, usage = os.wait4(child.pid, 0)
            if status:
                raise RuntimeError(f"{' '.join(command)} failed.")
            return time.perf_counter() - start, gigabytes(usage.ru_maxrss)

        cache = "--cache-dir", os.path.join(folder, "cache")
        run(*cache)
        warm, cold = ([run(*flags) for _ in range(3)] for flags in (cache, ["--no-cache"]))
    return {"warm": median(warm)[0], "cold": median(cold)[0], "gb": max(gb for _, gb in cold)}


def point_estimate(method: str, subjects: int, markers: int, repeats: int = 1) -> dict:
    """A fit to irregular visits with no bootstrap: with compilation, then `repeats` without."""
    model, visits = designs.simulated(subjects, markers, jitter=0.3)

    def fit() -> jc.Fit:
        return model.fit(visits, method=method, bootstrap=0, progress=False)

    first, found = timed(fit)
    if not found.diagnostics.converged:
        raise RuntimeError(f"{method} did not converge: {found.convergence_warnings}")
    again = [timed(fit)[0] for _ in range(repeats)]
    return {"first": first, "seconds": median(again or [first])}


def exact() -> dict:
    """PBC with standard errors, once compiled."""
    visits = jc.datasets.pbc()
    seconds = [timed(lambda: designs.PBC.fit(visits, method="exact"))[0] for _ in range(6)]
    return {"first": seconds[0], "seconds": median(seconds[1:])}


def bayes() -> dict:
    """PBC with the defaults: the first fit compiles, and the second does not."""
    visits = jc.datasets.pbc()

    def fit() -> jc.Fit:
        return designs.PBC.fit(visits, method="bayes", progress=False)

    first, (seconds, found) = timed(fit)[0], timed(fit)
    summary = found.summary().head(len(designs.PBC.markers))
    ess, r_hat = float(summary["ess_bulk"].min()), float(summary["r_hat"].max())
    return {"first": first, "seconds": seconds, "ess": ess, "r_hat": r_hat}


def continuous(name: str) -> dict:
    """One of `designs.continuous`, with standard errors: with compilation, and without."""
    model, visits = designs.continuous(name)
    with warnings.catch_warnings(action="ignore", category=jc.DataWarning):
        seconds = [timed(lambda: model.fit(visits))[0] for _ in range(2)]
        seconds += [timed(lambda: model.fit(visits))[0] for _ in range(2 * (seconds[1] < 5))]
    return {"first": seconds[0], "seconds": median(seconds[1:])}


def cohort(subjects: int) -> dict:
    """Three simulated markers in continuous time, with compilation and then without."""
    visits = jc.simulate(subjects, 3, grid=None, baseline=-3, jitter=0.3, censoring=0.3)
    model = replace(designs.simulated()[0], grid=None, link=None, baseline="spline")
    first, again = (timed(lambda: model.fit(visits))[0] for _ in range(2))
    return {"first": first, "seconds": again}


MANY = {
    "100 markers, with standard errors": (100, None),
    "500 markers by the lasso, with its strength chosen": (500, "lasso"),
    "1,000 markers by a fixed ridge": (1000, jc.Penalty(0, 100)),
}


def many(name: str) -> dict:
    """One of `MANY`, with three factors and 1,000 subjects. It includes compilation."""
    markers, penalty = MANY[name]
    model, visits = model_of(markers, 3), draw("factors", markers, 1000, 0)
    method = jc.Exact(penalty=penalty)
    seconds, found = timed(lambda: model.fit(visits, method=method, progress=False))
    if not found.diagnostics.converged:
        raise RuntimeError(f"{name} did not converge: {found.convergence_warnings}")
    return {"seconds": seconds}


def horseshoe() -> dict:
    """Twenty markers in 400 subjects, with the sampler's defaults and with compilation."""
    model, visits = model_of(20, 3), draw("factors", 20, 400, 0)
    method = jc.Bayes(priors={"association": jc.Horseshoe(expected=3)})
    seconds, found = timed(lambda: model.fit(visits, method=method, progress=False))
    summary, details = found.summary().head(20), found.diagnostics.details
    ess, r_hat = float(summary["ess_bulk"].min()), float(summary["r_hat"].max())
    return {"seconds": seconds, "ess": ess, "r_hat": r_hat, "divergences": details["divergences"]}
