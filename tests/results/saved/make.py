"""Save a small fit of each method, with the table and the predictions that it must keep giving.

Run ``python -m tests.results.saved.make`` once for each new format version. The folder of a
version that has been released is never changed: it stands for the files that users hold.
"""

from dataclasses import replace
from pathlib import Path

import jc_jax as jc
from jc_jax.results.archive import FORMAT_VERSION

MODEL = jc.JointModel(
    ["log(bili)", jc.Marker("log(albumin)", random="intercept")],
    id="id",
    time="day / 365.25",
    event_time="futime / 365.25",
    event="status > 0",
    grid=[0, 1, 2, 4],
    covariates=["sex"],
)
FAMILIES = replace(
    MODEL,
    markers=[
        jc.Marker("log(bili)", random="intercept", below="bili <= 0.5", visit_covariates="day > 0"),
        jc.Marker("edema", family="ordinal", random="intercept"),
        jc.Marker("platelet", family="negative_binomial", random="intercept"),
    ],
    grid=None,
    baseline="weibull",
    link=None,
)


FACTORS = replace(MODEL, markers=[*MODEL.markers, "log(protime)"], factors=1)


def predict(fit):
    """The predictions for three patients, one of them a man."""
    return fit.predict(jc.datasets.pbc().query("id in (2, 3, 4)"), landmark=1)


def store(fit, folder):
    folder.mkdir(exist_ok=True)
    fit.save(folder / f"{fit.method.name}.jcfit")
    fit.tidy().iloc[:, :6].to_csv(folder / f"{fit.method.name}-table.csv", index=False)
    predict(fit).to_csv(folder / f"{fit.method.name}-predictions.csv", index=False)


def main():
    folder = Path(__file__).with_name(f"v{FORMAT_VERSION}")
    priors = {"association": {"family": "Normal", "loc": 0, "scale": 5}}
    for method, bootstrap in (
        (jc.Calibration(), 20),
        (jc.Observed(), 20),
        (jc.Naive(), 20),
        (jc.Exact(), 0),
        (jc.Bayes(priors=priors, chains=2, warmup=100, draws=50), 0),
    ):
        store(MODEL.fit(jc.datasets.pbc(), method=method, bootstrap=bootstrap), folder)
    store(FAMILIES.fit(jc.datasets.pbc()), folder.with_name(f"{folder.name}-families"))
    lasso = jc.Exact(penalty="lasso")
    store(FACTORS.fit(jc.datasets.pbc(), method=lasso), folder.with_name(f"{folder.name}-factors"))


if __name__ == "__main__":
    main()
