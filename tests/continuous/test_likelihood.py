"""The likelihood and the predictions in continuous time, against brute force and by invariance."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lifelines import WeibullAFTFitter
from numpy.testing import assert_allclose

import jc_jax as jc
from jc_jax.fitting import fit_quietly
from tests.continuous.brute_force import Subject, spline, values
from tests.methods.exact.shared import COLUMNS, each_subject

pytestmark = pytest.mark.filterwarnings("ignore::jc_jax.DataWarning")


@pytest.fixture(scope="module")
def pbc():
    """Six years of PBC, with a late entry and a window for some, and two made-up designs."""
    table = jc.datasets.pbc().eval("time = day / 365.25").query("time < 6")
    end = table.futime / 365.25
    return table.assign(
        x=np.log(table.bili),
        event_time=end.clip(upper=6),
        event=(table.status == 2) & (end < 6),
        entry=table.id % 4 / 10,
        after=np.floor(end).where(table.id % 2 == 0),
        copies=1 + table.id % 3,
        centre=table.id // 8,
    )


def fitted(visits, markers="x", **options):
    return fit_quietly(jc.JointModel(markers, **COLUMNS, **options), visits, method="exact")


@pytest.fixture(scope="module")
def rich(pbc):
    """Nearly every option at once."""
    marker = jc.Marker("x", association=jc.Association(over_time=jc.Piecewise([2.5])))
    options = {"entry": "entry", "truncation": "conditional", "event_after": "after"}
    options |= {"strata": "trt", "covariates": "age", "time_varying": "edema"}
    return fitted(pbc, [marker], baseline=jc.Spline([3]), **options)


def rich_hazard(fit, patient):
    """Its log hazard for a subject's visits, and the times at which that is not smooth."""
    ends, first = fit._record.design.coding.knots, patient.iloc[0]
    knots, (early, late), (age, edema) = (
        [ends[0], 3, ends[-1]],
        *(values(fit, name) for name in ("association", "hazard_covariate")),
    )
    baseline = spline(knots, values(fit, "baseline").reshape(2, 3)[first.trt])

    def log_hazard(t, true):
        state = patient.edema.to_numpy()[np.searchsorted(patient.time, t) - 1]
        return (
            baseline(t) + age * first.age + edema * state + np.where(t <= 2.5, early, late) * true
        )

    return log_hazard, [*knots, 2.5, *patient.time]


def test_each_subjects_likelihood_equals_brute_force(pbc, rich):
    found = each_subject(rich)
    assert sum(found.values()) == pytest.approx(rich.log_likelihood, abs=0.01)
    assert "10" not in found  # whose event comes before entry
    for id in {*range(1, 21)} - {10}:
        patient = pbc[pbc.id == id]
        row, subject = patient.iloc[0], Subject(rich, patient.time, patient.x.to_numpy())
        hazard, jumps = rich_hazard(rich, patient)
        after = max(row.after, row.entry) if row.event and row.id % 2 == 0 else row.event_time
        factor = -subject.cumulative(hazard, row.entry, after, jumps)
        if after < row.event_time:
            factor += np.log(-np.expm1(-subject.cumulative(hazard, after, row.event_time, jumps)))
        elif row.event:
            factor += hazard(np.array([after]), subject.true(after))[:, 0]
        assert found[str(id)] == pytest.approx(subject.log_mean(factor), abs=1e-3)


def test_predictions_equal_brute_force_also_with_a_planned_covariate(pbc, rich):
    times, plan = [2.2, 3.7, 6], pd.DataFrame({"id": [3], "time": [3.0], "edema": [1.0]})
    patients = pbc[pbc.id.isin([2, 3, 4])]
    table = rich.predict(patients, landmark=1.5, times=times, time_varying=plan)
    assert ((table.conf_low < table.survival) & (table.survival < table.conf_high)).all()
    for id, patient in patients.query("time <= 1.5").groupby("id"):
        subject = Subject(rich, patient.time, patient.x.to_numpy())
        hazard, jumps = rich_hazard(
            rich, pd.concat([patient, plan[plan.id == id]]).astype({"trt": "Int64"})
        )
        log_alive = [
            subject.log_mean(-subject.cumulative(hazard, patient.entry.iloc[0], t, jumps))
            for t in (1.5, *times)
        ]
        assert_allclose(
            table.survival[table.id == id], np.exp(log_alive[1:] - log_alive[0]), atol=1e-5
        )


