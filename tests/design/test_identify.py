import numpy as np
import pytest

import jc_jax as jc
from jc_jax.data.prepare.pipeline import read_study
from jc_jax.data.tables.records import Records
from jc_jax.design import Design
from jc_jax.design.hazard.timeline import observe
from jc_jax.design.identifiability.rank import check_identifiable, undetermined
from jc_jax.design.scaling import Scaling
from tests.methods.studies import GRID, simulated_model

LAG = jc.Association(lag=1)
BY_INTERVAL = jc.Association(by_interval=True)
CURVE = {"trend": "quadratic", "random": "all"}
COVARIATES = {"z": "binary", "arm": ["a", "b", "c"]}


@pytest.fixture(scope="module")
def visits():
    return jc.simulate(100, 2, grid=GRID, covariates=COVARIATES)


def build(visits, marker, **options):
    model = simulated_model([jc.Marker("x1", **marker), "x2"], **options)
    study = read_study(model, Records(visits, None, "id"))
    return Design.build(model, study.coding, Scaling.of(study.histories)), study


def refusal(visits, marker, **options):
    try:
        design, study = build(visits, marker, **options)
        check_identifiable(design, study, observe(design, study))
    except jc.DataError as error:
        return str(error)
    return None


@pytest.mark.parametrize(
    ("refused", "mended", "message"),
    [
        (
            {"association": "slope", "random": "intercept"},
            {"trend_covariates": "z"},
            "the slope of 'x1' and the baseline cannot be told apart",
        ),
        (
            {"association": "random_slope", "random": "intercept"},
            {"random": "slope"},
            "the random slope of 'x1' is zero for everyone",
        ),
        ({"association": ["value", "slope", LAG]}, CURVE, "the value, lag 1 of 'x1'"),
        ({"association": ["value", "average", "random_intercept"]}, CURVE, "the average of 'x1'"),
        ({"association": ["slope", "random_slope"]}, CURVE, "the random slope of 'x1'"),
        (
            {"association": ["value", LAG], "random": "intercept"},
            {"random": "slope"},
            "the baseline cannot be told apart",
        ),
        (
            {"association": ["value", BY_INTERVAL]},
            {"association": ["slope", BY_INTERVAL]},
            "the value of 'x1'",
        ),
    ],
)
def test_the_rank_of_the_design_decides_what_is_refused(visits, refused, mended, message):
    text = refusal(visits, refused)
    assert message in text
    assert "x2" not in text
    assert refusal(visits, refused | mended) is None


def test_a_slope_that_only_a_covariate_moves_cannot_be_told_from_that_covariate(visits):
    marker = {"association": "slope", "random": "intercept", "trend_covariates": "z"}
    assert "the covariate 'z'" in refusal(visits, marker, covariates="z")


def test_a_common_slope_of_a_curve_needs_a_shared_baseline(visits):
    marker = {"association": "slope", "random": "intercept", "trend": "quadratic"}
    assert "the baseline" in refusal(visits, marker)
    assert refusal(visits, marker, baseline="constant") is None


def test_a_fit_checks_the_rank_before_it_starts(visits):
    model = simulated_model(jc.Marker("x1", association="slope", random="intercept"))
    for method in ("calibration", "naive", "exact"):
        with pytest.raises(jc.DataError, match="not identifiable"):
            model.fit(visits, method=method)


def test_a_curve_needs_as_many_times_as_terms(visits):
    twice = visits.assign(x1=visits.x1.where(visits.time.isin([0, 1])))
    assert refusal(twice, {}) is None
    assert "'x1' is not identifiable: its values, at 2 distinct times" in refusal(twice, CURVE)


def test_a_rare_level_among_very_many_subjects_is_not_overlooked():
    visits = jc.simulate(45_000, 2, grid=[0, 1])
    marker = {"association": ["value", jc.Association(interaction="z")]}
    survivors = visits.id[visits.event == 0].unique()
    # One of the level's two subjects leaves before the end of the only interval.
    visits["z"] = visits.id.isin(survivors[:2]) * 1
    visits.loc[visits.id == survivors[0], "event_time"] = 0.5
    assert refusal(visits, marker, grid=[0, 1], covariates="z") is None


@pytest.mark.parametrize(
    ("absent", "expected"),
    [
        ("arm == 'none'", []),
        ("arm == 'b'", ["marker_covariate x1: arm[b]"]),
        ("arm == 'a'", ["intercept x1", *(f"marker_covariate x1: arm[{x}]" for x in "bc")]),
        ("z == 1 and event_time > 0.5", ["trend_covariate x1: z × slope"]),
    ],
)
def test_a_resample_leaves_undetermined_just_the_effects_that_it_lacks(visits, absent, expected):
    design, study = build(visits, {"covariates": "arm", "trend_covariates": "z"})
    counts = 2 * ~np.isin(study.histories.ids, visits.query(absent).id)
    (found,) = undetermined(design, study.histories, [counts])
    labels = [design.paths.fixed_labels[j] for j in np.flatnonzero(found)]
    assert [f"{label.parameter} {label.term}" for label in labels] == expected
