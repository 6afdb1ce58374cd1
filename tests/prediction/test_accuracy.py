import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sksurv.metrics import brier_score, cumulative_dynamic_auc
from sksurv.util import Surv

import jc_jax as jc
from tests.prediction.oracle import model_of

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*carrying each last value forward")


def sample(seed, size=300):
    rng = np.random.default_rng(seed)
    rate = rng.gamma(2, 0.15, size)
    failure, censoring = rng.exponential(1 / rate), rng.exponential(6, size)
    return (1 - np.exp(-2 * rate)).round(2), np.minimum(failure, censoring), failure < censoring


def estimates(accuracy):
    return accuracy.scores.set_index("metric").estimate


@pytest.mark.parametrize("seed", range(5))
def test_scores_equal_scikit_survivals(seed):
    risk, time, event = sample(seed)
    ours = estimates(jc.score_risks(risk, time, event, landmark=1, horizon=3, bootstrap=0))
    left = time > 1
    outcomes = Surv.from_arrays(event[left], np.minimum(time[left], 50))
    auc = cumulative_dynamic_auc(outcomes, outcomes, risk[left], 3)[0][0]
    brier = brier_score(outcomes, outcomes, 1 - risk[left], 3)[1][0]
    assert_allclose([ours.auc, ours.brier], [auc, brier])


def test_an_event_at_the_horizon_is_an_event_and_a_censoring_there_is_none():
    time = [0.1 + 0.2, 0.3, 0.3, 0.9]
    accuracy = jc.score_risks([0.9, 0.2, 0.4, 0.1], time, [1, 1, 0, 1], landmark=0, horizon=0.3)
    assert accuracy.scores[["events", "censored"]].iloc[0].tolist() == [2, 0]
    assert estimates(accuracy).auc == pytest.approx(3 / 4)
    assert estimates(accuracy).brier == pytest.approx((0.1**2 + 0.8**2 + 0.4**2 + 0.1**2) / 4)


def test_calibration_is_kaplan_meier_in_each_group_also_with_tied_times():
    risk, time, event = sample(0)
    time = np.ceil(2 * time) / 2
    accuracy = jc.score_risks(risk, time, event, landmark=0, horizon=3, groups=3)
    order, edges = np.argsort(risk), accuracy.calibration.at_risk.cumsum()[:-1]
    for row, members in zip(accuracy.calibration.itertuples(), np.split(order, edges), strict=True):
        curve = KaplanMeierFitter().fit(time[members], event[members])
        assert row.predicted == pytest.approx(risk[members].mean())
        assert row.observed == pytest.approx(1 - curve.predict(3))
        limits = curve.confidence_interval_cumulative_density_.loc[3]
        assert_allclose([row.conf_low, row.conf_high], sorted(limits), atol=0.02)
    overall = KaplanMeierFitter().fit(time, event).predict(3)
    assert estimates(accuracy).brier_null == pytest.approx(overall * (1 - overall))


def test_intervals_cover_the_scores_of_the_population():
    options = {"landmark": 0, "horizon": 2, "groups": 1}
    truth = estimates(jc.score_risks(*sample(999, 200_000), bootstrap=0, **options)).to_numpy()
    tables = [jc.score_risks(*sample(k), bootstrap=200, **options).scores for k in range(120)]
    covered = np.mean([(t.conf_low < truth) & (truth < t.conf_high) for t in tables], axis=0)
    assert ((covered > 0.88) & (covered < 0.995)).all()


def test_scores_ignore_the_order_of_subjects():
    columns, order = sample(1), np.random.default_rng(0).permutation(300)
    first, second = (
        jc.score_risks(*(column[rows] for column in columns), landmark=0, horizon=2).scores
        for rows in (slice(None), order)
    )
    assert_frame_equal(first, second)


@pytest.mark.parametrize(
    ("time", "event", "cause"),
    [([3, 4], [1, 0], "has the event"), ([1, 1.5], [1, 0], "is followed")],
)
def test_a_score_that_cannot_be_formed_is_missing_with_a_reason(time, event, cause):
    with pytest.warns(jc.DataWarning, match=f"nobody {cause}"):
        accuracy = jc.score_risks([0.2, 0.1], time, event, landmark=0, horizon=2)
    assert np.isnan(estimates(accuracy).auc)
    assert np.isnan(estimates(accuracy).brier) == (cause == "is followed")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"risk": [0.5, 1.2]}, "between 0 and 1"),
        ({"risk": [0.5, None]}, "missing"),
        ({"risk": [0.5]}, "equally long"),
        ({"risk": ["a", "b"]}, "numbers"),
        ({"risk": pd.Series([0.1, 0.2], [1, 0]), "event": pd.Series([1, 0])}, "indexes"),
        ({"event": [2, 0]}, "0/1"),
        ({"event_time": [1, np.nan]}, "finite"),
        ({"landmark": 2}, "after its landmark"),
        ({"landmark": 5, "horizon": 6}, "Nobody is at risk"),
        ({"horizon": [2, 3]}, "one horizon"),
        ({"groups": 0}, "groups"),
    ],
)
def test_bad_risks_are_refused(change, message):
    good = {"risk": [0.5, 0.2], "event_time": [1, 3], "event": [1, 0], "landmark": 0, "horizon": 2}
    with pytest.raises(jc.DataError, match=message):
        jc.score_risks(**good | change)