def test_predicting_past_the_last_follow_up_warns(pbc, rich):
    with pytest.warns(jc.DataWarning, match="past the last follow-up, at 6"):
        rich.predict(pbc[pbc.id == 2], landmark=1, times=[2.2, 3.7, 7])
    with pytest.raises(jc.DataError, match="unit of event_time"):
        rich.predict(pbc[pbc.id == 2], landmark=1, times=730)


def test_the_test_of_proportionality_is_walds(rich):
    (test,) = rich.diagnostics.details["change_over_time"]
    draws = rich._record.draws.hazard
    z = np.diff(values(rich, "association"))[0] / np.std(draws[:, 1] - draws[:, 0])
    assert (test["term"], test["df"]) == ("x", 1)
    assert test["chi_square"] == pytest.approx(z**2, rel=0.25)


@pytest.fixture(scope="module")
def marginal(pbc):
    return fitted(pbc, baseline="weibull", covariates="age", entry="entry", event_after="after")


def test_with_no_association_it_is_a_mixed_model_plus_a_weibull_regression(pbc, marginal):
    kept = pbc[pbc.event_time > pbc.entry]
    people = kept.drop_duplicates("id").assign(end=lambda t: t.event_time.where(t.event, np.inf))
    people["start"] = np.fmax(people.after, people.entry).where(
        people.event & people.after.notna(), people.event_time
    )
    frame = people[["start", "end", "entry", "age"]]
    # lifelines takes the logarithm of a bound of zero.
    frame = frame.assign(start=frame.start.clip(1e-12))
    weibull = WeibullAFTFitter().fit_interval_censoring(frame, "start", "end", entry_col="entry")
    shape = np.exp(weibull.params_["rho_", "Intercept"])
    level, age = -shape * weibull.params_["lambda_"][["Intercept", "age"]]
    record = marginal._record
    at = record.estimate.parameters._replace(
        hazard=np.array([0, level + np.log(shape), shape, age])
    )
    total = marginal.method.subject_log_likelihood(
        record.design, marginal._study_for(), at.map(lambda a: a[None, None])
    ).sum()
    markers = sum(
        Subject(marginal, patient.time, patient.x.to_numpy()).log_mean(0)
        for _, patient in kept.groupby("id")
    )
    assert total == pytest.approx(markers + weibull.log_likelihood_, abs=0.01)


def test_marginal_truncation_divides_by_the_chance_of_reaching_entry(pbc, marginal):
    (alpha,), (level, shape), (age,) = (
        values(marginal, name) for name in ("association", "baseline", "hazard_covariate")
    )
    patient, jumps = pbc[pbc.id == 3], np.geomspace(1e-9, 1, 6)
    row = patient.iloc[0]

    def hazard(t, true):
        return level + (shape - 1) * np.log(t) + age * row.age + alpha * true

    seen, unseen = (
        Subject(marginal, patient.time, patient.x.to_numpy()),
        Subject(marginal, [], np.zeros(0)),
    )
    end = np.array([row.event_time])
    above = hazard(end, seen.true(end))[:, 0] - seen.cumulative(hazard, 0, row.event_time, jumps)
    below = unseen.log_mean(-unseen.cumulative(hazard, 0, row.entry, jumps))
    assert below < -0.03
    assert each_subject(marginal)["3"] == pytest.approx(seen.log_mean(above) - below, abs=1e-3)


@pytest.fixture(scope="module")
def plain(pbc):
    return fitted(pbc, entry="entry")


