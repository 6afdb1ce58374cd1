"""The paper's analyses of the PBC data: Tables 2 and 3, the adjusted fits, and all slopes."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

import jc_jax as jc
from benchmarks.designs import PBC
from benchmarks.studies.report import show
from benchmarks.studies.runs import options

ANALYSES = {
    "Table 3": PBC,
    "Adjusted for treatment": replace(PBC, covariates=["trt"]),
    "Adjusted for age": replace(PBC, covariates=["age"]),
    "All random slopes": replace(PBC, markers=[marker.expression for marker in PBC.markers]),
}


def lines(tables: dict[str, pd.DataFrame]) -> Iterator[dict[str, object]]:
    """A line for each parameter but the correlations, and a column for each fit."""
    first = next(iter(tables.values()))
    for row in first.index[first.parameter != "correlation"]:
        cells = {label: _cell(table.loc[row]) for label, table in tables.items()}
        yield {"parameter": f"{first.parameter[row]} {first.term[row]}", **cells}


def _cell(row: pd.Series) -> str:
    cell = f"{row.estimate:.4g}"
    if np.isfinite(error := row.get("monte_carlo_error", np.nan)):
        cell += f" ± {error:.2g}"
    if not np.isnan(row.conf_low):
        cell += f" ({row.conf_low:.3g}, {row.conf_high:.3g})"
    return f"{cell} [{note}]" if (note := row.get("note")) else cell


def main(arguments: Sequence[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--bootstrap", type=int, default=500, help="replicates")
    parser.add_argument("--imputations", type=int, default=4000, help="of the precise estimate")
    flags = parser.parse_args(arguments)

    def fit(title: str, model: jc.JointModel, method: object, bootstrap: int) -> pd.DataFrame:
        kept = flags.checkpoint / title if flags.checkpoint and bootstrap else None
        with warnings.catch_warnings():
            # The table's notes say the same.
            warnings.simplefilter("ignore", jc.ConvergenceWarning)
            settings = {"bootstrap": bootstrap, "checkpoint": kept, "workers": flags.workers}
            return model.fit(jc.datasets.pbc(), method=method, **settings).tidy()

    show("Table 2", lines({"observed": fit("Table 2", PBC, "observed", flags.bootstrap)}))
    precise = jc.Calibration(imputations=flags.imputations)
    for title, model in ANALYSES.items():
        tables = {
            "calibration, M = 10": fit(title, model, "calibration", flags.bootstrap),
            f"M = {flags.imputations:,}": fit(title, model, precise, 0),
        }
        if model.covariates:
            papers = replace(precise, covariate_slopes=False)
            tables["the same, with covariate_slopes=False"] = fit(title, model, papers, 0)
        tables["exact"] = fit(title, model, "exact", 0)
        show(f"{title}: estimate ± Monte Carlo error (95% interval)", lines(tables))


if __name__ == "__main__":
    main()
