"""How well each method predicts: ``python -m benchmarks.accuracy [METHOD ...]``.

It prints the tables of docs/evidence/methods.md: cross-validated scores on PBC beside a Cox model,
and observed against predicted risks for new simulated subjects.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import jc_jax as jc
from benchmarks.designs import PAPER_MODEL

METHODS = {name: name for name in ("calibration", "exact", "bayes", "naive", "observed")}
# A prediction needs only the posterior's centre, which short chains find.
METHODS["bayes"] = jc.Bayes(chains=2, warmup=150, draws=150)
LANDMARKS, HORIZONS, FOLDS = [0, 1, 2], [2, 3, 4], 10
FITTED, NEW = 2000, 50_000


def cox(visits: pd.DataFrame, fold: pd.Series, landmark: float, horizon: float) -> jc.Accuracy:
    """A Cox model for this landmark and horizon, on the last values of those then at risk."""
    from lifelines import CoxPHFitter

    last = visits[visits["day"] / 365.25 <= landmark].sort_values("day").groupby("id").last()
    last = last[last["futime"] / 365.25 > landmark]
    time, event = last["futime"] / 365.25, last["status"] > 0
    table = np.log(last[["bili", "albumin", "protime"]])
    table = table.assign(time=time.clip(upper=horizon), event=event & (time <= horizon))
    risk = pd.Series(np.nan, table.index)
    for _, held_out in table.groupby(fold):
        fitted = CoxPHFitter().fit(table.drop(held_out.index), "time", "event")
        risk.loc[held_out.index] = 1 - fitted.predict_survival_function(held_out, [horizon]).iloc[0]
    return jc.score_risks(risk, time, event, landmark=landmark, horizon=horizon)


def pbc_scores(methods: list[str]) -> pd.DataFrame:
    """The cross-validated scores of each method and of the Cox model, on the same folds."""
    visits, tables = jc.datasets.pbc(), []
    for method in methods:
        result = jc.cross_validate(
            PAPER_MODEL,
            visits,
            landmark=LANDMARKS,
            horizon=HORIZONS,
            method=METHODS[method],
            folds=FOLDS,
        )
        tables.append(result.scores.assign(model=f"`{method}`"))
    fold = result.risks.groupby("id")["fold"].first()
    for pair in zip(LANDMARKS, HORIZONS, strict=True):
        tables.append(cox(visits, fold, *pair).scores.assign(model="Cox on the last values"))
    return pd.concat(tables)


def deciles(methods: list[str]) -> pd.DataFrame:
    """Risks from time 1 to 4 in the design of the paper's Table 1, for subjects not fitted."""
    columns = {"id": "id", "time": "time", "event_time": "event_time", "event": "event"}
    model = jc.JointModel(["x1", "x2", "x3"], grid=[0, 1, 2, 3, 4], **columns)
    fitted, new, tables = jc.simulate(FITTED, seed=0), jc.simulate(NEW, seed=1), []
    for method in methods:
        fit = model.fit(fitted, method=METHODS[method], bootstrap=0, progress=False)
        result = fit.accuracy(new, landmark=1, horizon=4, bootstrap=0)
        tables.append(result.calibration.assign(model=f"`{method}`"))
    return pd.concat(tables)


def markdown(table: pd.DataFrame, rows: str, columns: str, cell: str) -> str:
    """Lay out a table, with each of `columns` and `cell` a template over its fields."""
    cells: dict[str, dict[str, str]] = {}
    for row in table.to_dict("records"):
        cells.setdefault(str(row[rows]), {})[columns.format(**row)] = cell.format(**row)
    header = [rows, *next(iter(cells.values()))]
    lines = [header, ["---"] * len(header), *([name, *own.values()] for name, own in cells.items())]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main(methods: list[str]) -> None:
    warnings.filterwarnings("ignore", ".*carrying each last value forward")
    scores, span = pbc_scores(methods), "{landmark:g} to {horizon:g} years"
    null = scores.query("metric == 'brier_null'").assign(model="no model", metric="brier")
    for metric, own in pd.concat([scores, null]).groupby("metric"):
        if metric != "brier_null":
            cell = "{estimate:.3f} ({conf_low:.3f}, {conf_high:.3f})"
            print(f"PBC, {metric}\n\n{markdown(own, 'model', span, cell)}\n")
    print(markdown(null, "model", span, "{events} events among {at_risk}"), flush=True)
    table = deciles(methods).rename(columns={"group": "decile"})
    cell = "{predicted:.3f} / {observed:.3f}"
    print(f"\nPredicted / observed\n\n{markdown(table, 'decile', '{model}', cell)}\n")
    gap = (table["predicted"] - table["observed"]).abs().groupby(table["model"], sort=False)
    print(gap.agg(["mean", "max"]).round(3).to_string())


if __name__ == "__main__":
    main(sys.argv[1:] or list(METHODS))
