"""Each new kind of hazard against a dense integral: its maximum, its predictions and its draws."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit

import jc_jax as jc
from jc_jax import Association, Covariate, Marker
from tests.shapes.dense import Dense

COLUMNS = {"id": "id", "time": "time", "event_time": "event_time"}
SQUARE = Association(shape="quadratic")
SPLINE = jc.NaturalSpline([0.3], boundary=[-1, 1.5])
STEP = jc.Piecewise([2])


def cubic(x):
    """The curved function of SPLINE, from Harrell's Regression Modeling Strategies (2.24)."""
    low, inner, high = ((x - knot).clip(0) ** 3 for knot in (-1, 0.3, 1.5))
    return (low - inner * 2.5 / 1.2 + high * 1.3 / 1.2) / 2.5**2


def treated(subject, time):
    rows = subject["rows"]
    return rows.treated.to_numpy()[(np.searchsorted(rows.time, time) - 1).clip(0)]


def level(name, **options):
    return Marker(name, random="intercept", **options)


@dataclass
class Case:
    markers: list
    eta: object
    association: object
    covariates: dict = field(default_factory=dict)
    varying: dict = field(default_factory=dict)
    drawn: dict = field(default_factory=dict)
    fitted: dict = field(default_factory=dict)
    cuts: tuple = ()
    simulated: list | None = None


CASES = {
    "a U": Case(
        [Marker("x", association=SQUARE)],
        lambda b, x, s, t: b[0] * x["x"](t) + b[1] * x["x"](t) ** 2,
        [-0.2, 0.4],
    ),
    "a product of markers": Case(
        [level("x", association=["value", Association(interaction="y")]), level("y")],
        lambda b, x, s, t: (b[0] + b[1] * x["y"](t)) * x["x"](t) + b[2] * x["y"](t),
        [0.3, 0.4, -0.3],
        drawn={"covariance": [[1, 0.4], [0.4, 0.8]], "intercept": [1, -0.5]},
    ),
    "a spline in each arm": Case(
        [
            Marker(
                "x", association=[Association(shape=SPLINE, interaction=z) for z in (None, "arm")]
            )
        ],
        lambda b, x, s, t: (
            (b[0] + b[2] * s.arm) * x["x"](t)
            + (b[1] + b[3] * s.arm) * cubic(x["x"](t))
            + b[4] * s.arm
        ),
        [-0.3, 0.8, 0.2, -0.3],
        {"arm": -0.3},
    ),
    "a broken line": Case(
        [Marker("x", association=Association(shape=jc.BrokenLine([0.5])))],
        lambda b, x, s, t: b[0] * x["x"](t) + b[1] * (x["x"](t) - 0.5).clip(0),
        [0, 0.8],
    ),
    "a curve that changes": Case(
        [Marker("x", association=Association(shape="quadratic", over_time=STEP))],
        lambda b, x, s, t: (
            np.where(t <= 2, b[0], b[1]) * x["x"](t) + np.where(t <= 2, b[2], b[3]) * x["x"](t) ** 2
        ),
        [0.5, 0, 0.2, 0.1],
        cuts=(2,),
    ),
    "a curved slope": Case(
        [Marker("x", association=["value", Association("slope", shape="quadratic")])],
        lambda b, x, s, t: (
            b[0] * x["x"](t)
            + b[1] * (x["x"](t + 1) - x["x"](t))
            + b[2] * (x["x"](t + 1) - x["x"](t)) ** 2
        ),
        [0.3, 0.5, 1.5],
    ),
    "a probability": Case(
        [level("x", family="binary", association=Association(shape="measured")), level("y")],
        lambda b, x, s, t: b[0] * expit(x["x"](t)) + b[1] * x["y"](t),
        [2, 0.3],
        drawn={"covariance": [[3, 0.5], [0.5, 1]], "baseline": -3},
    ),
    "a mean count": Case(
        [level("x", family="poisson", association=Association(shape="measured")), level("y")],
        lambda b, x, s, t: b[0] * np.exp(x["x"](t)) + b[1] * x["y"](t),
        [0.25, 0.3],
        drawn={"covariance": [0.4, 1]},
    ),
    "a mean grade": Case(
        [level("x", family="ordinal", association=Association(shape="measured")), level("y")],
        None,
        [0.4, 0.3],
        drawn={"covariance": [2, 1], "intercept": [1, 0], "threshold": [1.2]},
        simulated=[level("x", family="ordinal"), level("y")],
    ),
    "a time-varying interaction": Case(
        [Marker("x", association=["value", Association(interaction="treated")])],
        lambda b, x, s, t: (b[0] + b[1] * treated(s, t)) * x["x"](t) + b[2] * treated(s, t),
        [0.7, -0.5],
        varying={"treated": -0.3},
        cuts=(1, 2, 3),
    ),
    "windows": Case(
        [
            Marker(
                "x",
                association=[Association("average", window=2), Association("change", window=1.5)],
            )
        ],
        lambda b, x, s, t: b[0] * x["x"](t - 1) + b[1] * (x["x"](t) - x["x"](t - 1.5)),
        [0.5, 0.5],
    ),
    "covariates": Case(
        [Marker("x", covariates=Covariate("age", shape="quadratic"))],
        lambda b, x, s, t: (
            b[0] * x["x"](t)
            + b[1] * s.age
            + b[2] * s.age**2
            + np.where(t <= 2, b[3], b[4]) * s.arm
            + np.where(t <= 2, b[5], b[6]) * treated(s, t)
        ),
        [0.5],
        {
            Covariate("age", shape="quadratic"): [0.2, 0.2],
            Covariate("arm", over_time=STEP): [0.6, -0.6],
        },
        {Covariate("treated", over_time=STEP): [0.3, -0.3]},
        drawn={"marker_covariate": [0.2, -0.2]},
        cuts=(1, 2, 3),
    ),
    "a grid": Case(
        [Marker("x", association=SQUARE)],
        lambda b, x, s, t: (
            b[0] * x["x"](t) + b[1] * x["x"](t) ** 2 + np.where(t < 2, b[2], b[3]) * s.arm
        ),
        [-0.1, 0.25],
        {Covariate("arm", over_time=STEP): [0.4, -0.4]},
        drawn={"grid": [0, 1, 2, 3, 4], "baseline": -1.4},
        fitted={"grid": [0, 1, 2, 3, 4]},
    ),
    "causes and entry": Case(
        [Marker("x", association=SQUARE)],
        lambda b, x, s, t: [b[k] * x["x"](t) + b[k + 1] * x["x"](t) ** 2 for k in (0, 2)],
        {"one": [0.4, 0.1], "other": [-0.3, 0.2]},
        drawn={"causes": ["one", "other"], "entry": 1.5, "baseline": -2.6},
        fitted={"event": {"one": "event == 1", "other": "event == 2"}, "entry": "entry"},
    ),
}
QUICK = "a U", "covariates"


