from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special

import jc_jax as jc
from tests.prediction.oracle import TWO, BruteForce, invented_fit, model_of

CARRIES = "carrying each last value forward"


@pytest.mark.parametrize("landmark", [0, 1, 1.4, 2, 3.5])
def test_an_exact_fit_predicts_what_brute_force_does(exact, patient, landmark):
    predicted = exact.predict(patient, landmark=landmark)
    assert list(predicted) == ["id", "time", "survival", "conf_low", "conf_high", "measurements"]
    assert predicted.time.tolist() == [t for t in range(5) if t > landmark]
    assert_allclose(
        predicted.survival, BruteForce(exact, patient, landmark, points=61).survival(), 1e-6
    )
    assert predicted.survival.between(predicted.conf_low, predicted.conf_high).all()


def test_predictions_match_the_rates_of_new_subjects_in_each_decile(exact, fresh):
    deciles = exact.accuracy(fresh, landmark=1, horizon=4, bootstrap=0).calibration
    error = (deciles.conf_high - deciles.conf_low) / (2 * 1.96)
    assert len(deciles) == 10
    assert (abs(deciles.observed - deciles.predicted) < 3.5 * error).all()
    assert deciles.predicted.iloc[-1] > 4 * deciles.predicted.iloc[0]


A = jc.Association
LEVEL = jc.Marker("x2", random="intercept")
VARIANTS = {
    "slope and lag": [jc.Marker("x1", association=["slope", A(lag=0.5)]), LEVEL],
    "average": [jc.Marker("x1", association="average"), LEVEL],
    "own effects": [jc.Marker("x1", association=["random_intercept", "random_slope"]), LEVEL],
    "shared": [
        replace(jc.Marker(m, random=r), association=A(shared="s"))
        for m, r in (("x1", "slope"), ("x2", "intercept"))
    ],
    "by interval": [jc.Marker("x1", association=A(by_interval=True)), LEVEL],
    "interaction": [
        jc.Marker("x1", association=["value", A(interaction="arm")], covariates="age"),
        jc.Marker("x2", random="intercept", trend_covariates="arm"),
    ],
    "quadratic": [jc.Marker("x1", trend="quadratic", random=["intercept", "slope"]), LEVEL],
    "spline": [jc.Marker("x1", trend=jc.NaturalSpline(knots=[2]), random="all")],
    "broken line": [jc.Marker("x1", trend=jc.BrokenLine(knots=[1.5]), random="all")],
}


@pytest.mark.parametrize("markers", VARIANTS.values(), ids=VARIANTS)
def test_each_association_and_trend_predicts_what_brute_force_does(table, patient, markers):
    fit = invented_fit(model_of(markers), table)
    predicted = fit.predict(patient, landmark=1.4)
    assert_allclose(predicted.survival, BruteForce(fit, patient, 1.4).survival(), 1e-5)
    assert predicted.conf_low.isna().all()


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_other_links_predict_what_brute_force_does(table, patient, link):
    fit = invented_fit(model_of(link=link), table, draws=2, spread=0)
    predicted, truth = fit.predict(patient, landmark=1.4), BruteForce(fit, patient, 1.4).survival()
    assert_allclose(predicted.survival, truth, 1e-5)
    assert_allclose(predicted.conf_low, truth, atol=1e-3)


def test_limits_are_percentiles_of_each_draws_prediction(fit, patient):
    draws = fit._record.draws
    each = [
        BruteForce(fit, patient, 1.4, draws.map(lambda a, d=d: a[d]), points=25).survival()
        for d in range(len(draws.hazard))
    ]
    limits = fit.predict(patient, landmark=1.4)[["conf_low", "conf_high"]]
    assert_allclose(limits.T, np.quantile(each, [0.025, 0.975], axis=0), atol=2e-3)


def test_limits_close_in_on_the_estimate_as_the_draws_do(table):
    predicted = invented_fit(model_of(), table, draws=40, spread=0.002).predict(table, landmark=1)
    assert predicted.survival.between(predicted.conf_low, predicted.conf_high).all()


def test_a_patient_gets_the_same_numbers_alone_and_in_any_batch(exact, fresh):
    crowd = fresh[(fresh.id <= 700) & (fresh.time < 4)]
    together = exact.predict(crowd.sample(frac=1, random_state=0), landmark="last")
    for id in crowd.id.unique()[::140]:
        own = together[together.id == id].reset_index(drop=True)
        assert_frame_equal(exact.predict(crowd[crowd.id == id], landmark="last"), own, rtol=1e-12)


