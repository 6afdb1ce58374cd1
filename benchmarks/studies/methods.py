"""Bias, RMSE and coverage of the associations, for every method on four designs."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

import jc_jax as jc
from benchmarks.designs import PBC
from benchmarks.studies.design import TABLE_1, Design, many_markers
from benchmarks.studies.report import covered, estimates, mean, rmse, rows, show, trouble
from benchmarks.studies.runs import Arm, fit_arms, options


def like_pbc() -> Design:
    """The exact fit of the paper's model as the truth, with visits on the grid."""
    table = PBC.fit(jc.datasets.pbc(), method="exact").tidy()
    # Rounded, so that every machine draws from the same truth.
    true = {name: rows.round(5).tolist() for name, rows in table.groupby("parameter").estimate}
    sd = np.sqrt(np.insert(true["var_intercept"], 1, true["var_slope"]))
    upper = np.zeros((4, 4))
    upper[np.triu_indices(4, 1)] = true["correlation"]
    drawn = {name: true[name] for name in ("baseline", "intercept", "slope", "residual_sd")}
    drawn["covariance"] = ((upper + upper.T + np.eye(4)) * np.outer(sd, sd)).tolist()
    markers = ("bili", *(jc.Marker(name, random="intercept") for name in ("albumin", "protime")))
    return Design("PBC", 20_000, 312, markers, tuple(true["association"]), PBC.grid, drawn, {})


DESIGNS = {
    "table1": lambda: TABLE_1,
    "pbc": like_pbc,
    "ten": lambda: many_markers(10, subjects=300, seed=30_000),
    "heavy": lambda: Design("Heavy tails", seed=40_000, drawn={"degrees_of_freedom": 4}),
}
METHODS = {
    "calibration": jc.Calibration(),
    "exact": jc.Exact(),
    "naive": jc.Naive(),
    "observed": jc.Observed(),
    "bayes": jc.Bayes(chains=1, warmup=150, draws=400),
}


def accuracy(arm: Arm, table: pd.DataFrame) -> Iterator[dict[str, object]]:
    """A line for each association."""
    truth = arm.design.association
    found, hits, own = estimates(table), covered(table, truth), rows(table, "association")
    for p in found:
        errors, term = found[p] - truth[p], own[own.position == p]
        width, error = (term.conf_high - term.conf_low).median(), term.std_error.median()
        yield {
            "association": f"{term.term.iloc[0]} ({truth[p]:.3g})",
            "method": arm.label,
            "bias": f"{mean(errors):.3f}",
            "median bias": f"{errors.median():z.3f}",
            "RMSE": f"{rmse(errors):.3f}",
            "coverage, %": f"{mean(hits[p]):.1f}" if len(hits) else "",
            "median width": f"{width:.3f}" if len(hits) else "",
            "median SE / SD": f"{error / errors.std():.2f}" if len(hits) else "",
        }


def outcome(arm: Arm, table: pd.DataFrame) -> dict[str, object]:
    """The runs of one arm, and its coverage over all associations."""
    hits, own = covered(table, arm.design.association), rows(table, "association")
    unbounded = own.data[np.isinf(own.conf_low) | np.isinf(own.conf_high)]
    return {
        "design": arm.design.name,
        "method": arm.label,
        **trouble(table),
        "with intervals": len(hits),
        "unbounded": unbounded.nunique(),
        "mean coverage, %": f"{mean(hits.mean(axis=1)):.1f}",
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = options(__doc__)
    add = parser.add_argument
    add("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS), help="which to run")
    add("--methods", nargs="+", choices=METHODS, default=list(METHODS), help="which to run")
    add("--runs", type=int, default=500, help="of each design")
    add("--bayes-runs", type=int, default=20, help="the most for NUTS")
    add("--bootstrap", type=int, default=200, help="replicates: 0, or at least 39")
    add("--bootstrap-runs", type=int, help="the first runs, which get a bootstrap; else all")
    flags = parser.parse_args(arguments)
    designs = [DESIGNS[name]() for name in flags.designs]
    arms = [
        Arm(
            design,
            name,
            METHODS[name],
            min(flags.runs, flags.bayes_runs) if name == "bayes" else flags.runs,
            0 if name in ("exact", "bayes") else flags.bootstrap,
            flags.bootstrap_runs,
        )
        for design in designs
        for name in flags.methods
    ]
    done = list(zip(arms, fit_arms(arms, flags), strict=True))
    for design in designs:
        lines = [line for one in done if one[0].design is design for line in accuracy(*one)]
        order = list(dict.fromkeys(line["association"] for line in lines))
        show(design.name, sorted(lines, key=lambda line: order.index(line["association"])))
    show("Runs", (outcome(*one) for one in done))


if __name__ == "__main__":
    main()
