import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import jc_jax as jc
from jc_jax.data.prepare.pipeline import prepare
from jc_jax.prediction.replication.studies import Replicator
from jc_jax.prediction.residuals.events import _poisson_quantiles

pytestmark = pytest.mark.filterwarnings("error")


def test_expected_events_add_up_the_predicted_hazards(fit, table):
    row = fit.expected_events(groups=1).set_index("interval").loc["(1, 2]"]
    followed = table[(table.event_time >= 2) | ((table.event == 1) & (table.event_time > 1))]
    with pytest.warns(jc.DataWarning, match="No marker has a value"):
        hazard = 1 - fit.predict(followed, landmark=1).query("time == 2").survival.to_numpy()
    assert (row.at_risk, row.observed) == (fit.usage.at_risk[1], fit.usage.interval_events[1])
    assert row.expected == pytest.approx(hazard.sum())
    limits = np.searchsorted(stats.poisson_binom(hazard).cdf(range(len(hazard))), [0.025, 0.975])
    assert [row.expected_low, row.expected_high] == limits.tolist()


def test_expected_events_pass_a_right_model_and_fail_a_wrong_one(exact, fresh):
    def inside(visits):
        events = exact.expected_events(visits[visits.id <= 3000])
        return events.observed.between(events.expected_low, events.expected_high).mean()

    assert inside(fresh) > 0.8
    assert inside(fresh.assign(x1=fresh.x1 + 1)) < 0.3


def test_a_fit_to_simulated_data_recovers_the_fit_that_drew_them(exact):
    first, again = exact.tidy(), exact.model.fit(exact.simulate(seed=3), method="exact").tidy()
    assert (abs(again.estimate - first.estimate) < 4 * first.std_error).all()


def test_simulated_studies_have_the_real_ones_dropout_and_gaps(exact):
    drawn = exact.simulate()
    usage = prepare(exact.model, drawn).usage
    assert (drawn.time <= drawn.event_time).all()
    assert_allclose(usage.at_risk, exact.usage.at_risk, rtol=0.04)
    assert_allclose(usage.measurements, exact.usage.measurements, rtol=0.02)
    assert_frame_equal(drawn, exact.simulate())
    assert not drawn.equals(exact.simulate(seed=1))


def test_a_simulated_table_keeps_each_subjects_covariates(fit, table):
    drawn = fit.simulate(seed=2)
    ours, theirs = (frame.groupby("id")[["age", "arm"]].first() for frame in (drawn, table))
    assert_frame_equal(ours, theirs)
    read = prepare(fit.model, drawn, coding=fit._study.coding)
    inner = Replicator(fit._forecaster(), fit._study)(2)
    order = pd.Index(inner.histories.ids).get_indexer(read.histories.ids)
    expected = np.where(inner.at_risk, inner.histories.time_varying, 0)[..., order]
    assert_allclose(read.histories.time_varying, expected)


def test_simulated_events_follow_the_predicted_risks(fit, table):
    replicate = Replicator(fit._forecaster(), fit._study)
    drawn = [replicate(0, k).failed[0].mean() for k in range(300)]
    unseen = table.assign(x1=np.nan, x2=np.nan)
    with pytest.warns(jc.DataWarning, match="No marker has a value"):
        risk = 1 - fit.predict(unseen, landmark=0).query("time == 1").survival.mean()
    assert np.mean(drawn) == pytest.approx(risk, abs=4 * stats.sem(drawn))


def test_the_quantiles_of_a_poisson_count_are_scipys():
    means, chances = (
        np.array([[1e-9], [0.02], [0.7], [12.5], [4e4]]),
        np.array([1e-9, 0.025, 0.975]),
    )
    assert (_poisson_quantiles(chances, means) == stats.poisson.ppf(chances, means)).all()
