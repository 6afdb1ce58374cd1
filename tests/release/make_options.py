"""Store a pickle of each public class of options as a release made it, and the second guide.

This ran once for each release, with that release on the path:

    python make_options.py first
    python make_options.py second PATH_OF_ITS/docs/guide/analysis.md

The files in `stored` are never changed. Each holds a dict of pickles, so that one which no longer
opens does not hide the others.
"""

import pickle
import re
import sys
from pathlib import Path

import jc_jax as jc

STORED = Path(__file__).with_name("stored")
COLUMNS = {"id": "id", "time": "day", "event_time": "futime"}


def first_release():
    """Build an example of every class that the first release had, with few defaults left."""
    from numpyro.distributions import HalfNormal, Normal

    association = jc.Association("slope", lag=0.5, interaction="sex")
    marker = jc.Marker(
        "log(bili)",
        random="intercept",
        covariates="age",
        association=["value", association],
        trend=jc.NaturalSpline([1, 2]),
        trend_covariates="sex",
    )
    priors = {"association": jc.Horseshoe(expected=2), "baseline": Normal(0.0, 2.0)}
    return {
        "Accuracy": jc.score_risks(
            [0.8, 0.3, 0.4, 0.1], [1, 2, 5, 5], [1, 1, 0, 0], landmark=0, horizon=2, bootstrap=0
        ),
        "Association": association,
        "Association by interval": jc.Association(by_interval=True),
        "Bayes": jc.Bayes(chains=2, warmup=50, draws=60, target_accept=0.9, max_nodes=64),
        "Bayes with priors": jc.Bayes(priors=priors | {"residual_sd": HalfNormal(1.0)}),
        "BrokenLine": jc.BrokenLine([1, 3]),
        "Calibration": jc.Calibration(3, covariate_slopes=False, second_stage="cox"),
        "ConvergenceWarning": jc.ConvergenceWarning("The search stalled."),
        "DataError": jc.DataError("There is no column 'bili'."),
        "DataWarning": jc.DataWarning("One visit was left out."),
        "Exact": jc.Exact(tolerance=1e-4, max_nodes=4096),
        "Horseshoe": jc.Horseshoe(expected=3, slab_scale=1.5, slab_df=6),
        "JointModel": jc.JointModel(
            [marker, "albumin"],
            event="status > 0",
            grid=[0, 1, 2, 4],
            covariates=["age", "sex"],
            link="logit",
            time_varying="edema",
            origin="enrolled",
            unit="years",
            **COLUMNS,
        ),
        "Marker": marker,
        "MixedModel": jc.MixedModel(["log(bili)", jc.Marker("albumin")], id="id", time="day"),
        "Naive": jc.Naive(),
        "NaturalSpline": jc.NaturalSpline([1, 2]),
        "Observed": jc.Observed(),
        "Polynomial": jc.Polynomial(3),
    }


def second_release():
    """Build those examples, and one of each class and option that the second release added."""
    cause = jc.Cause("status == 1", markers="bili", covariates="age", baseline=jc.Piecewise([2]))
    panel = jc.Panel(["bili", "a*"], exclude="ascites", log=True, random="intercept")
    penalty = jc.Penalty(mixture=0.5, strength=0.1, folds=3, resamples=20)
    markers = [
        jc.Marker("bili", label="Bilirubin", below="low", above="high", visit_covariates="edema"),
        jc.Marker("albumin", family="student"),
        jc.Marker("ascites", family="binary"),
        jc.Marker("stage", family="ordinal", levels=[1, 2, 3, 4]),
        jc.Marker("platelet", family="poisson"),
    ]
    return first_release() | {
        "Association over time": jc.Association(over_time=jc.Spline([2])),
        "Cause": cause,
        "Exact with a penalty": jc.Exact(penalty=penalty),
        "JointModel in continuous time": jc.JointModel(
            markers,
            event="status > 0",
            baseline=jc.Spline([2, 5]),
            entry="entered",
            truncation="conditional",
            strata="sex",
            weights="weight",
            cluster="centre",
            **COLUMNS,
        ),
        "JointModel with causes": jc.JointModel(
            ["bili", "albumin"],
            event={"transplant": cause, "death": "status == 2"},
            errors="correlated",
            **COLUMNS,
        ),
        "JointModel with a panel": jc.JointModel(
            panel, event="status > 0", event_after="last_seen", factors=2, **COLUMNS
        ),
        "Panel": panel,
        "Penalty": penalty,
        "Piecewise": jc.Piecewise([2, 5]),
        "Spline": jc.Spline([4]),
    }


EXAMPLES = {"first": first_release, "second": second_release}


def main(release, guide=None):
    pickles = {name: pickle.dumps(example) for name, example in EXAMPLES[release]().items()}
    (STORED / f"{release}-options.pickle").write_bytes(pickle.dumps(pickles))
    if guide:
        blocks = re.findall(r"^```python\n(.*?)^```$", Path(guide).read_text("utf-8"), re.M | re.S)
        (STORED / f"{release}-guide.txt").write_text("\n".join(blocks), "utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