def test_a_fit_scores_what_it_predicts(fit, table):
    accuracy = fit.accuracy(table, landmark=1.4, horizon=[1.7, 2, 3, 3.5, 4])
    curves = fit.predict(table[table.event_time > 1.4], landmark=1.4)
    for id, members in accuracy.risks.groupby("id"):
        curve = curves[curves.id == id]
        expected = np.interp(members.horizon, [1.4, *curve.time], [1, *curve.survival])
        assert_allclose(1 - members.risk, expected)
    assert accuracy.risks.id.nunique() == curves.id.nunique()
    assert "fitted data" in repr(accuracy)


@pytest.mark.parametrize(
    ("landmark", "horizon"), [(1, 5), (-1, 2), ("last", 4), ([0, 1], [2, 3, 4]), (2, 1)]
)
def test_times_that_cannot_be_scored_are_refused(fit, table, landmark, horizon):
    with pytest.raises(jc.DataError, match=r"landmark|horizon"):
        fit.accuracy(table, landmark=landmark, horizon=horizon)


@pytest.fixture(scope="module")
def complete():
    return jc.simulate(200, 2, association=[0.5, 0.3], censoring=0.2)


def validated(*tables, **options):
    options |= {"landmark": [1, 2], "horizon": 4, "folds": 3, "method": "observed"}
    return jc.cross_validate(model_of(), *tables, **options)


def test_each_fold_is_predicted_by_a_fit_that_has_not_seen_it(complete):
    risks = validated(complete).risks.query("landmark == 1")
    assert risks.id.is_unique
    assert len(risks) == complete.query("event_time > 1").id.nunique()
    assert np.ptp(risks.groupby("fold").event.sum()) <= 1
    everyone = jc.cross_validate(
        model_of(), complete, landmark=0, horizon=4, folds=3, method="observed"
    )
    held_out = complete.id.isin(everyone.risks.query("fold == 2").id)
    fit = model_of().fit(complete[~held_out], method="observed", bootstrap=0)
    expected = fit.predict(complete[held_out], landmark=1).query("time == 4").set_index("id")
    members = risks.query("fold == 2")
    assert_allclose(members.risk, 1 - expected.survival[members.id])


def test_folds_ignore_row_order_and_how_the_tables_are_split(complete):
    subjects = complete.groupby("id", as_index=False)[["event_time", "event"]].first()[::-1]
    visits = complete.drop(columns=["event_time", "event"]).sample(frac=1, random_state=0)
    assert_frame_equal(validated(visits, subjects).scores, validated(complete).scores)
    assert not validated(complete, seed=1).scores.equals(validated(complete).scores)


def test_a_level_that_only_one_fold_has_is_named(complete):
    rare = complete.assign(
        site=np.where(complete.id == 1, "c", np.where(complete.id % 2, "a", "b"))
    )
    with pytest.raises(jc.DataError, match=r"With fold \d of 5 held out.*'c'"):
        jc.cross_validate(
            model_of(covariates="site"), rare, landmark=1, horizon=4, method="observed"
        )


def test_warnings_about_the_data_point_at_the_callers_line(complete):
    late = pd.concat([complete, complete.query("event == 1")[:1].assign(time=3.9999)])
    with pytest.warns(jc.DataWarning, match="after the subject's event") as caught:
        validated(late)
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.slow
def test_scoring_past_the_follow_up_of_a_stratum_warns(complete):
    is_short = (complete.id % 3 == 0) & (complete.event_time > 2)
    closed = complete.assign(
        site=complete.id % 3 == 0,
        event_time=complete.event_time.mask(is_short, 2),
        event=complete.event.mask(is_short, 0),
    ).query("time < event_time")
    fit = model_of(strata="site").fit(closed, method="observed", bootstrap=0)
    with pytest.warns(jc.DataWarning, match="outside the follow-up of the stratum"):
        fit.accuracy(closed, landmark=1, horizon=4, bootstrap=0)