@pytest.mark.filterwarnings("ignore::jc_jax.DataWarning")
@pytest.mark.parametrize("name", ["fit", "carried"])
def test_nothing_after_the_landmark_changes_a_prediction(request, name, patient):
    fit, changed = request.getfixturevalue(name), patient.assign(event=1, event_time=2.8)
    changed.loc[3, ["x1", "x2", "switched"]] = [90, -40, 7]
    expected = fit.predict(patient[:3], landmark=2)
    assert_frame_equal(fit.predict(changed, landmark=2), expected, check_exact=True)


def test_last_means_each_subjects_own_last_measurement(fit, patient):
    both = pd.concat([patient, patient[:2].assign(id="other")])
    parts = [fit.predict(patient, landmark=2.7), fit.predict(both[4:], landmark=0.8)]
    assert_frame_equal(fit.predict(both, landmark="last"), pd.concat(parts, ignore_index=True))


def test_survival_is_continuous_in_the_landmark(exact, patient):
    before, at, after = (
        exact.predict(patient[:2], landmark=2 + step).survival.iloc[-1] for step in (-1e-6, 0, 1e-6)
    )
    assert before < at < after < before + 1e-5


@pytest.mark.filterwarnings("ignore:No marker has a value")
def test_a_patient_with_no_visit_or_without_a_marker_is_predicted(exact, patient):
    for visits, landmark in (patient[2:], 1), (patient.assign(x2=np.nan), 2):
        truth = BruteForce(exact, visits, landmark, points=61).survival()
        assert_allclose(exact.predict(visits, landmark=landmark).survival, truth, 1e-5)


@pytest.mark.filterwarnings("ignore:No marker has a value")
def test_a_subject_with_no_row_in_visits_is_predicted(exact, patient):
    predicted = exact.predict(patient, pd.DataFrame({"id": ["new", "unseen"]}), landmark=1)
    expected = exact.predict(patient[2:], landmark=1).survival
    assert_allclose(predicted.survival[predicted.id == "unseen"], expected)


def test_covariates_are_held_at_the_landmark_unless_given_a_path(fit, patient):
    truth = BruteForce(fit, patient, 1.4)
    assert_allclose(fit.predict(patient, landmark=1.4).survival, truth.survival([0, 0, 1, 1]), 1e-5)
    plan = {"id": ["new"] * 2, "time": [0.5, 2.5], "switched": [1, 0]}
    planned = fit.predict(patient, landmark=1.4, time_varying=plan)
    assert_allclose(planned.survival, truth.survival([0, 0, 1, 0]), 1e-5)


def test_a_path_changes_only_the_subjects_that_it_names(fit, patient):
    both = pd.concat([patient.assign(id="other"), patient])
    plan = {"id": ["new"], "time": [1], "switched": [1]}
    held, planned = (fit.predict(both, landmark=1, time_varying=path) for path in (None, plan))
    assert ((held.survival == planned.survival) == (held.id == "other")).all()


def test_a_loaded_fit_predicts_the_same(exact, patient, tmp_path):
    exact.save(tmp_path / "fit.jcfit")
    loaded = jc.load(tmp_path / "fit.jcfit")
    assert_frame_equal(loaded.predict(patient, landmark=1), exact.predict(patient, landmark=1))
    with pytest.raises(jc.DataError, match="holds none"):
        loaded.residuals()


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"arm": "z"}, {"landmark": 1}, "has not seen"),
        ({}, {"landmark": 4.5}, "outside the grid"),
        ({}, {"landmark": 4}, "No grid time is left"),
        ({}, {"landmark": "first"}, "a time or 'last'"),
        ({}, {"landmark": float("nan")}, "landmark"),
        ({}, {"landmark": 1, "time_varying": {"id": ["who"], "time": [2], "switched": [1]}}, "who"),
        (
            {},
            {"landmark": 1, "time_varying": {"id": ["new"], "time": [2]}},
            "time_varying.*switched",
        ),
    ],
)
def test_bad_requests_are_refused(fit, patient, columns, options, message):
    with pytest.raises(jc.DataError, match=message):
        fit.predict(patient.assign(**columns), **options)


def test_subjects_last_seen_past_the_grid_are_counted(fit, patient):
    both = pd.concat([patient, patient.assign(id="late", time=2 * patient.time)])
    with pytest.warns(jc.DataWarning, match=r"no prediction for 1 subject \('late'\)") as caught:
        assert set(fit.predict(both, landmark="last").id) == {"new"}
    assert caught[0].filename == __file__


