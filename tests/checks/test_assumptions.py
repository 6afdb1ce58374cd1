"""Each fault of the markers' model is found, and is mended by the option that its warning names."""

import re
from dataclasses import replace

import numpy as np
import pytest

import jc_jax as jc
from jc_jax.checks.assumptions import ASSUMPTIONS
from jc_jax.checks.hazard_form import remedies
from jc_jax.fitting import fit_quietly
from tests.families.dense import model_of

DRAWN = {"link": "cloglog", "baseline": -2.8, "intercept": 0, "covariance": [1, 0.04]}
DRAWN |= {"association": 1, "residual_sd": 0.5}


def fitted(markers, visits, **options):
    model = model_of(markers, grid=range(5), link="cloglog", **options)
    return fit_quietly(model, visits, method="exact")


def failed(fit):
    """The one assumption that fails, and its option as keyword arguments."""
    (row,) = fit.diagnostics.assumptions.query("verdict == 'fails'").itertuples()
    assert (row.option if "=" in row.option else "Leave them empty") in fit.convergence_warnings[-1]
    return row.assumption, dict(re.findall(r"^(\w+)='(.*)'$", row.option))


def row(fit, parameter):
    return next(fit.tidy().query("parameter == @parameter").itertuples())


def assert_mended(fit, parameter, truth):
    assert not fit.convergence_warnings
    assert row(fit, parameter).conf_low < truth < row(fit, parameter).conf_high


def test_clean_data_pass_every_check_and_the_report_shows_them_all():
    options = {"covariates": {"z": "binary"}, "hazard_covariate": {"z": 0.5}}
    visits = jc.simulate(500, 2, **DRAWN | {"covariance": 0.25} | options)
    fit = fitted(["x1", "x2"], visits.round({"x1": 1}), covariates="z")
    table = fit.diagnostics.assumptions
    assert tuple(table.assumption.unique()) == (*ASSUMPTIONS, *remedies.ASSUMPTIONS)
    assert set(table.verdict) == {"holds"}
    assert all(name.capitalize() in str(fit.diagnostics) for name in ASSUMPTIONS)


@pytest.mark.slow
@pytest.mark.parametrize(("sign", "side"), [(1, "below"), (-1, "above")])
def test_a_floor_or_a_ceiling(sign, side):
    visits = jc.simulate(3000, "x", **DRAWN)
    visits["x"] = sign * visits.x.clip(-0.1)
    plain = fitted("x", visits)
    assert failed(plain) == (
        "no floor or ceiling",
        {side: f"x {'<=' if sign > 0 else '>='} {-0.1 * sign}"},
    )
    assert sign * row(plain, "association").estimate > 1.15
    assert_mended(fitted(jc.Marker("x", **failed(plain)[1]), visits), "association", sign)


def test_a_floor_under_a_logarithm_gets_a_rule_that_picks_exactly_its_rows():
    visits = jc.simulate(400, "x", **DRAWN).assign(crp=lambda rows: np.exp(rows.x).clip(0.7))
    marker = jc.Marker("log(crp)", **failed(fitted("log(crp)", visits))[1])
    assert model_of(marker).check(visits).usage.beyond_limits == (((visits.crp == 0.7).sum(), 0),)


def test_grades_that_are_fitted_as_normal():
    visits = jc.simulate(400, jc.Marker("x", family="ordinal"), **DRAWN | {"covariance": [3, 0.1]})
    assert set(fitted("x", visits).diagnostics.assumptions.query("verdict == 'fails'").option) == {
        "family='ordinal'"
    }


def test_correlated_errors():
    drawn = DRAWN | {"association": [1, 0], "covariance": [1, 0.04] * 2}
    visits = jc.simulate(500, ["x", "y"], **drawn, error_correlation=0.7)
    plain = fitted(["x", "y"], visits)
    assert failed(plain) == ("independent errors", {"errors": "correlated"})
    mended = fitted(["x", "y"], visits, **failed(plain)[1])
    assert_mended(mended, "error_correlation", 0.7)
    false, true = (
        fit.tidy().set_index("term").loc["x: slope ~ y: slope"] for fit in (plain, mended)
    )
    assert false.p_value < 0.001
    assert true.p_value > 0.05


