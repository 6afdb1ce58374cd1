"""Curved and changing effects of markers that have no error, against R's coxph and survreg."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jc_jax as jc
from jc_jax import Association, Covariate, Marker

pytestmark = pytest.mark.filterwarnings("ignore::jc_jax.errors.DataWarning")
R = json.loads((Path(__file__).parents[1] / "reference/shapes.json").read_text())
COLUMNS = {"id": "id", "time": "day", "event_time": "futime", "event": "status == 2"}
STEP = jc.Piecewise([1500])


def bilirubin(*forms):
    return Marker("log(bili)", association=list(forms))


def cox(markers, **options):
    visits = jc.datasets.pbc().query("day < futime")
    model = jc.JointModel(markers, **COLUMNS, **options)
    return model.fit(visits, method="observed", bootstrap=0)


def effects(fit):
    return fit.tidy().query("parameter in ['association', 'hazard_covariate']")


COX = {
    "quadratic": (
        bilirubin(Association(shape="quadratic")),
        {"covariates": Covariate("age", shape="quadratic")},
    ),
    "broken_line": (
        bilirubin(Association(shape=jc.BrokenLine([1]))),
        {"time_varying": Covariate("edema", shape=jc.BrokenLine([0.5]))},
    ),
    "steps": (
        "log(bili)",
        {
            "covariates": Covariate("age", over_time=STEP),
            "time_varying": Covariate("edema", over_time=STEP),
        },
    ),
    "smooth": ("log(bili)", {"covariates": Covariate("age", over_time=jc.Spline())}),
    "products": (
        [
            bilirubin("value", *(Association(interaction=z) for z in ("albumin", "edema"))),
            "albumin",
        ],
        {"time_varying": "edema"},
    ),
}


@pytest.mark.reference
@pytest.mark.parametrize("name", COX)
def test_the_observed_values_give_coxphs_fit(name):
    markers, options = COX[name]
    fit = cox(markers, **options)
    assert fit.log_likelihood == pytest.approx(R[name]["log_likelihood"], abs=1e-6)
    assert_allclose(effects(fit).estimate, R[name]["estimate"], rtol=2e-5)


@pytest.mark.reference
def test_a_spline_gives_the_ratios_of_rs_natural_spline():
    fit = cox(
        bilirubin(Association(shape=jc.Spline([0.5, 2]))),
        covariates=Covariate("age", shape=jc.Spline([50])),
    )
    ratios = fit.hazard_ratio("log(bili)", at=[1, 3], versus=0)
    assert fit.log_likelihood == pytest.approx(R["spline"]["log_likelihood"], abs=1e-6)
    assert_allclose(np.log(ratios.estimate), R["spline"]["estimate"], rtol=1e-5)


@pytest.mark.reference
@pytest.mark.slow
def test_a_marker_without_error_gives_survregs_fit():
    first = jc.datasets.pbc().drop_duplicates("id")
    visits = pd.concat([first.assign(day=day) for day in (0, 10, 20, 30)])
    noise = np.random.default_rng(0).normal(0, 1e-3, len(visits))
    marker = Marker("x", random="intercept", association=Association(shape="quadratic"))
    age = Covariate("age", shape=jc.BrokenLine([50]))
    model = jc.JointModel(marker, **COLUMNS, covariates=age, baseline="weibull")
    found = effects(model.fit(visits.assign(x=np.log(visits.bili) + noise)))
    errors = np.array(R["weibull"]["std_error"])
    assert_allclose((found.estimate - R["weibull"]["estimate"]) / errors, 0, atol=0.01)
    assert_allclose(found.std_error, errors, rtol=0.002)


@pytest.mark.parametrize("method", ["observed", "exact"])
def test_a_spline_with_no_knots_is_the_plain_fit(method):
    plain, spline = (
        jc.JointModel(
            bilirubin(Association(shape=shape)), **COLUMNS, covariates=Covariate("age", shape=shape)
        ).fit(jc.datasets.pbc(), method=method)
        for shape in (None, jc.Spline([]))
    )
    assert_frame_equal(spline.tidy(), plain.tidy())
    assert str(spline.hazard_ratio("age")) == str(plain.hazard_ratio("age"))
