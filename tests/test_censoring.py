"""Censoring inside an interval, on studies whose events come in continuous time."""

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter

import jc_jax as jc
from jc_jax.fitting import fit_quietly
from tests.methods.studies import pbc_model, simulated_model


def trial(subjects, last_seen):
    """A steady marker with the hazard 0.06·exp(x), two arms that do not differ, yearly visits."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"level": rng.normal(size=subjects), "arm": np.arange(subjects) % 2})
    failure, end = rng.exponential(np.exp(-people.level) / 0.06), last_seen(rng, people.arm)
    people = people.assign(id=people.index, event_time=np.fmin(failure, end), event=failure <= end)
    visits = people.merge(pd.DataFrame({"time": range(5)}), how="cross").query("time <= event_time")
    return visits.assign(x=visits.level + rng.normal(0, 0.5, len(visits)))


def one_arm_leaves(rng, arm):
    return np.where(arm, rng.exponential(1 / 0.21, len(arm)), 4).clip(max=4)


def at_four_years(rng, arm):
    return 4 + rng.uniform(-14, 14, len(arm)) / 365.25


def model(**options):
    return simulated_model([jc.Marker("x", random="intercept")], grid=range(5), **options)


def estimate(fit, parameter):
    return fit.tidy().query("parameter == @parameter").estimate.to_numpy()


@pytest.mark.parametrize("method", ["exact", "observed", "naive", "calibration"])
def test_dropout_in_one_arm_gives_the_arm_no_effect(method):
    visits, link = (
        trial(100_000, one_arm_leaves),
        "probit" if method == "calibration" else "cloglog",
    )
    partial, dropped = (
        fit_quietly(
            model(covariates="arm", link=link, censored_inside=rule),
            visits,
            method=jc.Calibration(1) if method == "calibration" else method,
            bootstrap=0,
        )
        for rule in ("partial", "dropped")
    )
    scale = 2 if link == "probit" else 1  # about the log hazard ratio of one probit
    assert abs(scale * estimate(partial, "hazard_covariate")) < 0.04
    assert scale * estimate(dropped, "hazard_covariate") > 0.08


def test_a_common_last_visit_biases_no_hazard_and_raises_no_warning():
    fit = fit_quietly(model(link="cloglog"), trial(40_000, at_four_years), method="exact")
    np.testing.assert_allclose(np.exp(estimate(fit, "baseline")), 0.06, rtol=0.05)
    assert fit.data_warnings + fit.convergence_warnings == ()
    expected = fit.expected_events(groups=1)
    np.testing.assert_allclose(expected.expected, expected.observed, rtol=0.02)


def test_dropping_warns_of_the_bias_that_it_causes():
    visits = trial(40_000, at_four_years)
    people = visits.drop_duplicates("id")
    curve = KaplanMeierFitter().fit(people.event_time, people.event).predict([3, 4])
    checked = model(censored_inside="dropped").check(visits)
    life_table = checked.usage.interval_events[-1] / checked.usage.at_risk[-1]
    bias = life_table / (1 - curve[4] / curve[3]) - 1
    (warning,) = checked.warnings
    assert float(warning.split("about ")[1].split("%")[0]) == pytest.approx(100 * bias, abs=2)
    assert bias > 0.8


@pytest.mark.parametrize(("rule", "version"), [("partial", 2), ("dropped", 1)])
def test_a_saved_fit_keeps_its_rule_in_the_oldest_format_that_holds_it(tmp_path, rule, version):
    described, path = pbc_model(censored_inside=rule), tmp_path / "pbc.jcfit"
    fit_quietly(described, jc.datasets.pbc(), method="observed", bootstrap=0).save(path)
    assert f'"format_version": {version},'.encode() in path.read_bytes()
    assert b'"censored_inside": "' not in path.read_bytes()
    assert jc.load(path).model == described == jc.JointModel.from_dict(described.to_dict())
    assert ("censored_inside='dropped'" in str(jc.load(path))) == (rule == "dropped")


def test_an_unknown_rule_is_refused():
    with pytest.raises(jc.DataError, match="Use one of partial, dropped"):
        pbc_model(censored_inside="half")