@pytest.fixture(
    scope="module",
    params=[pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CASES],
)
def dense(request):
    case = CASES[request.param]
    drawn = {"grid": None, "baseline": -2.2, "intercept": 0.2, "slope": 0.1, "residual_sd": 0.8}
    visits = jc.simulate(
        200,
        case.simulated or case.markers,
        association=case.association,
        covariates={"arm": "binary", "age": "normal"},
        time_varying={"treated": "switch"},
        hazard_covariate=case.covariates | case.varying,
        **(drawn | {"covariance": [1, 0.06]} | case.drawn),
    )
    listed = {"covariates": list(case.covariates), "time_varying": list(case.varying)}
    options = {"event": "event", "baseline": "constant", **listed, **case.fitted}
    fit = jc.JointModel(case.markers, **COLUMNS, **options).fit(visits, method="exact")
    dense = Dense(fit, visits, case.eta, case.cuts)
    if case.eta is None:
        (threshold,) = dense.of("threshold")
        dense.eta = lambda b, x, s, t: (
            b[0] * (expit(x["x"](t)) + expit(x["x"](t) - threshold)) + b[1] * x["y"](t)
        )
    return dense


def test_the_fit_is_at_the_maximum_of_a_dense_integral(dense):
    dense.assert_at_the_maximum()
    assert not dense.fit.diagnostics.assumptions.verdict.eq("fails").any()


def test_a_saved_fit_predicts_what_the_dense_integral_does(dense, tmp_path):
    dense.fit.save(tmp_path / "fit")
    loaded = jc.load(tmp_path / "fit")
    assert_frame_equal(loaded.tidy(), dense.fit.tidy())
    assert loaded.model == dense.fit.model
    patients = dense.visits.query("id <= 25 and event_time > 2")
    found = loaded.predict(patients, landmark=2, times=[4], intervals=False)
    assert_allclose(1 - found.survival, dense.risks(patients, 2, 4), atol=5e-4)


@pytest.mark.slow
def test_the_population_and_the_simulated_studies_have_the_dense_integrals_risk(dense):
    fit, subjects = dense.fit, dense.visits.drop_duplicates("id")
    drawn = (fit.simulate(seed=seed).groupby("id").event.max() for seed in range(40))
    share = np.mean([events.gt(0).mean() for events in drawn])
    assert share == pytest.approx(subjects.event.gt(0).mean(), abs=0.025)
    if not fit.model.time_varying:
        found = fit.population_risk(subjects, times=[3], intervals=False).estimate.sum()
        assert found == pytest.approx(dense.population_risk(subjects, 3), abs=1e-3)


@pytest.mark.reference
@pytest.mark.slow
def test_a_quadratic_on_pbc_is_the_independent_fit():
    reference = json.loads((Path(__file__).parents[1] / "reference/histories.json").read_text())
    reference = reference["quadratic"]
    model = {
        "id": "id",
        "time": "day / 365.25",
        "event_time": "futime / 365.25",
        "event": {"death": "status == 2"},
        "markers": [{"expression": "log(bili)", "association": {"shape": "quadratic"}}],
        "covariates": ["age"],
        "baseline": {"kind": "piecewise", "knots": [3, 6]},
    }
    fit = jc.JointModel.from_dict(model).fit(jc.datasets.pbc())
    rows, errors = fit.tidy().iloc[:2], np.array(reference["association_std_error"])
    assert fit.log_likelihood == pytest.approx(reference["log_likelihood"], abs=0.01)
    assert_allclose((rows.estimate - reference["association"]) / errors, 0, atol=0.02)
    assert_allclose(rows.std_error, errors, rtol=0.02)
