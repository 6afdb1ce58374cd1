"""All that follows a fit in continuous time, on a cohort of survivors with age as its clock."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jc_jax as jc
from jc_jax.fitting import fit_quietly
from tests.methods.exact.shared import COLUMNS

MODEL = jc.JointModel("x1", **COLUMNS, entry="entry", covariates="z")
TRUTH = {
    "grid": None,
    "baseline": lambda time: -3.2 + 0.15 * time,
    "association": 0.8,
    "covariance": [0.5, 0.03],
    "covariates": {"z": "binary"},
    "hazard_covariate": {"z": 0.4},
    "entry": 2,
    "censoring": 0.3,
}


@pytest.fixture(scope="module")
def cohort():
    return jc.simulate(500, 1, **TRUTH)


@pytest.fixture(scope="module")
def fit(cohort):
    return fit_quietly(MODEL, cohort)


def test_accuracy_scores_those_who_have_entered(fit, cohort):
    found = fit.accuracy(cohort, landmark=1.5, horizon=4, bootstrap=0)
    first = cohort.drop_duplicates("id").set_index("id")
    assert set(found.risks.id) == set(first.query("entry <= 1.5 < event_time").index)
    risk = found.risks.set_index("id").risk.reindex(first.index)
    given = jc.score_risks(
        risk, first.event_time, first.event, landmark=1.5, horizon=4, entry=first.entry, bootstrap=0
    )
    assert_allclose(given.scores.estimate, found.scores.estimate)


def test_predicting_past_follow_up_warns(fit, cohort):
    with pytest.warns(jc.DataWarning, match="past the last follow-up"):
        fit.accuracy(cohort, landmark=1.5, horizon=7, bootstrap=0)


def test_a_simulated_study_has_the_real_ones_entry_and_about_its_events(fit, cohort):
    real = cohort.drop_duplicates("id").set_index("id").sort_index()
    drawn = [fit.simulate(seed=k).groupby("id").first() for k in range(10)]
    assert_allclose(drawn[0].entry, real.entry)
    assert all((own.event_time > own.entry).all() for own in drawn)
    assert np.mean([own.event.mean() for own in drawn]) == pytest.approx(
        real.event.mean(), abs=0.03
    )


@pytest.mark.slow
def test_predictions_match_the_rates_of_new_subjects_in_each_decile():
    fit = fit_quietly(MODEL, jc.simulate(8000, 1, **TRUTH, seed=1))
    new = jc.simulate(12_000, 1, **TRUTH, seed=2)
    table = fit.accuracy(new, landmark=2, horizon=4, bootstrap=0).calibration
    error = (table.conf_high - table.conf_low) / 4
    assert (np.abs(table.observed - table.predicted) < 3 * error).all()
    assert table.conf_low.iloc[-1] > table.conf_high[0]


@pytest.mark.slow
def test_residuals_are_exponential_under_the_model_and_show_a_missing_covariate(fit):
    new = jc.simulate(3000, 1, **TRUTH | {"censoring": 0, "follow_up": 5.5, "entry": 0.3}, seed=3)
    found = fit.event_residuals(new)
    assert abs(found.martingale.mean()) < 0.06
    # Censoring leaves a unit exponential still to come.
    rest = np.random.default_rng(0).standard_exponential(len(found)) * (1 - found.event)
    assert stats.kstest(found.cox_snell + rest, "expon").statistic < 0.06
    truth = TRUTH | {
        "covariates": {"z": "binary", "w": "binary"},
        "hazard_covariate": {"z": 0.4, "w": 1},
    }
    other = jc.simulate(1500, 1, **truth | {"entry": 1.8}, seed=4)
    means = fit.event_residuals(other).merge(other.drop_duplicates("id")[["id", "w"]]).groupby("w")
    assert means.martingale.mean().diff()[1] > 0.2


@pytest.mark.slow
def test_expected_events_add_up_to_the_observed(fit):
    table = fit.expected_events()
    assert table.observed.sum() == fit.usage.events
    assert table.expected.sum() == pytest.approx(fit.usage.events, rel=0.03)


@pytest.mark.slow
def test_cross_validation_keeps_clusters_whole():
    table = jc.simulate(300, 1, grid=None, clusters=30)
    model = jc.JointModel("x1", **COLUMNS, cluster="cluster")
    with pytest.warns(jc.DataWarning, match="carrying each last value"):
        found = jc.cross_validate(model, table, landmark=1, horizon=3, method="observed")
    assert (found.risks.groupby("cluster").fold.nunique() == 1).all()
    assert found.risks.fold.nunique() == 5


@pytest.mark.slow
def test_nested_baselines_and_associations_are_tested_and_others_refused(cohort):
    steps = jc.Marker("x1", association=jc.Association(over_time=jc.Piecewise([3])))
    plain = replace(MODEL, truncation="conditional", baseline="constant")
    options = {}, {"baseline": jc.Piecewise([3]), "markers": steps}, {"baseline": "weibull"}
    small, large, other = (fit_quietly(replace(plain, **own), cohort) for own in options)
    test = jc.likelihood_ratio_test(small, large)
    assert (test.df, test.statistic) == (2, 2 * (large.log_likelihood - small.log_likelihood))
    assert jc.likelihood_ratio_test(small, other).df == 1
    with pytest.raises(jc.DataError, match="lacks its baseline"):
        jc.likelihood_ratio_test(other, large)
    ((line, _),) = [jc.plots.association(large).lines]
    assert_allclose(line.get_ydata()[[0, -1]], large.tidy().estimate[:2])


def test_the_baseline_is_drawn_at_the_means(fit, cohort):
    (line,) = jc.plots.baseline(fit).lines
    table, z = fit.tidy().groupby("parameter").estimate.first(), cohort.groupby("id").z.first()
    first = (
        table.baseline + table.association * cohort.x1.mean() + table.hazard_covariate * z.mean()
    )
    assert line.get_ydata()[0] == pytest.approx(np.exp(first))


@pytest.mark.slow
def test_the_report_draws_every_plot_and_states_the_model(fit, tmp_path):
    names = {path.name for path in fit.export(tmp_path)}
    assert {"baseline.png", "event-residuals.png", "simulated.png", "mean-paths.png"} <= names
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Not drawn" not in page
    for words in (
        "Time was continuous",
        "natural cubic spline with knots",
        "at risk from their entry",
    ):
        assert words in page
