"""Strata whose follow-up differs, or that have few events."""

import json
import warnings
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import jc_jax as jc
from jc_jax.data.prepare.pipeline import prepare
from jc_jax.design import Design
from jc_jax.design.hazard.regressors import regressors
from jc_jax.design.hazard.timeline import observe_from
from jc_jax.design.scaling import Scaling
from jc_jax.fitting import fit_quietly
from jc_jax.prediction.dynamic.patients import stratum_note
from jc_jax.results.nesting import obstacles
from tests.continuous.brute_force import spline
from tests.continuous.cohorts import COLUMNS, cohort, true_risk

MARKER = jc.Marker("x", random="intercept")
CAUSES = {"death": "event & odd", "transplant": "event & ~odd"}


def falling(time):
    return 0.05 + 0.6 * np.exp(-2 * time)


@pytest.fixture(scope="module")
def visits():
    """The centre 'new' closes at 0.5, while the hazard is still high."""
    number = np.arange(1200)
    is_new = number % 4 == 0
    columns = {"centre": np.where(is_new, "new", "old"), "odd": number % 8 < 4, "age": number % 7}
    return cohort(falling, 1200, leaves=np.where(is_new, 0.5, 6), **columns)


def model(**options):
    return jc.JointModel(MARKER, **COLUMNS | {"strata": "centre"} | options)


def laid_out(described, table, **options):
    study = prepare(described, table)
    return Design.build(described, study.coding, Scaling.of(study.histories), **options), study


def terms(described, table, **options):
    """Where the baseline coefficients apply, by stratum."""
    hazard = laid_out(described, table, **options)[0].hazard
    return [cause.baseline_names for cause in hazard.causes]


@pytest.mark.parametrize("event", ["event", CAUSES], ids=["one cause", "two causes"])
@pytest.mark.parametrize("cox", [False, True])
def test_a_long_stratum_has_the_knots_that_it_would_have_alone(visits, event, cox):
    options = {"cox": cox, "markers": not cox}
    together = terms(model(event=event), visits, **options)
    alone = terms(model(event=event, strata=None), visits.query("centre == 'old'"), **options)
    assert [old for _, old in together] == [old for (old,) in alone]


@pytest.mark.parametrize(
    ("options", "new", "old"),
    [
        ({"baseline": jc.Spline([0.2, 1, 3])}, 3, 5),
        ({"baseline": jc.Spline([1, 3])}, 2, 4),
        ({"baseline": jc.Piecewise([0.25, 0.5, 3])}, 2, 4),
        ({"baseline": jc.Piecewise([1, 3])}, 1, 3),
        ({"grid": [0, 0.25, 0.5, 2, 6]}, 2, 4),
        ({"grid": [0, 0.25, 0.5, 2, 6], "baseline": [0, 1, 1, 2]}, 2, 3),
    ],
    ids=str,
)
def test_a_short_stratum_keeps_the_given_knots_that_it_reaches(visits, options, new, old):
    (names,) = terms(model(**options), visits)
    assert list(map(len, names)) == [new, old]


def test_a_stratum_with_few_events_has_a_line_over_its_follow_up_or_a_constant(visits):
    old = visits.query("centre == 'old'")
    cases = old.query("event").id.unique()
    centre = np.select([old.id == cases[0], old.id.isin(cases[1:5])], ["one", "four"], "old")
    coding = prepare(model(), old.assign(centre=centre)).coding
    four, _, one = coding.strata[0]
    assert four.knots == (old.query("event").end.min(), old[centre == "four"].end.max())
    assert len(one.knots) == 1


def test_a_stratum_that_opens_late_has_no_baseline_before_then(visits):
    later = visits.assign(start=3.0 * visits.odd).query("centre == 'old' and end > start")
    for options in ({"baseline": jc.Piecewise([1, 3])}, {"grid": [0, 1, 3, 6]}):
        (names,) = terms(model(strata="odd", entry="start", **options), later)
        assert names == [["(0, 1]", "(1, 3]", "(3, 6]"], ["(3, 6]"]]


