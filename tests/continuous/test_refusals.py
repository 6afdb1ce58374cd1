"""What a model in continuous time, or with a design of its own, refuses and warns of."""

import numpy as np
import pytest

import jc_jax as jc
from jc_jax.data.prepare.pipeline import prepare
from jc_jax.methods import as_method

COLUMNS = {
    "id": "id",
    "time": "day / 365.25",
    "event_time": "futime / 365.25",
    "event": "status == 2",
}
AGE = {"time": "age + day / 365.25", "event_time": "age + futime / 365.25"}
CHANGING = jc.Marker("bili", association=jc.Association(over_time=jc.Spline([4])))


def model(markers="bili", **options):
    return jc.JointModel(markers, **COLUMNS | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link": "probit"}, "link belongs to a grid"),
        ({"censored_inside": "dropped"}, "censored_inside belongs to a grid"),
        ({"baseline": "interval"}, "With no grid, baseline must be"),
        ({"markers": jc.Marker("x", association=jc.Association(by_interval=True))}, "over_time"),
        ({"grid": 4, "baseline": "weibull"}, "needs continuous time"),
        ({"grid": 4, "event_after": "seen"}, "event_after needs continuous time"),
        ({"grid": 4, "markers": CHANGING}, "use by_interval"),
        ({"truncation": "conditional"}, "Give entry too"),
    ],
)
def test_an_option_of_the_other_time_scale_is_refused(options, message):
    with pytest.raises(jc.DataError, match=message):
        model(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"entry": "futime"}, "No event comes after the entry 'futime'"),
        ({"entry": "chol"}, "entry 'chol'.*constant"),
        (
            {"event_after": "futime / 365.25 + (id == 3)"},
            r"ends before it starts for 1 subject \(3\)",
        ),
        ({"weights": "id - 2"}, r"negative for 1 subject \(1\)"),
        ({"cluster": "stage"}, "cannot be in two clusters"),
        ({"cluster": "trt"}, "2 clusters, too few"),
        ({"strata": "id == 2"}, "no event in the stratum"),
        (
            {"strata": "trt", "baseline": jc.Piecewise([13])},
            r"no event in \(13, 14.3053\] of stratum",
        ),
        ({"baseline": jc.Piecewise([365])}, "strictly inside follow-up"),
        ({"baseline": jc.Spline([14])}, "strictly inside the times of the events"),
        ({"entry": "id * 0 - 1", "baseline": "weibull"}, "times from zero on"),
        ({"time_varying": "chol"}, "no value at or before the start of follow-up"),
    ],
)
def test_check_names_what_cannot_be_fitted(options, message):
    with pytest.raises(jc.DataError, match=message):
        model(**options).check(jc.datasets.pbc())


def test_subjects_who_never_enter_or_have_no_weight_are_left_out_and_counted():
    found = model(entry="floor(id / 80)", weights="id > 2").check(jc.datasets.pbc())
    counts = {each.reason: each.count for each in found.usage.left_out if each.what == "subjects"}
    assert counts == {"follow-up that ends at or before entry": 25, "a weight of zero": 2}
    assert found.usage.subjects == 312 - 27
    assert found.warnings[0].startswith("Left out 25 subjects")


@pytest.mark.parametrize(
    ("options", "method", "message"),
    [
        ({}, "calibration", "Calibration needs a grid"),
        ({"grid": 4, "strata": "trt"}, "naive", "cannot take strata. Use method='exact'"),
        ({"weights": "age"}, "bayes", "sandwich"),
        ({"entry": "trt", "time_varying": "edema"}, "exact", "truncation='conditional'"),
    ],
)
def test_a_method_says_what_to_use_instead(options, method, message):
    with pytest.raises(jc.DataError, match=message):
        model(**options).fit(jc.datasets.pbc(), method=method)


def test_the_default_method_is_calibration_wherever_that_can_be():
    options = [{"grid": 4}, {}, {"grid": 4, "link": "logit"}, {"grid": 4, "entry": "age"}]
    names = [as_method(None, model(**given)).name for given in options]
    assert names == ["calibration", "exact", "exact", "exact"]


@pytest.mark.parametrize("grid", [None, [0, 79, 85]])
def test_age_as_time_without_entry_is_warned_of_even_inside_a_long_first_interval(grid):
    warnings = model(grid=grid, **AGE).check(jc.datasets.pbc()).warnings
    assert any("entry='age_at_entry'" in warning for warning in warnings)
    assert not model(entry="age", **AGE).check(jc.datasets.pbc()).warnings


def test_a_grid_warns_of_the_slope_effect_that_it_invents():
    marker, columns = (
        jc.Marker("x1", association=["value", "slope"]),
        ["id", "time", "event_time", "event"],
    )
    on_grid = jc.JointModel(marker, grid=range(5), **{name: name for name in columns})
    (warning,) = on_grid.check(jc.simulate(markers=1)).warnings
    assert "fit in continuous time" in warning
    assert not on_grid.check(jc.simulate(markers=1, event_at="end")).warnings


def test_a_model_in_continuous_time_goes_through_a_file():
    described = model(CHANGING, baseline=jc.Piecewise([2, 4]), entry="age", strata="sex")
    plain = described.to_dict()
    assert plain["baseline"] == {"kind": "piecewise", "knots": [2, 4]}
    assert "weights" not in plain
    assert jc.JointModel.from_dict(plain) == described


@pytest.mark.parametrize("events", [3, 20, 40, 140])
def test_the_default_spline_has_fewer_knots_where_events_are_few(events):
    pbc = jc.datasets.pbc()
    kept = pbc.query("status == 2").id.unique()[:events]
    coding = prepare(model(), pbc.assign(status=np.where(pbc.id.isin(kept), 2, 0))).coding
    assert len(coding.knots) - 2 == {3: 0, 20: 0, 40: 1, 140: 3}[events]


@pytest.mark.slow
def test_marginal_truncation_that_runs_off_points_to_the_conditional_kind():
    by_age, pbc = model("log(bili)", entry="age", **AGE), jc.datasets.pbc()
    with pytest.warns(jc.ConvergenceWarning) as caught:
        fit = by_age.fit(pbc)
    assert any("truncation='conditional'" in str(warning.message) for warning in caught)
    assert not fit.diagnostics.converged
    with pytest.raises(jc.DataError, match="truncation='conditional'"):
        by_age.fit(pbc, method="bayes")