@pytest.mark.parametrize("kind", ["covariates", "trend_covariates"])
def test_a_hazard_covariate_that_shifts_a_marker(kind):
    marker, drawn = jc.Marker("x", **{kind: "arm"}), DRAWN | {"residual_sd": 1.5}
    drawn |= {"marker_covariate": 1.0} if kind == "covariates" else {"trend_covariate": 0.5}
    visits = jc.simulate(4000, marker, covariates={"arm": "binary"}, **drawn)
    plain = fitted("x", visits, covariates="arm")
    assert any(f"Marker('x', {kind}='arm')" in warning for warning in plain.convergence_warnings)
    assert_mended(mended := fitted(marker, visits, covariates="arm"), "hazard_covariate", 0)
    false, true = row(plain, "hazard_covariate"), row(mended, "hazard_covariate")
    assert false.estimate > true.estimate + true.std_error


def test_age_shifts_albumin_in_pbc():
    model = jc.JointModel(
        ["log2(bili)", "10 * albumin"],
        id="id",
        time="day / 365.25",
        event_time="futime / 365.25",
        event="status > 0",
        grid=[0, 0.5, 1, 2, 3, 4],
        covariates=["age / 10", "sex"],
        link="cloglog",
    )
    plain = fit_quietly(model, jc.datasets.pbc(), method="exact")
    assert failed(plain) == ("no shift by a hazard covariate", {"covariates": "age / 10"})
    markers = [replace(marker, covariates=model.covariates) for marker in model.markers]
    mended = fit_quietly(replace(model, markers=markers), jc.datasets.pbc(), method="exact")
    assert not mended.convergence_warnings
    assert mended.tidy().set_index("term").hazard_ratio["sex[m]"] == pytest.approx(2.13, abs=0.01)
    # The warning's forecast of the move is near the real one.
    before, after = row(plain, "hazard_covariate"), row(mended, "hazard_covariate")
    forecast = float(re.findall(r"about (\S+) standard", plain.convergence_warnings[0])[0])
    assert forecast == pytest.approx((before.estimate - after.estimate) / before.std_error, abs=0.1)


def test_values_carried_forward():
    visits = jc.simulate(500, "x", **DRAWN)
    copied = (np.random.default_rng(0).random(len(visits)) < 0.4) & (visits.time > 0)
    visits["x"] = visits.x.mask(copied).ffill()
    assert failed(fitted("x", visits))[0] == "no values carried forward"
    emptied = visits.assign(x=visits.x.mask(visits.groupby("id").x.diff() == 0))
    assert_mended(fitted("x", emptied), "association", 1)


@pytest.mark.parametrize("step", [0.1, 0.5, 0.8])
def test_rounding_is_not_taken_for_values_carried_forward(step):
    visits = jc.simulate(500, "x", **DRAWN | {"residual_sd": 0.3})
    table = fitted("x", visits.assign(x=(visits.x / step).round())).diagnostics.assumptions
    assert table.set_index("assumption").verdict["no values carried forward"] == "holds"


def test_heavy_tails():
    visits = jc.simulate(500, jc.Marker("x", family="student"), **DRAWN, residual_df=2)
    assert failed(fitted("x", visits)) == ("no heavy tails", {"family": "student"})


def test_curvature():
    visits = jc.simulate(500, jc.Marker("x", trend="quadratic"), **DRAWN, curve=0.25, slope=-1)
    assert failed(fitted("x", visits)) == ("no curvature left", {"trend": "quadratic"})
    assert_mended(fitted(jc.Marker("x", trend="quadratic"), visits), "association", 1)


@pytest.mark.slow
def test_counts_that_are_overdispersed():
    marker = jc.Marker("x", family="negative_binomial")
    visits = jc.simulate(400, marker, **DRAWN | {"intercept": 2, "baseline": -4.8}, size=3)
    plain = fitted(replace(marker, family="poisson"), visits)
    assert failed(plain) == ("no heavy tails", {"family": "negative_binomial"})
    assert_mended(fitted(marker, visits), "size", 3)


