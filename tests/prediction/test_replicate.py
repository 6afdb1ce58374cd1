"""Studies drawn from a fit: the model can read them, and their events are found as real ones."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jc_jax as jc
from jc_jax.data.prepare.pipeline import prepare
from jc_jax.prediction.replication.studies import Replicator
from tests.prediction.oracle import COLUMNS, invented_fit, two_centres

TRUTH = {"grid": None, "baseline": -2, "association": 0.8, "intercept": 0, "covariance": [1, 0.05]}


def pbc_in_many_forms():
    pbc = jc.datasets.pbc()
    start = pd.Timestamp("1980-01-01") + pd.to_timedelta(pbc.id, "D")
    return pbc.assign(
        time=pbc.futime,
        patient=pbc.id,
        enrolled=start,
        seen=start + pd.to_timedelta(pbc.day, "D"),
        left=start + pd.to_timedelta(pbc.futime, "D"),
        waited=pd.to_timedelta(pbc.day, "D"),
        low=pbc.bili <= 0.5,
        reported=pbc.bili.astype(str).mask(pbc.bili <= 0.5, "<0.5").mask(pbc.bili > 20, ">20"),
    )


DATES = {"time": "seen", "event_time": "left", "unit": "years"}


@pytest.mark.parametrize(
    "options",
    [
        {"markers": jc.Marker("log(bili)", trend=jc.NaturalSpline([700]))},
        {"id": "patient", "time": "day / 365.25", "event_time": "futime / 365.25"},
        {"event_time": "time", "grid": [0, 1000, 2000]},
        {"event": {"transplant": "status == 1", "death": "status == 2"}},
        {"entry": "id / 10", "weights": "1 + trt", "cluster": "floor(id / 9)", "strata": "sex"},
        {"event_after": "futime - 30", "covariates": ["age / 10", "factor(trt)"]},
        {"markers": jc.Marker("log(bili)", below="low")},
        {"markers": "log(reported)"},
        DATES | {"origin": "enrolled"},
        DATES | {"origin": "1980-01-01", "entry": "enrolled"},
        {"time": "waited", "event_time": "futime / 7", "unit": "weeks"},
    ],
)
def test_the_model_reads_a_simulated_table_as_the_study_that_was_drawn(options):
    usual = {"id": "id", "time": "day", "event_time": "futime", "event": "status == 2"}
    model = jc.JointModel(**{"markers": "log(bili)"} | usual | options)

    def mild(parameters):
        parameters.hazard[parameters.hazard > 0] *= 1e-4
        parameters.hazard[parameters.hazard < 0] -= 6 * (model.time == "day" and not model.grid)

    fit = invented_fit(model, pbc_in_many_forms(), change=mild)
    drawn = Replicator(fit._forecaster(), fit._study)(0)
    read = prepare(model, fit.simulate(), coding=drawn.coding)
    read = read.take(pd.Index(read.histories.ids).get_indexer(drawn.histories.ids))
    assert drawn.event.any()
    assert_array_equal(read.failed, drawn.failed)
    assert_array_equal(read.cause, drawn.cause)
    for name in ("event_time", "entry", "weights", *["event_after"] * bool(model.event_after)):
        assert_allclose(getattr(read, name), getattr(drawn, name), atol=1e-8)
    (ours,), (theirs,) = read.histories.measurements, drawn.histories.measurements
    assert_allclose([ours.time, ours.value], [theirs.time, theirs.value], atol=1e-8)
    assert_array_equal(ours.side, theirs.side)


def test_a_real_tables_flags_of_the_normal_range_censor_nothing():
    model = jc.JointModel("bili", id="id", time="day", event_time="futime", event="status == 2")
    pbc = jc.datasets.pbc()
    flagged = pbc.assign(bili_below=pbc.bili < 0.3, bili_above=pbc.bili > 1.2)
    assert prepare(model, flagged).histories.measurements[0].side is None


def true_fit(visits):
    def truth(parameters):
        parameters.hazard[:], parameters.fixed[:] = [0.8, -2], 0
        parameters.covariance[:], parameters.residual_sd[:] = np.diag([1, 0.05]), 0.75

    model = jc.JointModel("x1", **COLUMNS, event_after="event_after", baseline="constant")
    return invented_fit(model, visits, change=truth)


def found_at_irregular_visits():
    return jc.simulate(1000, 1, **TRUTH, event_at="end", jitter=0.3, censoring=0.3)


def found_yearly_between_quarterly_visits():
    visits = jc.simulate(1000, 1, **TRUTH, visits=np.arange(17) / 4)
    found = np.ceil(visits.event_time)
    return visits.assign(event_time=found, event_after=found - 1)


def half_exact():
    visits = jc.simulate(1000, 1, **TRUTH)
    found = np.ceil(visits.event_time).where(visits.id % 2 == 0, visits.event_time)
    return visits.assign(event_time=found, event_after=(found - 1).where(visits.id % 2 == 0))


@pytest.mark.parametrize(
    "study", [found_at_irregular_visits, found_yearly_between_quarterly_visits, half_exact]
)
def test_the_true_model_lies_in_its_band_when_events_are_found_late(study):
    fit = true_fit(visits := study())
    ax = jc.plots.simulated(fit, replicates=40, ax=Figure().subplots())
    band = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1].agg(["min", "max"])
    times, free = ax.lines[0].get_data()
    real = free[np.searchsorted(times, band.index + 1e-9) - 1]
    # The band is pointwise, so the true model may leave it a little: by a tenth of its delay.
    assert (real < band["max"] + 0.015).all()
    assert (real > band["min"] - 0.015).all()
    lengths = [
        (events.event_time - events.event_after).fillna(0).mean()
        for table in (visits, fit.simulate())
        for events in [table.query("event == 1").drop_duplicates("id")]
    ]
    assert lengths[1] == pytest.approx(lengths[0], abs=0.1)


def test_a_window_starts_at_the_simulated_subjects_last_visit():
    events = true_fit(found_at_irregular_visits()).simulate().query("event == 1").groupby("id")
    assert (events.event_after.first() < events.event_time.first()).all()
    assert (events.event_after.first() == events.time.max()).all()


def test_a_subject_who_outlives_their_real_window_misses_no_visit():
    drawn = true_fit(jc.simulate(300, 1, **TRUTH, event_at="end")).simulate()
    assert (drawn.query("event == 0").groupby("id").size() == 5).all()


def test_each_stratum_is_censored_when_it_really_closed():
    fit = invented_fit(jc.JointModel("x1", **COLUMNS, strata="centre"), two_centres())
    censored = fit.simulate().query("event == 0").groupby("centre", observed=True).event_time
    assert censored.agg(set).to_dict() == {"old": {4}, "new": {1}}
