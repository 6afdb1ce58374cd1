"""Penalised associations: the maximum that is claimed, and what is said of it."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jc_jax as jc
from jc_jax.batch import cross_validation
from jc_jax.checks.reliability import reliabilities
from jc_jax.design.hazard.timeline import observe
from jc_jax.design.markers.summaries import Summaries
from jc_jax.design.parameters import MixedParameters
from jc_jax.likelihood.coordinates import locate
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.runtime.resources import Resources
from tests.many.studies import GRID, draw, fitted, model, quietly

LASSO = jc.Penalty(resamples=20)


def scores(fit):
    """Of the plain likelihood: for each association per SD, and the largest of the rest."""
    design, study = fit._record.design, fit._study
    likelihood = Likelihood(design, study, observe(design, study), Resources())
    position = locate(design, design.to_standard(fit._record.estimate.parameters))
    gradient = likelihood.at(position, likelihood.plain_quadrature(3)).gradient
    path = fit._record.estimate.path
    size = len(path.sd)
    return gradient[:size] / design.hazard.to_user.diagonal / path.sd, np.abs(gradient[size:]).max()


@pytest.mark.parametrize(
    ("factors", "mixture"),
    [(1, 0.0), (1, 0.5), (1, 1.0), pytest.param(None, 0.5, marks=pytest.mark.slow)],
)
def test_the_estimate_meets_the_conditions_of_a_penalised_maximum(factors, mixture):
    fit = fitted(factors, jc.Penalty(mixture, 40, resamples=0))
    beta = fit.selection().sort_values("term").per_sd.to_numpy()
    score, rest = scores(fit)
    left = score - 40 * (1 - mixture) * beta
    np.testing.assert_allclose(left[beta != 0], 40 * mixture * np.sign(beta[beta != 0]), atol=0.05)
    assert (np.abs(left[beta == 0]) <= 40 * mixture).all()
    assert (beta == 0).any() == (mixture > 0)
    assert rest < 0.05


def test_the_scale_is_the_sd_of_the_true_path_over_the_time_at_risk():
    fit = fitted(1, jc.Penalty(1.0, 1e6, resamples=0))
    line, weight = np.vander(GRID[:-1], 2, increasing=True), fit._study.exposure.sum(axis=1)
    each = [np.vecdot(line @ fit.covariance(f"x{p + 1}").to_numpy(), line) for p in range(4)]
    expected = np.sqrt(np.average(each, axis=1, weights=weight))
    np.testing.assert_allclose(fit._record.estimate.path.sd, expected, rtol=0.02)
    assert not fit.selection().selected.any()


def test_a_penalty_of_zero_is_the_plain_fit_and_a_slight_one_is_near_it():
    plain = fitted().tidy()
    pd.testing.assert_frame_equal(fitted(1, jc.Penalty(1.0, 0)).tidy(), plain)
    slight = fitted(1, jc.Penalty(0.5, 1e-3, resamples=0)).tidy()
    np.testing.assert_allclose((slight.estimate - plain.estimate) / plain.std_error, 0, atol=0.01)


@pytest.mark.slow
def test_no_result_depends_on_a_markers_unit_or_on_the_workers():
    fit, visits = fitted(1, LASSO), draw()
    visits["x1"] = 1000 * visits.x1 + 5
    other = quietly(model(factors=1), visits, method=jc.Exact(penalty=LASSO), workers=1)
    assert other.strength == pytest.approx(fit.strength, rel=1e-3)
    np.testing.assert_allclose(other.selection().per_sd, fit.selection().per_sd, atol=1e-3)


def test_the_lasso_finds_the_real_markers_in_every_resample():
    fit = fitted(1, LASSO)
    table, path = fit.selection().set_index("term"), fit.penalty_path()
    assert set(table.index[:2]) == {"x1", "x2"}
    assert (table.frequency[["x1", "x2"]] == 1).all()
    assert (table.frequency[["x3", "x4"]] < 1).all()
    assert (
        path.groupby("strength")
        .per_sd.agg(lambda sizes: sizes.abs().sum())
        .round(2)
        .is_monotonic_decreasing
    )
    np.testing.assert_array_equal(path.query("chosen").estimate, fit.tidy().estimate[:4])
    within = path.query("deviance <= deviance_error")
    assert fit.strength == within.strength.max()


def test_markers_with_no_effect_are_said_to_predict_nothing():
    fit = quietly(model(factors=1), draw(real=[0.0]), method=jc.Exact(penalty=LASSO))
    assert "no better than none" in " ".join(str(fit).split())


def test_no_wald_interval_test_or_criterion_is_given():
    fit = fitted(1, LASSO)
    table, text = fit.tidy(), " ".join(str(fit).split())
    assert "p_value" not in table
    assert table[["std_error", "conf_low", "conf_high"]].isna().all(axis=None)
    assert (table.note[:4] == "penalised").all()
    assert fit.aic is None
    assert "Wald" not in text
    assert "no standard errors, intervals or p-values" in text
    with pytest.raises(jc.DataError, match="cross_validate"):
        jc.likelihood_ratio_test(fit, fitted())


def test_a_bootstrap_gives_ranges_that_are_not_called_intervals():
    method = jc.Exact(penalty=jc.Penalty(0.0, 40))
    fit = quietly(model(factors=1), draw(), method=method, bootstrap=8)
    table, text = fit.tidy(), " ".join(str(fit).split())
    assert (table.conf_low[:4] < table.conf_high[:4]).all()
    assert "p_value" not in table
    assert "95% range" in text
    assert "95% interval" not in text
    assert "no confidence interval" in table.note[0]
    assert "no confidence interval" in fit.plot().get_xlabel()
    plt.close("all")


def test_a_saved_fit_keeps_its_path(tmp_path):
    fit = fitted(1, LASSO)
    fit.save(tmp_path / "fit.jcfit")
    loaded = jc.load(tmp_path / "fit.jcfit")
    assert loaded.method == fit.method
    assert str(loaded) == str(fit)
    pd.testing.assert_frame_equal(loaded.penalty_path(), fit.penalty_path())
    drawn = jc.plots.penalty_path(loaded).get_lines()[0].get_ydata()
    first = fit.selection().term[0]
    np.testing.assert_array_equal(drawn, fit.penalty_path().query(f"term == '{first}'").per_sd)
    plt.close("all")


@pytest.mark.slow
def test_cross_validation_chooses_the_strength_inside_each_fold(monkeypatch):
    found, real = [], cross_validation.fit_quietly

    def spy(*arguments, **options):
        found.append(fit := real(*arguments, **options))
        return fit

    monkeypatch.setattr(cross_validation, "fit_quietly", spy)
    method = jc.Exact(penalty="lasso")
    accuracy = jc.cross_validate(
        model(factors=1), draw(), landmark=1, horizon=4, method=method, folds=2, bootstrap=0
    )
    assert [fit.usage.subjects for fit in found] == [150, 150]
    assert found[0].strength != found[1].strength
    assert accuracy.scores.query("metric == 'auc'").estimate.item() > 0.65


@pytest.mark.slow
def test_a_gross_value_that_hides_a_marker_is_named():
    visits = draw()
    visits.loc[40, "x1"] = 9999
    fit = quietly(model(factors=1), visits, method=jc.Exact(penalty=LASSO))
    (warning,) = [text for text in fit.data_warnings if "from the subject's path" in text]
    assert "row 40" in warning
    assert "association of 'x1' goes from" in warning


@pytest.mark.slow
def test_causes_and_entry_select_for_each_cause():
    causes = {"first": "event == 1", "second": "event == 2"}
    truth = {"first": [0.8, 0, 0, 0, 0, 0], "second": [0, 0, -0.8, 0, 0, 0]}
    drawn = {"grid": None, "causes": list(causes), "entry": 1.0, "baseline": -2.5}
    visits = draw(6, 1000, association=truth, **drawn)
    whole = model(6, grid=None, event=causes, entry="entry", baseline="constant", factors=1)
    method = jc.Exact(penalty=jc.Penalty(folds=2, resamples=20))
    table = quietly(whole, visits, method=method).selection()
    assert set(zip(table.cause[:2], table.term[:2], strict=True)) == {
        ("first", "x1"),
        ("second", "x3"),
    }


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jc.Exact(penalty="elastic"), "'ridge', 'lasso' or a Penalty"),
        (lambda: jc.Penalty(mixture=2), "mixture must be from 0"),
        (lambda: jc.Penalty(strength=-1), "strength must be from 0"),
        (lambda: jc.Penalty(strength=float("nan")), "strength must be from 0"),
        (lambda: fitted().selection(), "has no penalty"),
        (lambda: jc.plots.penalty_choice(fitted(1, jc.Penalty(1.0, 40, resamples=0))), "was fixed"),
    ],
)
def test_bad_options_are_refused(make, words):
    with pytest.raises(jc.DataError, match=words):
        make()


def test_a_method_with_no_penalty_is_stored_as_the_release_stores_it():
    assert jc.Exact().to_dict() == {"tolerance": None, "max_nodes": 2**15}


def test_reliability_is_the_usual_one_for_a_random_intercept():
    markers = MixedParameters(
        np.zeros((2, 1)), np.array([[1.0, 0.3], [0.3, 0.5]]), np.array([2.0, 1.0])
    )
    count = np.array([[4.0, 4.0], [1.0, 0.0]])
    data = Summaries(np.sqrt(count)[:, None, None], np.zeros((2, 1, 2)), 0 * count, count)
    np.testing.assert_allclose(reliabilities(markers, data), [1 / (1 + 2 / 4), 0.5 / (0.5 + 1) / 2])


def test_a_large_association_of_a_hardly_measured_marker_is_flagged():
    assert not any("poorly measured" in note for note in fitted(1, LASSO).tidy().note)
    visits = draw(missing=[0, 0.97, 0, 0])
    fit = quietly(model(factors=1), visits, method=jc.Exact(penalty=jc.Penalty(0.0, 5)))
    assert ["poorly measured" in note for note in fit.tidy().note[:4]] == [
        False,
        True,
        False,
        False,
    ]
    assert any("true path of 'x2'" in text for text in fit.convergence_warnings)