@pytest.mark.slow
def test_a_sign_that_never_goes_away():
    marker = jc.Marker("x", family="binary", random="intercept")
    visits = jc.simulate(300, marker, **DRAWN | {"covariance": 2, "association": 0.5})
    verdicts = [
        fitted(marker, table).diagnostics.assumptions.set_index("assumption").verdict
        for table in (visits, visits.assign(x=visits.groupby("id").x.cummax()))
    ]
    assert [own["no values carried forward"] for own in verdicts] == ["holds", "fails"]


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["carried", "rounded"])
def test_students_t_is_refused_where_ties_leave_it_no_maximum(fault):
    marker = jc.Marker("x", family="student")
    visits = jc.simulate(500, marker, **DRAWN | {"residual_sd": 0.15})
    copied = (np.random.default_rng(0).random(len(visits)) < 0.8) & (visits.time > 0)
    tied = visits.x.mask(copied).ffill() if fault == "carried" else visits.x.round()
    with pytest.raises(jc.DataError, match="'x' are tied within subjects"):
        fitted(marker, visits.assign(x=tied))


def test_one_fault_in_two_markers_gives_one_warning_with_both_options():
    drawn = DRAWN | {"association": 0.5, "covariance": [1, 0.04] * 2}
    visits = jc.simulate(500, ["x", "y"], **drawn)
    fit = fitted(["x", "y"], visits.assign(x=visits.x.clip(-0.5), y=visits.y.clip(upper=0.5)))
    (warning,) = (text for text in fit.convergence_warnings if "Marker(" in text)
    assert "below='x <= -0.5'" in warning
    assert "above='y >= 0.5'" in warning


def test_three_covariates_that_shift_a_slope_give_one_warning_with_the_associations_move():
    marker, drawn = jc.Marker("x", trend_covariates=list("abc")), DRAWN | {"residual_sd": 1.2}
    covariates = dict.fromkeys("abc", "normal")
    visits = jc.simulate(500, marker, covariates=covariates, trend_covariate=0.2, **drawn)
    plain, mended = (fitted(given, visits, covariates=list("abc")) for given in ("x", marker))
    (warning,) = plain.convergence_warnings
    assert "Marker('x', trend_covariates=['a', 'b', 'c'])" in warning
    before, after = map(float, re.findall(r"goes from (\S+) to about (\S+),", warning)[0])
    real, wrong = row(mended, "association"), row(plain, "association")
    assert before == pytest.approx(wrong.estimate, abs=0.005)
    assert abs(after - real.estimate) < abs(before - real.estimate) / 2


@pytest.mark.parametrize("covariate", ["first", "exp(first)", "first > 0"])
def test_a_markers_first_value_may_be_a_hazard_covariate(covariate):
    visits = jc.simulate(500, "x", **DRAWN)
    visits["first"] = visits.groupby("id").x.transform("first")
    assert_mended(fitted("x", visits, covariates=covariate), "association", 1)


def test_centres_that_differ_are_not_taken_for_a_shift_by_their_arm():
    visits, offset = jc.simulate(500, "x", **DRAWN), np.tile([1.0, 1.0, -1.0, -1.0], 5)
    offset[:2] = 2, -2
    visits = visits.assign(centre=visits.id % 20, arm=visits.id % 2)
    visits["x"] += offset[visits.centre]
    verdicts = [
        fitted("x", visits, covariates="arm", cluster=cluster)
        .diagnostics.assumptions.set_index("option")
        .verdict.get("covariates='arm'", "holds")
        for cluster in (None, "centre")
    ]
    assert verdicts[0] != "holds"
    assert verdicts[1] == "holds"


@pytest.mark.slow
def test_a_change_from_baseline_has_one_warning_whose_remedy_finds_the_truth():
    marker = jc.Marker("x", association=["value", "random_intercept"])
    drawn = DRAWN | {"association": [0.7, -0.7], "covariance": [1, 0.1], "residual_sd": 0.8}
    visits = jc.simulate(3000, marker, **drawn)
    change = fitted("x - first", visits.assign(first=visits.groupby("id").x.transform("first")))
    (warning,) = change.data_warnings + change.convergence_warnings
    assert "association=['value', 'random_intercept']" in warning
    assert row(change, "association").conf_high < 0.7
    assert_mended(fitted(marker, visits), "association", 0.7)


@pytest.mark.parametrize("other", ["exp(x / 5)", "exp(x)"])
def test_one_measurement_on_two_scales_has_one_warning(other):
    drawn = DRAWN | {"association": 0.5}
    fit = fitted(["x", other], jc.simulate(500, "x", **drawn))
    (warning,) = fit.data_warnings + fit.convergence_warnings
    assert "one measurement" in warning