def test_observed_carries_the_last_value_forward_and_says_so(carried, patient):
    x1, x2, *baseline, age, b, _, switched = carried._record.estimate.parameters.hazard
    markers = np.array([x1 * 1.9 + x2 * 1.0] + [x1 * 1.6 + x2 * 1.7 + switched] * 2)
    conditional_survival = special.ndtr(-(np.array(baseline[1:]) + markers + age * 2.4 + b))
    with pytest.warns(jc.DataWarning, match=CARRIES):
        predicted = carried.predict(patient, landmark=1.4)
    assert_allclose(
        predicted.survival, conditional_survival.cumprod() / (0.6 + 0.4 * conditional_survival[0])
    )
    assert (predicted.conf_low < predicted.conf_high).all()


def test_observed_puts_the_mean_for_a_marker_never_measured(carried, patient):
    mean = carried._record.design.scaling.markers[1][0]
    with pytest.warns(jc.DataWarning) as caught:
        lacking = carried.predict(patient.assign(x2=np.nan), landmark=2).iloc[:, :5]
    assert any("mean in the fitted data" in str(warning.message) for warning in caught)
    with pytest.warns(jc.DataWarning, match=CARRIES):
        assert_frame_equal(
            lacking, carried.predict(patient.assign(x2=mean), landmark=2).iloc[:, :5]
        )


def test_observed_refuses_what_needs_a_model_of_the_markers(carried, patient):
    for call in (carried.random_effects, carried.residuals, carried.simulate):
        with pytest.raises(jc.DataError, match="no model of the markers"):
            call()
    with pytest.raises(jc.DataError, match="no paths"):
        carried.predict_paths(patient, landmark=1)


def with_limit(position, limit, value):
    def change(parameters):
        parameters.limit[position], parameters.hazard[position] = limit, value

    return change


@pytest.mark.parametrize("link", ["probit", "cloglog"])
def test_an_infinite_baseline_is_a_hazard_of_zero_or_one(table, patient, link):
    never, always = (
        invented_fit(model_of(link=link), table, draws=5, change=with_limit(3, sign, sign))
        for sign in (-1, 1)
    )
    with pytest.warns(jc.ConvergenceWarning, match=r"had the event in \(1, 2\]"):
        zero, one, past, same = (
            fit.predict(patient, landmark=t).iloc[:, 2:5] for t in (1, 2) for fit in (never, always)
        )
    assert_allclose(zero.iloc[0], 1, atol=1e-6)
    assert_allclose(one, 0, atol=1e-6)
    assert_allclose(past, same, atol=1e-6)


def test_a_diverged_association_is_reported(table, patient):
    fit = invented_fit(model_of(TWO), table, change=with_limit(0, 1, 3.0))
    with pytest.warns(jc.ConvergenceWarning, match="'x1' diverged"):
        assert fit.predict(patient, landmark=1).survival.between(0, 1).all()


def test_an_unknown_baseline_gives_no_prediction_from_there_on(table, patient):
    fit = invented_fit(model_of(), table, draws=5, change=with_limit(4, np.nan, -9))
    with pytest.warns(jc.ConvergenceWarning, match="predictions are missing"):
        predicted = fit.predict(patient, landmark=1)
    assert predicted.iloc[:, 2:5].isna().sum(axis=1).tolist() == [0, 3, 3]


def test_draws_that_never_saw_a_level_are_left_out_only_for_that_level(model, table, patient):
    fit = invented_fit(model, table, draws=60)
    others = fit.predict(patient.assign(arm="c"), landmark=1)
    fit._record.estimate.draws.limit[0, :20, -3] = np.nan
    assert_frame_equal(fit.predict(patient.assign(arm="c"), landmark=1), others)
    with pytest.warns(jc.ConvergenceWarning, match="up to 20 draws of 60"):
        assert fit.predict(patient, landmark=1).notna().all(axis=None)


def test_an_absurd_measurement_gives_a_probability(exact, patient):
    for value, expected in (500, 0), (-500, 1):
        with pytest.warns(jc.DataWarning, match="far outside the fitted data"):
            predicted = exact.predict(patient.assign(x1=value), landmark=2)
        assert_allclose(predicted.iloc[:, 2:5], expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jc_jax.ConvergenceWarning")
@pytest.mark.parametrize(
    "method", ["calibration", "naive", jc.Calibration(second_stage="cox")], ids=str
)
def test_two_stage_methods_predict_about_as_exact_does(exact, fresh, method):
    fit = model_of().fit(fresh[fresh.id <= 2000], method=method, bootstrap=20)
    new = fresh[fresh.id > 11_800]
    ours, theirs = (one.predict(new, landmark=1) for one in (fit, exact))
    assert abs(ours.survival - theirs.survival).mean() < 0.05
    assert (ours.conf_low < ours.conf_high).all()
