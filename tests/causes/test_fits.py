"""Fits and predictions with competing causes, against brute force and by invariance."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_simpson

import jc_jax as jc
from jc_jax.fitting import fit_quietly
from jc_jax.prediction.dynamic import delta
from jc_jax.prediction.dynamic.sharing import sharing
from tests.continuous.brute_force import Subject, values
from tests.methods.exact.shared import COLUMNS, each_subject

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::jc_jax.DataWarning")

CAUSES = {"rare": "event == 1", "common": "event == 2"}
TRUTH = {
    "grid": None,
    "causes": list(CAUSES),
    "baseline": {"rare": -2.4, "common": lambda time: -3.4 + 0.2 * time},
    "association": {"rare": -0.5, "common": 0.9},
    "covariance": [0.5, 0.1],
    "covariates": {"arm": "binary"},
    "hazard_covariate": {"rare": {"arm": 0.3}, "common": {"arm": -0.4}},
    "censoring": 0.3,
}
SCALES = {
    "continuous": {"baseline": jc.Piecewise([2])},
    "cloglog": {"grid": [0, 2, 4]},
    "logit": {"grid": [0, 2, 4], "link": "logit"},
}


def model(markers="x1", event=CAUSES, **options):
    return jc.JointModel(markers, **COLUMNS | {"event": event, "covariates": "arm"} | options)


@pytest.fixture(scope="module")
def table():
    return jc.simulate(300, 1, **TRUTH)


@pytest.fixture(
    scope="module",
    params=["continuous", *(pytest.param(n, marks=slow) for n in ("cloglog", "logit"))],
)
def fit(request, table):
    return fit_quietly(model(**SCALES[request.param]), table)


def predictor(fit, arm, true, late):
    """[causes, lattice, times]"""
    alpha, zeta = (values(fit, name)[:, None, None] for name in ("association", "hazard_covariate"))
    return values(fit, "baseline").reshape(2, 1, 2)[..., 1 * late] + zeta * arm + alpha * true


def interval_chances(fit, subject, arm):
    """Of each cause, and of none, in each interval."""
    rates = np.exp(predictor(fit, arm, subject.true(np.array([0, 2])), np.array([0, 1])))
    total = rates.sum(axis=0)
    free = 1 / (1 + total) if fit.model.link == "logit" else np.exp(-total)
    return (1 - free) * rates / total, free


def incidence(fit, subject, arm, end):
    """Each cause's risk from 0 to `end`, and survival, for each point of the lattice."""
    if fit.grid:
        (chances, free), share = (
            interval_chances(fit, subject, arm),
            np.clip([end / 2, end / 2 - 1], 0, 1),
        )
        risks = (chances * np.c_[np.ones(len(free)), free[:, 0]]) @ share
        return risks, 1 - risks.sum(axis=0)
    risks, free = 0, 1
    for a, b in ((0, min(end, 2)), (2, end))[: 1 + (end > 2)]:
        t = np.linspace(a, b, 41)
        hazards = np.exp(predictor(fit, arm, subject.true(t), np.full(41, a == 2)))
        curve = np.exp(-cumulative_simpson(hazards.sum(axis=0), x=t, initial=0).clip(0))
        risks = risks + free * cumulative_simpson(hazards * curve, x=t)[..., -1]
        free = free * curve[:, -1]
    return risks, free


def test_each_subjects_likelihood_equals_brute_force(fit, table):
    found = each_subject(fit)
    for name, patient in list(table.groupby("id"))[:25]:
        subject, (end, cause, arm) = (
            Subject(fit, patient.time, patient.x1),
            patient[["event_time", "event", "arm"]].iloc[0],
        )
        if fit.grid:
            chances, free = interval_chances(fit, subject, arm)
            last, stayed = int(end > 2), np.clip([end / 2, end / 2 - 1], 0, 1)
            stayed[last] *= not cause
            factor = np.log(free.clip(1e-300)) @ stayed + (
                np.log(chances[int(cause) - 1, :, last]) if cause else 0
            )
        else:
            factor = -sum(
                subject.cumulative(
                    lambda t, true, c=c, arm=arm: predictor(fit, arm, true, t > 2)[c], 0, end, [2]
                )
                for c in range(2)
            )
            at_end = predictor(fit, arm, subject.true(end), np.array([end > 2]))
            factor += at_end[int(cause) - 1, :, 0] if cause else 0
        assert found[str(name)] == pytest.approx(subject.log_mean(factor), abs=2e-4)


