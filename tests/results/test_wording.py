"""Labels, reference levels, units, the matrix of correlations and the methods paragraph."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import jc_jax as jc
from jc_jax.report.statement import state_model
from jc_jax.results.estimates.units import standard_deviations
from tests.results.made_up import made_up, pbc_model


def words(thing):
    return " ".join(str(thing).split())


def test_a_label_is_printed_and_saved_while_the_term_stays_the_expression(tmp_path):
    marker = jc.Marker("bili", label="Bilirubin", association=["value", "slope"], covariates="age")
    fit = made_up(pbc_model([marker, "bili * albumin"]))
    plain = made_up(pbc_model([replace(marker, label=None), "bili * albumin"]))
    assert fit.tidy().equals(plain.tidy())
    fit.save(tmp_path / "fit")
    text = words(jc.load(tmp_path / "fit").full())
    for name in ("Bilirubin: slope", "Bilirubin: age", "(1) Bilirubin: intercept"):
        assert name in text
    assert "bili" not in text.replace("bili * albumin", "")


def test_a_marker_from_before_labels_has_none_and_writes_none():
    marker = jc.Marker("bili")
    del vars(marker)["label"]
    assert pickle.loads(pickle.dumps(marker)) == jc.Marker("bili")
    assert "label" not in pbc_model([marker]).to_dict()["markers"][0]


@pytest.mark.parametrize("label", ["", " ", 3, "x" * 201, "albumin"])
def test_a_label_must_be_text_that_tells_its_marker_from_the_others(label):
    with pytest.raises(jc.DataError, match="label"):
        pbc_model([jc.Marker("bili", label=label), "albumin"])


def test_every_row_of_a_factor_has_its_reference_level():
    marker = jc.Marker(
        "bili",
        covariates=["sex", "age"],
        trend_covariates="sex",
        association=["value", jc.Association(interaction="sex")],
    )
    fit = made_up(pbc_model([marker], covariates=["age", "sex"], time_varying="factor(edema)"))
    table = fit.tidy()
    expected = np.select([table.term.str.contains(x) for x in ("sex", "edema")], ["f", "0"], "")
    assert table.reference.tolist() == expected.tolist()
    assert "sex[m] vs f" in str(fit)
    assert "Reference levels: sex = f; factor(edema) = 0." in str(fit.full())


def test_correlations_are_a_lower_triangle_that_keeps_their_notes():
    first = made_up().tidy().parameter.tolist().index("correlation")
    fit = made_up(flags={first + 4: "boundary"})
    r = fit.tidy().set_index("term").estimate
    others = "log(bili): intercept", "log(bili): slope", "albumin: intercept"
    a, b, c = (r[f"{other} ~ albumin: slope"] for other in others)
    assert f"(4) albumin: slope {a:.2f} {b:.2f}† {c:.2f} † boundary." in words(fit.full())
    assert " ~ " not in str(fit.full())


def test_the_sd_of_each_form_is_that_of_paths_drawn_from_the_fit():
    shared = jc.Association(shared="both")
    forms = ["slope", "average", "random_intercept", jc.Association("slope", interaction="age")]
    first = jc.Marker("bili", trend="quadratic", random="all", association=[*forms, shared])
    fit = made_up(pbc_model([first, jc.Marker("albumin", association=shared)]))
    covariance, t = fit._record.estimate.parameters.covariance, np.array([[0.0], [1.0], [2.0]])
    a, b, c, d, _ = np.random.default_rng(0).multivariate_normal([0] * 5, covariance, 10**5).T
    age = jc.datasets.pbc().groupby("id").age.first().std(ddof=0)
    slope, mean = b + 2 * c * t, (a + d) / 2
    drawn = [slope, a, a, slope * age, mean]
    np.testing.assert_allclose(standard_deviations(fit._record), [x.std() for x in drawn], 0.01)


def test_the_sd_of_a_log_mean_is_that_at_the_start_of_follow_up():
    model = pbc_model([jc.Marker("platelet", family="poisson")], grid=None)
    record = made_up(model, method=jc.Exact(), replicates=0)._record
    expected = np.sqrt(record.estimate.parameters.covariance[0, 0])
    np.testing.assert_allclose(standard_deviations(record), expected, 1e-4)


def test_a_slope_has_its_unit_in_words_and_the_same_ratio_per_sd_in_any_unit_of_time():
    marker, ratios = jc.Marker("log(bili)", association=["value", "slope"]), []
    for days in (365.25, 1):
        times = {"time": f"day / {days}", "event_time": f"futime / {days}"}
        grid = np.array([0, 0.5, 1, 2, 3, 4]) * 365.25 / days
        model = pbc_model([marker], **times, grid=grid, link="cloglog")
        fit = model.fit(jc.datasets.pbc(), method="exact")
        ratios.append(fit.plot(per_sd=True, ratio=True).lines[-1].get_xdata()[1])
        assert f"(marker units per unit of 'day / {days}') log(bili): slope" in words(fit)
        assert f") {ratios[-1]:.2f} " in words(fit).split("per SD")[1]
    assert ratios == pytest.approx([1.80, 1.80], abs=0.01)
    assert "inf" not in str(fit)
    assert [text.get_text() for text in fit.plot(ratio=True).texts] == ["off the scale"]


def test_the_methods_paragraph_states_every_part_of_the_model():
    markers = [
        jc.Marker(
            "log(bili)",
            label="bilirubin",
            trend=jc.NaturalSpline([1, 2]),
            covariates="sex",
            trend_covariates="age",
            association=["value", jc.Association("slope", lag=0.5, by_interval=True)],
        ),
        jc.Marker("albumin", random="intercept"),
        jc.Marker("protime", random="intercept"),
    ]
    options = {"covariates": "age", "time_varying": "edema", "baseline": [0, 0, 1]}
    text = state_model(made_up(pbc_model(markers, link="cloglog", **options))._record)
    for expected in (
        "bilirubin [log(bili)]",
        "natural cubic spline in time (knots at 1 and 2; boundary knots at 0 and 4)",
        "4), with a random intercept and slope",
        "level depended on sex (reference level f); its trend depended on age",
        "each of albumin and protime was linear in time, with a random intercept.",
        "its true value and its slope at a lag of 0.5 (with a coefficient per interval)",
        "adjusted for age",
        "time-varying covariates were edema",
        "complementary log-log link",
        "(0, 2]; (2, 4]",
        "counted for the share of it",
    ):
        assert expected in text


def test_the_methods_paragraph_claims_nothing_that_the_method_did_not_fit():
    carried = state_model(made_up(method=jc.Observed())._record)
    assert "last measured value" in carried
    assert "random" not in carried
    dropped = state_model(made_up(pbc_model(censored_inside="dropped"))._record)
    assert "did not count as at risk" in dropped
    cox = state_model(made_up(method=jc.Calibration(second_stage="cox"))._record)
    assert "unspecified baseline" in cox
    assert "probit" not in cox
