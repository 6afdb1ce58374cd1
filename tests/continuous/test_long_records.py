"""Studies in which one subject has thousands of visits, with a covariate that changes at each."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from lifelines import CoxTimeVaryingFitter
from numpy.testing import assert_allclose

import jc_jax as jc
from jc_jax.data.prepare.pipeline import prepare
from jc_jax.design.hazard import lengths
from jc_jax.design.hazard.timeline import observe, observe_from
from jc_jax.design.scaling import Scaling
from jc_jax.fitting import fit_quietly
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.methods.exact.search.guess import first_guess
from jc_jax.runtime.resources import Resources
from tests.continuous.brute_force import Subject, values
from tests.methods.exact.shared import COLUMNS, each_subject

MODEL = jc.JointModel("x", **COLUMNS, time_varying="dose", baseline=jc.Piecewise([2]))
LONG = 7


def visits_with_a_long_record(length, subjects=150):
    """Yearly visits, but for subject `LONG`, whose event ends `length` visits in five years."""
    rng, parts = np.random.default_rng(0), []
    for id in range(subjects):
        level, slope = rng.normal(0, [1, 0.25])
        failure = 5.0 if id == LONG else rng.exponential(6 * np.exp(-0.7 * level))
        end = min(failure, 6.0)
        time = np.linspace(0, end, length, endpoint=False) if id == LONG else np.arange(0, end)
        measured = {"x": level + slope * time + rng.normal(0, 0.5, len(time))}
        measured["dose"] = rng.normal(size=len(time))
        outcome = {"event_time": end, "event": failure <= end}
        parts.append(pd.DataFrame({"id": id, "time": time, **measured, **outcome}))
    return pd.concat(parts, ignore_index=True)


def laid_out(model, visits):
    study = prepare(model, visits)
    return jc.Exact().design(model, study.coding, Scaling.of(study.histories)), study


@pytest.fixture(scope="module")
def visits():
    return visits_with_a_long_record(2000)


def test_lengths_are_split_only_where_that_saves_much():
    usual = np.random.default_rng(0).integers(20, 80, 50_000)
    assert len(lengths.similar_lengths(usual)) == 1
    assert len(lengths.similar_lengths(np.r_[usual[:300], 400])) == 1
    groups = lengths.similar_lengths(np.r_[80_000, usual, 2000, 2100])
    assert [group.tolist() for group in groups[1:]] == [[50_001, 50_002], [0]]


def test_the_others_take_as_many_rows_as_without_the_long_record(visits):
    others, long = observe(*laid_out(MODEL, visits)).groups
    (alone,) = observe(*laid_out(MODEL, visits[visits.id != LONG])).groups
    assert others.cohort.basis.shape == alone.cohort.basis.shape
    assert len(long.subjects) == 1
    assert len(long.outcomes.exposure) > 4 * 2000


def test_a_study_holds_one_entry_for_each_change(visits):
    histories = prepare(MODEL, visits).histories
    assert histories.time_varying.shape == (1, 1, 150)
    assert len(histories.changes.time) == len(visits) - 150
    subject = pd.Index(histories.ids).get_indexer(visits.id)
    assert_allclose(histories.varying_at(subject, visits.time.to_numpy() + 1e-6)[0], visits.dose)


def test_data_are_identified_as_the_release_identified_them():
    """Checkpoints hold this fingerprint, which is of arrays that were padded to the longest."""
    columns = {"time": "day", "event_time": "futime", "event": "status == 2"}
    model = jc.JointModel("bili", id="id", **columns, time_varying=["albumin", "factor(stage)"])
    assert prepare(model, jc.datasets.pbc()).fingerprint.startswith("bc58e43f54d868d2")


def test_a_rough_layout_is_short_and_keeps_the_time_at_risk(visits):
    design, study = laid_out(MODEL, visits)
    _, seen = observe_from(design, study, study.entry, rough=True)
    assert len(seen.exposure) < 64
    assert_allclose(seen.exposure.sum(axis=0) * design.hazard.span, study.event_time)


def test_coxs_model_equals_lifelines(visits):
    fit = fit_quietly(MODEL, visits, method="observed", bootstrap=0)
    stop = visits.groupby("id").time.shift(-1)
    spells = visits.assign(stop=stop.fillna(visits.event_time), event=visits.event & stop.isna())
    theirs = CoxTimeVaryingFitter().fit(
        spells.drop(columns="event_time"), "event", "time", "stop", id_col="id"
    )
    ours = np.r_[values(fit, "association"), values(fit, "hazard_covariate")]
    assert_allclose(ours, theirs.params_[["x", "dose"]], atol=1e-5)


@pytest.mark.slow
def test_groups_add_up_to_the_likelihood_of_one_array(monkeypatch):
    """Only the long record has censored values, so the groups differ in their integrals too."""
    visits = visits_with_a_long_record(70, subjects=40).eval(f"low = id == {LONG} and time < 1")
    model = replace(MODEL, markers=jc.Marker("x", random="intercept", below="low"))
    design, study = laid_out(model, visits)
    counts, found = np.arange(40) % 3 + 1, []
    for worth_splitting, groups in ((np.inf, 1), (1000, 2)):
        monkeypatch.setattr(lengths, "_WORTH_SPLITTING", worth_splitting)
        likelihood = Likelihood(design, study, observe(design, study), Resources()).weighted(counts)
        assert len(likelihood.groups) == groups
        position = first_guess(likelihood)
        position.x[:] += 0.1 * np.random.default_rng(0).normal(size=len(position.x))
        state = likelihood.at(
            position, likelihood.at(position, likelihood.plain_quadrature(2)).adapted
        )
        subjects = state.evaluation.subjects._replace(information=None)
        found.append(jax.tree.leaves((position.x, state.gradient, subjects)))
    for whole, summed in zip(*found, strict=True):
        assert_allclose(summed, whole, rtol=1e-8, atol=1e-8)


@pytest.mark.slow
def test_the_likelihood_and_a_prediction_of_the_long_record_equal_brute_force(visits):
    fit, record = fit_quietly(MODEL, visits, method="exact"), visits[visits.id == LONG]
    (association,), (dose,) = values(fit, "association"), values(fit, "hazard_covariate")

    def cumulative(subject, rows, end):
        """Over each stretch the dose is constant, and the integral has a closed form."""
        edges = np.unique(np.r_[rows.time, 2, end].clip(max=end))
        level = dose * rows.dose.to_numpy()[np.searchsorted(rows.time, edges[:-1], "right") - 1]
        level += values(fit, "baseline")[(edges[:-1] >= 2) * 1]
        rises = np.diff(np.exp(association * subject.true(edges)), axis=1)
        return rises @ np.exp(level) / (association * subject.paths[:, 1])

    subject = Subject(fit, record.time, record.x.to_numpy())
    at_event = values(fit, "baseline")[1] + dose * record.dose.iloc[-1]
    factor = at_event + association * subject.true(5.0)[:, 0] - cumulative(subject, record, 5.0)
    found = each_subject(fit)
    assert found[str(LONG)] == pytest.approx(subject.log_mean(factor), abs=1e-4)
    assert sum(found.values()) == pytest.approx(fit.log_likelihood, abs=0.01)

    table = fit.predict(visits.query("event_time > 3 and id < 12"), landmark=3, times=[4, 5.5])
    assert ((table.conf_low < table.survival) & (table.survival < table.conf_high)).all()
    assert LONG in set(table.id)
    for id, predicted in table.groupby("id").survival:
        past = visits[(visits.id == id) & (visits.time <= 3)]
        subject = Subject(fit, past.time, past.x.to_numpy())
        alive = [subject.log_mean(-cumulative(subject, past, end)) for end in (3, 4, 5.5)]
        assert_allclose(predicted, np.exp(alive[1:] - alive[0]), atol=1e-5)