def test_risks_equal_brute_force_never_fall_and_add_up_with_survival(fit):
    patient = pd.DataFrame({"id": 1, "time": [0, 1], "x1": [1.4, 2.3], "arm": 1})
    times = [1.7, 2, 3.1, 4]
    found = fit.predict_risk(patient, landmark=1.2, times=times)
    assert list(found) == ["id", "time", "cause", "risk", "conf_low", "conf_high"]
    assert ((found.conf_low < found.risk) & (found.risk < found.conf_high)).all()
    risks = found.pivot(index="time", columns="cause", values="risk")[list(CAUSES)]
    subject = Subject(fit, patient.time, patient.x1)
    weight = np.exp(subject.log_weight)
    before, alive = incidence(fit, subject, 1, 1.2)
    expected = [
        (incidence(fit, subject, 1, t)[0] - before) @ weight / (alive @ weight) for t in times
    ]
    assert_allclose(risks, expected, atol=2e-5)
    assert (risks.diff()[1:] > 0).all(axis=None)
    survival = fit.predict(patient, landmark=1.2, times=times).survival.to_numpy()
    assert_allclose(risks.sum(axis=1) + survival, 1, atol=1e-9)


def test_swapping_the_causes_changes_no_estimate(fit, table):
    swapped = fit_quietly(replace(fit.model, event=dict(reversed(CAUSES.items()))), table)
    ours, theirs = (
        either.tidy().set_index(["parameter", "term", "cause"]) for either in (fit, swapped)
    )
    assert list(theirs.index[:2].get_level_values("cause")) == ["common", "rare"]
    assert (
        np.abs(ours.estimate - theirs.estimate.reindex(ours.index)) < 2e-3 * ours.std_error
    ).all()


def test_causes_are_compared_by_their_covariance_and_a_saved_fit_keeps_it(fit, tmp_path):
    fit.save(tmp_path / "fit.jcfit")
    loaded = jc.load(tmp_path / "fit.jcfit")
    assert str(loaded) == str(fit)
    found, draws = loaded.compare_causes().iloc[0], fit._record.draws.hazard
    assert found.difference == pytest.approx(-np.diff(values(fit, "association"))[0])
    assert found.std_error == pytest.approx((draws[:, 0] - draws[:, 1]).std(), rel=0.15)
    assert found.p_value < 0.001


@slow
def test_a_populations_risk_is_the_mean_for_subjects_who_have_no_measurement(fit, monkeypatch):
    found = fit.population_risk({"arm": [0, 1, 1]}, covariate="arm", times=3)
    prior = Subject(fit, np.zeros(0), np.zeros(0))
    expected = np.array(
        [incidence(fit, prior, arm, 3)[0] @ np.exp(prior.log_weight) for arm in (0, 1)]
    ).T
    by = {name: rows.estimate.to_numpy() for name, rows in found.groupby("quantity")}
    assert_allclose(by["risk"], expected.ravel(), atol=2e-4)
    assert_allclose(by["direct"], np.diff(expected)[:, 0], atol=2e-4)
    assert_allclose(by["indirect"], 0, atol=1e-12)
    # A population's limits come from the draws, so the patient's must too.
    monkeypatch.setattr(delta, "steps_from_estimate", lambda record: None)
    unmeasured = fit.predict_risk(
        {"id": [1], "time": [0], "x1": [np.nan], "arm": [0]}, landmark=0, times=3
    )
    limits = ["conf_low", "conf_high"]
    assert_allclose(
        found.query("quantity == 'risk' and level == 0")[limits], unmeasured[limits], atol=3e-3
    )


@slow
def test_model_checks_know_the_causes(fit, table, tmp_path):
    counts = table.drop_duplicates("id").event.value_counts()
    for code, cause in enumerate(CAUSES, 1):
        events = fit.expected_events(cause=cause)
        assert events.observed.sum() == counts[code]
        assert events.expected.sum() == pytest.approx(counts[code], rel=0.06)
        assert abs(fit.event_residuals(cause=cause).martingale.mean()) < 0.02
    drawn = pd.concat([fit.simulate(seed=k).drop_duplicates("id") for k in range(20)])
    assert_allclose(drawn.event.value_counts()[[1, 2]] / 20, counts[[1, 2]], rtol=0.12)
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Hazard of rare" in page
    assert "Not drawn" not in page
    with pytest.raises(jc.DataError, match="Each cause has its own accuracy"):
        fit.accuracy(table, landmark=1, horizon=3)


def test_work_that_a_report_shares_changes_no_result(fit, table):
    def results():
        for visits in (None, table[table.id < table.id.median()]):
            for cause in CAUSES:
                yield fit.event_residuals(visits, cause=cause)
                yield fit.expected_events(visits, cause=cause)

    apart = list(results())
    with sharing():
        for together, alone in zip(results(), apart, strict=True):
            pd.testing.assert_frame_equal(together, alone)