@pytest.mark.parametrize("event", ["event", CAUSES], ids=["one cause", "two causes"])
def test_the_design_integrates_each_stratums_spline_as_scipy_does(visits, event):
    design, study = laid_out(model(event=event, covariates="age"), visits)
    hazard, rng = design.hazard, np.random.default_rng(0)
    user = rng.normal(0, 0.5, len(hazard.labels))
    user[hazard.associations] = 0
    theta = hazard.to_standard(user - hazard.offset)
    some = study.take(np.arange(0, 1200, 61))
    rows, outcomes = observe_from(design, some, some.entry, order=7)
    path, effects = (np.zeros((design.paths.terms, n)) for n in (design.paths.columns, 20))
    eta = np.concatenate([x @ theta for _, x in regressors(hazard, rows, path, effects)]).T
    found = (outcomes.exposure * np.exp(eta)).reshape(len(hazard.causes), -1, 20).sum(axis=1)

    time, columns = np.array([0.1, 0.4, 2.0, 7.0]), design.scaling.columns(some.histories)
    shared = hazard.level_at(time, np.tensordot(theta, hazard.level, 1)) @ columns
    for c, place in enumerate(hazard.places):
        knots = [stratum.knots for stratum in design.coding.strata[c]]
        heights = np.split(user[place[1:-1]], [len(knots[0])])
        for i, (age, s) in enumerate(some.histories.covariates.T.astype(int)):
            curve, shift = spline(knots[s], heights[s]), user[place[-1]] * age
            fine = np.linspace(0, some.event_time[i], 4001)
            expected = integrate.simpson(np.exp(curve(fine) + shift), x=fine)
            assert found[c, i] == pytest.approx(expected, rel=1e-4)
            at_times = shared[4 * c : 4 * c + 4, i] - np.log(hazard.span)
            assert_allclose(at_times, curve(time) + shift, atol=1e-8)


def test_the_work_for_a_subject_does_not_grow_with_the_number_of_strata(visits):
    old, sizes = visits.query("centre == 'old'"), []
    for count in (3, 15):
        design, study = laid_out(model(), old.assign(centre=old.id % count))
        sizes.append(observe_from(design, study, study.entry)[0].basis.size)
    assert sizes[1] <= sizes[0]


def test_strata_extend_a_model_only_if_each_can_have_its_baseline(visits):
    def found(**options):
        small, large = (laid_out(model(strata=s, **options), visits)[0] for s in (None, "odd"))
        return list(obstacles(small, large, markers=True))

    assert found(baseline=jc.Spline([1, 3])) == []
    assert found() == ["its baseline"]


def test_only_times_outside_a_subjects_stratum_are_warned_of(visits):
    design, (new, old) = laid_out(model(), visits)[0], np.arange(2)[:, None]
    assert "'new' (followed from 0 to 0.5)" in stratum_note(design, new, 0, 2)
    assert "'old'" not in stratum_note(design, np.r_[new, old], 0, 7)
    assert stratum_note(design, new, 0, 0.5) is None
    assert stratum_note(design, old, 0, 2) is None


def test_few_events_a_stratum_are_warned_of_unless_the_likelihood_is_coxs(visits):
    old = visits.query("centre == 'old'").eval("centre = id // 24")
    old = old[old.groupby("centre").event.transform("any")]
    average = old.drop_duplicates("id").groupby("centre").event.sum().mean()
    (warning,) = model().check(old).warnings
    assert f"only {average:.1f} events each" in warning
    assert not fit_quietly(model(), old, method="observed", bootstrap=0).data_warnings
    assert not model().check(old.eval("centre = centre // 3")).warnings


def test_a_saved_fit_keeps_each_stratums_knots_in_format_3(visits, tmp_path):
    fit, path = fit_quietly(model(), visits, method="observed", bootstrap=0), tmp_path / "fit"
    fit.save(path)
    assert jc.load(path).tidy().equals(fit.tidy())
    with zipfile.ZipFile(path) as archive:
        assert json.loads(archive.read("fit.json"))["format_version"] == 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model allows 'centre' no indirect effect")
@pytest.mark.parametrize("options", [{}, {"grid": [0, 0.25, 0.5, 1, 2, 6]}], ids=["spline", "grid"])
def test_a_short_stratum_leaves_the_risk_of_a_long_one_right(visits, options):
    fit, first = model(**options).fit(visits, method="exact"), visits.drop_duplicates("id")
    risk = fit.population_risk(first, covariate="centre", times=[0.5]).query("quantity == 'risk'")
    truth = true_risk(falling, 0.5)
    assert ((risk.conf_low < truth) & (truth < risk.conf_high)).all()
    old = first.query("centre == 'old'")
    assert risk.estimate.iloc[1] == pytest.approx((old.end <= 0.5).mean(), abs=0.01)

    with warnings.catch_warnings(action="error"):
        fit.predict(old[:3], landmark=0, times=[2])
    with pytest.warns(jc.DataWarning, match="outside the follow-up of the stratum 'new'"):
        fit.predict(first[:3], landmark=0, times=[2])
    with pytest.warns(jc.DataWarning, match="outside the follow-up of the stratum 'new'"):
        fit.population_risk(first, times=[2])
    if not options:
        with pytest.warns(jc.DataWarning, match="past the last follow-up.* 'new'") as caught:
            fit.predict(first[:3], landmark=0, times=[visits.end.max() + 1])
        assert len(caught) == 1