def test_the_unit_and_the_origin_of_time_change_nothing_else(pbc, plain):
    moved = pbc.assign(
        **{name: 365.25 * (pbc[name] + 40) for name in ("time", "event_time", "entry")}
    )
    other = fitted(moved, entry="entry")
    assert_allclose(
        other.tidy().iloc[0, 2:6].astype(float), plain.tidy().iloc[0, 2:6].astype(float), rtol=1e-4
    )
    assert_allclose(
        values(other, "baseline") + np.log(365.25), values(plain, "baseline"), rtol=1e-4
    )
    lost = plain.usage.events * np.log(365.25)
    assert other.log_likelihood == pytest.approx(plain.log_likelihood - lost, abs=1e-3)
    ours = plain.predict(pbc[pbc.id == 4], landmark=1, times=5)
    theirs = other.predict(moved[moved.id == 4], landmark=41 * 365.25, times=45 * 365.25)
    assert_allclose(theirs.survival, ours.survival, atol=1e-5)


@pytest.mark.slow
def test_whole_weights_equal_repeated_subjects_in_clusters_of_their_own(pbc):
    copies = pd.concat(
        [pbc[pbc.copies > k].assign(person=pbc.id, id=pbc.id + 1000 * k) for k in range(3)]
    )
    weighted = fitted(pbc, entry="entry", weights="copies", cluster="id")
    repeated = fitted(copies, entry="entry", cluster="person")
    assert weighted.log_likelihood == pytest.approx(repeated.log_likelihood, abs=0.01)
    ours, theirs = weighted.tidy(), repeated.tidy()
    assert (np.abs(ours.estimate - theirs.estimate) < 0.01 * ours.std_error).all()
    assert_allclose(ours.std_error, theirs.std_error, rtol=0.01)
    assert weighted.aic is None
    # Weights alone take the plain sandwich, which is near the jackknife of so many subjects.
    plain = fitted(pbc, entry="entry", weights="copies").tidy()
    assert_allclose(plain.std_error, ours.std_error, rtol=0.05)


@pytest.mark.slow
def test_the_sandwich_agrees_with_a_bootstrap_of_the_clusters(pbc):
    twins = pd.concat([pbc, pbc.assign(id=pbc.id + 1000)])
    model = jc.JointModel(
        jc.Marker("x", random="intercept"), baseline="constant", cluster="centre", **COLUMNS
    )
    sandwich, resampled, naive = (
        fit_quietly(described, twins, bootstrap=count).tidy().std_error
        for described, count in [(model, 0), (model, 300), (replace(model, cluster=None), 0)]
    )
    assert_allclose(sandwich, resampled, rtol=0.2)
    # A copy of each subject inside their cluster adds no information.
    assert_allclose(sandwich, fit_quietly(model, pbc).tidy().std_error, rtol=0.01)
    assert sandwich[0] > 1.2 * naive[0]


@pytest.mark.parametrize("truncation", ["marginal", "conditional"])
def test_on_a_grid_a_subject_enters_at_the_next_grid_time(pbc, truncation):
    late = pbc.assign(entry=pbc.id % 4 / 2)
    fit = fitted(
        late, grid=range(5), link="cloglog", entry="entry", truncation=truncation, strata="trt"
    )
    (alpha,), found = values(fit, "association"), each_subject(fit)
    assert fit.usage.at_risk[0] == (late.drop_duplicates("id").entry == 0).sum()
    for id in (3, 4, 5, 7):
        patient = late[(late.id == id) & (late.time <= 4)]
        row, enters = patient.iloc[0], int(np.ceil(patient.entry.iloc[0]))
        seen, unseen = (
            Subject(fit, patient.time, patient.x.to_numpy()),
            Subject(fit, [], np.zeros(0)),
        )
        level = values(fit, "baseline").reshape(2, 4)[row.trt]
        rate, prior = (np.exp(level + alpha * s.true(np.arange(4))) for s in (seen, unseen))
        stayed = np.clip(row.event_time - np.arange(4), 0, 1)
        terms = -rate * stayed
        if row.event and row.event_time < 4:
            terms[:, int(row.event_time)] = np.log(-np.expm1(-rate[:, int(row.event_time)]))
        expected = seen.log_mean(terms[:, enters:].sum(axis=1))
        if truncation == "marginal":
            expected = seen.log_mean(terms.sum(axis=1)) - unseen.log_mean(
                -prior[:, :enters].sum(axis=1)
            )
        assert found[str(id)] == pytest.approx(expected, abs=1e-3)
