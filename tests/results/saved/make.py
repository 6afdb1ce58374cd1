"""Save a small fit of each method, with the table and the predictions that it must keep giving.

Run ``python -m tests.results.saved.make`` once for each new format version, with models that need
that version. The folder of a version that has been released is never changed: it stands for the
files that users hold.
"""

from pathlib import Path

import jc_jax as jc
from jc_jax.results.storage.archive import FORMAT_VERSION

COLUMNS = {"id": "id", "time": "day / 365.25", "event_time": "futime / 365.25"}
MODEL = jc.JointModel(
    jc.Marker("log(bili)", trend=jc.NaturalSpline([2], boundary=[0, 5]), random="intercept"),
    event="status > 0",
    grid=[0, 1, 2, 4],
    covariates=["sex"],
    at_event="dropped",
    **COLUMNS,
)
STRATA = jc.JointModel(
    jc.Marker("log(bili)", random="intercept"),
    event={"death": "status == 2", "transplant": "status == 1"},
    strata="sex",
    cluster="floor(id / 8)",
    **COLUMNS,
)


def predict(fit):
    """The predictions for three patients, one of them a man."""
    return fit.predict(jc.datasets.pbc().query("id in (2, 3, 4)"), landmark=1)


def store(fit, folder):
    folder.mkdir(exist_ok=True)
    fit.save(folder / f"{fit.method.name}.jcfit")
    fit.tidy().iloc[:, :6].to_csv(folder / f"{fit.method.name}-table.csv", index=False)
    predict(fit).to_csv(folder / f"{fit.method.name}-predictions.csv", index=False)


def main():
    folder, pbc = Path(__file__).with_name(f"v{FORMAT_VERSION}"), jc.datasets.pbc()
    for method, bootstrap in (
        (jc.Calibration(early_slopes="limited"), 20),
        (jc.Observed(), 20),
        (jc.Naive(), 20),
        (jc.Exact(), 0),
        (jc.Bayes(chains=2, warmup=100, draws=50), 0),
    ):
        store(MODEL.fit(pbc, method=method, bootstrap=bootstrap), folder)
    store(STRATA.fit(pbc), folder.with_name(f"{folder.name}-strata"))


if __name__ == "__main__":
    main()
