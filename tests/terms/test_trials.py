"""New kinds of hazard, each of one file, against independent fits of the PBC data.

tests/reference/histories.json has those fits. Each integrates all the random effects by a dense
Gauss–Hermite rule at the subject's mode, and ends by Newton's method.
"""

import json
import sys
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jc_jax as jc
from jc_jax import fitting, terms
from jc_jax.terms.continuous import ContinuousHazard
from jc_jax.terms.event import EventTerm
from tests.terms import quadratic, second_event

REFERENCE = json.loads((Path(__file__).parents[1] / "reference/histories.json").read_text())
PBC = jc.datasets.pbc()


@pytest.fixture(scope="module", autouse=True)
def registered():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "jc_jax.terms.quadratic", quadratic)
        patch.setitem(sys.modules, "jc_jax.terms.second_event", second_event)
        added = ["quadratic.Quadratic", "second_event.SharedFrailty"]
        patch.setattr(terms, "EVENT_TERMS", [*added, *terms.EVENT_TERMS])
        yield


def fit_of(event):
    columns = {"id": "id", "time": "day / 365.25", "event_time": "futime / 365.25"}
    model = jc.JointModel(
        "log(bili)", event=event, covariates="age", baseline=jc.Piecewise([3, 6]), **columns
    )
    return fitting.fit_quietly(model, PBC, method="exact")


def fit_with_episodes(event, kind, monkeypatch):
    """The causes only name the transitions, and `kind` replaces their episodes."""
    read_study = fitting.read_study

    def with_episodes(*arguments, **options):
        study = read_study(*arguments, **options)
        return kind(*(getattr(study, field.name) for field in fields(study)))

    monkeypatch.setattr(fitting, "read_study", with_episodes)
    return fit_of(event)


def assert_as_reference(fit, name, associations="parameter == 'association'"):
    expected, table = REFERENCE[name], fit.tidy()
    rows, errors = table.query(associations), expected["association_std_error"]
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=0.01)
    assert_allclose((rows.estimate - expected["association"]) / errors, 0, atol=0.02)
    assert_allclose(rows.std_error, errors, rtol=0.02)
    age = table.query("parameter == 'hazard_covariate'")
    assert_allclose((age.estimate - expected["hazard_covariate"]) / age.std_error, 0, atol=0.02)


@pytest.fixture(scope="module")
def curved(registered):
    return fit_of({"curved": "status == 2"})


def test_a_quadratic_hazard_has_the_reference_maximum(curved):
    assert_as_reference(curved, "quadratic", "parameter in ['association', 'event_parameter']")


def test_a_quadratic_hazard_predicts_what_a_dense_integral_does(curved):
    landmark, horizon, table = 2.0, 5.0, curved.tidy()
    at = table.groupby("parameter").estimate.agg(list)
    visits = PBC.query("id == 4 and day / 365.25 <= @landmark")
    sds, (correlation,) = np.sqrt(at.var_intercept + at.var_slope), at.correlation
    z = np.stack(np.meshgrid(*[np.linspace(-6, 6, 121)] * 2)).reshape(2, -1)
    root = sds[:, None] * np.linalg.cholesky([[1, correlation], [correlation, 1]])
    level, slope = np.c_[at.intercept + at.slope] + root @ z
    measured = level + slope * visits[["day"]].to_numpy() / 365.25
    weight = stats.norm.pdf(np.log(visits[["bili"]]), measured, at.residual_sd).prod(axis=0)
    weight *= stats.norm.pdf(z).prod(axis=0)
    time = np.arange(0.005, horizon, 0.01)[:, None]
    x, baseline = level + slope * time, np.take(at.baseline, np.searchsorted([3, 6], time))
    eta = baseline + at.hazard_covariate[0] * visits.age.iloc[0]
    hazard = 0.01 * np.exp(eta + at.association[0] * x + at.event_parameter[0] * x**2)
    alive = [weight @ np.exp(-hazard[time[:, 0] < end].sum(axis=0)) for end in (landmark, horizon)]
    predicted = curved.predict(visits, landmark=landmark, times=[horizon])
    assert_allclose(predicted.survival, alive[1] / alive[0], atol=1e-3)


def test_work_that_would_ignore_the_square_refuses_it(curved):
    with pytest.raises(jc.DataError, match="the term Quadratic adds to it"):
        curved.simulate()


def test_recurrent_events_with_a_frailty_have_the_reference_maximum(monkeypatch):
    event = {"recurrence": "status == 1", "death": "status == 2"}
    fit = fit_with_episodes(event, second_event.Recurrent, monkeypatch)
    assert_as_reference(fit, "recurrent")
    rows, expected = fit.tidy().query("parameter == 'event_parameter'"), REFERENCE["recurrent"]
    frailty = expected["frailty_sd"] + expected["frailty_loading"]
    assert_allclose((rows.estimate - frailty) / rows.std_error, 0, atol=0.02)


def test_illness_and_death_have_the_reference_maximum(monkeypatch):
    event = {"ill": "status == 1", "well, dead": "status == 2 and id < 100"}
    event["ill, dead"] = "status == 2 and id >= 100"
    fit = fit_with_episodes(event, second_event.IllnessDeath, monkeypatch)
    assert_as_reference(fit, "illness_death")


def test_a_new_probability_inherits_no_derivatives():
    @dataclass(frozen=True)
    class Halved(ContinuousHazard):
        def log_probability(self, eta, parameters, seen):
            return super().log_probability(eta, parameters, seen) / 2

    assert Halved.derivatives is EventTerm.derivatives is not ContinuousHazard.derivatives
    assert Halved.working_residuals is EventTerm.working_residuals
    assert not Halved.is_poisson
