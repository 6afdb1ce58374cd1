"""Our side of each comparison. A function that fits is run by `process.apart`."""

from dataclasses import replace
from statistics import median

import pandas as pd

import jc_jax as jc
from benchmarks import designs
from benchmarks.process import timed, whole_processes
from benchmarks.studies.many import draw, model_of


def replicate(name: str, workers: int | None = 1, vmap_width: int | None = None) -> dict:
    """A whole fit with 500 replicates, once compiled, over its 501 estimates."""
    model, visits = designs.named(name)
    options = {"workers": workers, "vmap_width": vmap_width, "progress": False}
    model.fit(visits, bootstrap=2, **options)
    seconds = [timed(lambda: model.fit(visits, **options))[0] for _ in range(3)]
    return {"seconds": median(seconds) / 501}


def demo() -> dict:
    """`demo --paper` as a whole process."""
    return _whole_process("-m", "jc_jax", "demo", "--paper")


def new_process(name: str) -> dict:
    """A script that fits one of `designs.continuous` and prints it, as a whole process."""
    script = f"from benchmarks.designs import *; model, visits = continuous({name!r})"
    return _whole_process("-c", f"{script}; print(model.fit(visits))")


def _whole_process(*arguments: str) -> dict:
    """The median of three runs of Python with a warm cache, and of three with none."""
    with whole_processes(*arguments) as run:
        warm, cold = ([run(warm=cached) for _ in range(3)] for cached in (True, False))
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


def bayes(name: str | None = None) -> dict:
    """One of `designs.continuous`, or PBC on its grid. Of two fits, only the first compiles."""
    model, visits = designs.continuous(name) if name else designs.named("PBC")

    def fit() -> jc.Fit:
        return model.fit(visits, method="bayes", progress=False)

    first, (seconds, found) = timed(fit)[0], timed(fit)
    summary = found.summary()[(found.tidy().parameter == "association").to_numpy()]
    health = {"ess": float(summary["ess_bulk"].min()), "r_hat": float(summary["r_hat"].max())}
    health["tail_ess"] = float(found.summary()["ess_tail"].min())
    return {"first": first, "seconds": seconds, "associations": _associations(found), **health}


def continuous(name: str) -> dict:
    """One of `designs.continuous`, with standard errors: with compilation, and without."""
    model, visits = designs.continuous(name)

    def fit() -> jc.Fit:
        return model.fit(visits, progress=False)

    (first, found), seconds = timed(fit), [timed(fit)[0]]
    seconds += [timed(fit)[0] for _ in range(2 * (seconds[0] < 5))]
    return {"first": first, "seconds": median(seconds), "associations": _associations(found)}


def _associations(fit: jc.Fit) -> pd.DataFrame:
    """Cause by cause, and within a cause marker by marker."""
    if not fit.diagnostics.converged and fit.method.name == "exact":
        raise RuntimeError(f"The fit did not converge: {fit.convergence_warnings}")
    rows = fit.tidy().query("parameter == 'association'")
    if fit.model.competes:
        rows = pd.concat(rows[rows.cause == cause] for cause in fit.model.causes)
    label = rows.term + " on " + rows.cause if fit.model.competes else rows.term
    return rows[["estimate", "std_error"]].assign(label=label).reset_index(drop=True)


def cohort(subjects: int, far_values: int = 0) -> dict:
    """Three simulated markers in continuous time, once compiled. A far value has 60 added to it."""
    visits = jc.simulate(subjects, 3, grid=None, baseline=-3, jitter=0.3, censoring=0.3)
    visits.loc[visits.sample(far_values, random_state=0).index, "x1"] += 60
    model = replace(designs.simulated()[0], grid=None, link=None, baseline="spline")

    def fit(table: pd.DataFrame) -> pd.DataFrame:
        return _associations(model.fit(table, progress=False))

    # All studies of over 4,096 subjects share their compiled code.
    fit(visits[visits.id <= 10**4])
    seconds, found = timed(lambda: fit(visits))
    return {"seconds": seconds, "associations": found}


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