def test_one_cause_gives_the_plain_fit(table):
    plain, named = (
        fit_quietly(model(event=event, grid=range(5)), table, bootstrap=0).tidy()
        for event in ("event == 2", {"common": "event == 2"})
    )
    pd.testing.assert_frame_equal(named.drop(columns="cause"), plain)


def test_observed_with_the_logit_is_a_multinomial_regression(table):
    whole = table.query("event > 0 or event_time == 4")
    fit = fit_quietly(
        model(grid=range(5), link="logit", baseline="constant"),
        whole,
        method="observed",
        bootstrap=0,
    )
    rows = whole.query("time < 4")
    outcome = rows.event * (rows.event_time <= rows.time + 1)
    theirs = sm.MNLogit(outcome, sm.add_constant(rows[["x1", "arm"]])).fit(disp=0)
    assert_allclose(
        fit.tidy().estimate, theirs.params.loc[["x1", "const", "arm"]].to_numpy().ravel(), atol=1e-5
    )
    assert fit.log_likelihood == pytest.approx(theirs.llf)


@slow
def test_an_interval_with_no_event_of_one_cause_leaves_the_rest_sound(table):
    early = (table.event == 1) & (table.event_time <= 2)
    kept = table.assign(event=table.event.mask(early, 2))
    fit = fit_quietly(model(grid=[0, 2, 4]), kept, bootstrap=5)
    rows = fit.tidy()
    assert rows[np.isinf(rows.estimate)][["term", "cause"]].to_numpy().tolist() == [
        ["(0, 2]", "rare"]
    ]
    assert any("'rare: (0, 2]'" in text for text in fit.convergence_warnings)
    risks = fit.predict_risk(kept.query("id == 1"), landmark=0).risk
    assert risks[0] < 1e-12 < risks[1:].min()


@slow
@pytest.mark.parametrize("truncation", ["marginal", "conditional"])
def test_with_entry_strata_and_clusters_whole_weights_equal_repeated_subjects(truncation):
    truth = TRUTH | {
        "covariates": {"arm": "binary", "site": ["a", "b"]},
        "association": {"rare": -0.5, "common": 0.9},
    }
    table = jc.simulate(200, 1, **truth, entry=1, truncation=truncation, clusters=40)
    options = {"entry": "entry", "truncation": truncation, "strata": "site", "cluster": "cluster"}
    twice = pd.concat([table, table.query("id < 100").eval("id = id + 1000")])
    weighted = fit_quietly(
        model(**options, baseline="constant", weights="1 + (id < 100)"), table
    ).tidy()
    repeated = fit_quietly(model(**options, baseline="constant"), twice).tidy()
    assert (np.abs(weighted.estimate - repeated.estimate) < 5e-3 * repeated.std_error).all()
    assert_allclose(weighted.std_error, repeated.std_error, rtol=0.02)


@slow
def test_a_large_trial_recovers_its_truth_its_deciles_and_its_effects_on_the_risk():
    markers = [jc.Marker("x1", trend_covariates="arm"), "x2"]
    truth = TRUTH | {
        "association": {"rare": [0, -0.6], "common": [0.9, 0.3]},
        "covariance": [0.5, 0.1, 0.4, 0.05],
    }
    truth |= {"trend_covariate": -0.3}
    causes = {"rare": jc.Cause("event == 1", markers="x2"), "common": "event == 2"}
    trial = jc.simulate(6000, markers, **truth, seed=1)
    fit = fit_quietly(model(markers, causes), trial)
    rows = fit.tidy()[:3]
    assert (np.abs(rows.estimate - [-0.6, 0.9, 0.3]) < 3 * rows.std_error).all()

    new = jc.simulate(6000, markers, **truth, seed=2)
    for cause in causes:
        groups = fit.accuracy(new, landmark=1, horizon=3.5, cause=cause, bootstrap=0).calibration
        error = (groups.conf_high - groups.conf_low) / 4
        assert (np.abs(groups.observed - groups.predicted) < 3 * error).all()

    def risks(in_hazard, in_path):
        scenario = {
            "covariates": {"arm": lambda rng, n: np.full(n, in_hazard)},
            "censoring": 0,
            "slope": [-0.3 * in_path, 0],
        }
        drawn = jc.simulate(
            60_000, 2, **truth | scenario | {"trend_covariate": 0}, visits=[0], follow_up=3
        )
        return np.bincount(drawn.event)[1:] / len(drawn)

    none, direct, both = risks(0, 0), risks(1, 0), risks(1, 1)
    expected = np.transpose([none, both, both - none, direct - none, both - direct]).ravel()
    found = fit.population_risk(trial, covariate="arm", times=3)
    assert (
        np.abs(found.estimate - expected) < 0.75 * (found.conf_high - found.conf_low) + 0.002
    ).all()
    assert found.estimate.iloc[-1] < -0.03
