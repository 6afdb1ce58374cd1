"""Common factors, against the unstructured model and against equation 4 as it is written."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jc_jax as jc
from jc_jax.data.prepare.pipeline import prepare
from jc_jax.design import Design
from jc_jax.design.hazard.timeline import observe
from jc_jax.design.scaling import Scaling
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.methods.exact.search import preconditioner
from jc_jax.methods.exact.search.guess import first_guess
from jc_jax.methods.subsets import draw_counts
from jc_jax.runtime.resources import Resources
from tests.many import studies
from tests.many.studies import draw, fitted, model, quietly, written_out
from tests.methods.exact import brute_force


def test_the_likelihood_is_the_dense_integral_in_the_users_units():
    two = [
        jc.Marker("x1"),
        jc.Marker("x2", random="intercept"),
        jc.Marker("x3", random="intercept"),
    ]
    visits = draw(3, 80, missing=0.2)
    visits["x2"] = 100 * visits.x2 + 30
    fit = quietly(model(two, factors=1), visits)

    def predictor(paths, effects, visit, k):
        return [path(studies.GRID[k]) for path in paths]

    each = [
        brute_force.log_likelihood(fit, patient, [brute_force.line] * 3, predictor)
        for _, patient in visits.groupby("id")
    ]
    assert fit.log_likelihood == pytest.approx(sum(each), abs=2e-3)


def same_fit(whole, visits, factors, atol=2e-3):
    dense = quietly(whole, visits, method="exact")
    ours = quietly(replace(whole, factors=factors), visits)
    assert dense.diagnostics.converged
    assert ours.diagnostics.converged
    assert ours.log_likelihood == pytest.approx(dense.log_likelihood, abs=atol)
    a, b = ours.tidy(), dense.tidy()
    assert a.term.tolist() == b.term.tolist()
    np.testing.assert_allclose((a.estimate - b.estimate) / b.std_error, 0, atol=10 * atol)
    np.testing.assert_allclose(a.std_error, b.std_error, rtol=0.02)
    return ours, dense


def test_with_enough_factors_the_fit_is_the_unstructured_one():
    ours, dense = same_fit(model(2), draw(2), 3)
    assert ours.aic == pytest.approx(dense.aic, abs=0.01)


def _with_everything():
    markers = [
        jc.Marker("x1", covariates="arm", association=jc.Association(interaction="arm")),
        jc.Marker("x2", random="intercept", visit_covariates="dose"),
        jc.Marker("x3", trend="quadratic", trend_covariates="arm"),
    ]
    drawn = {"covariates": {"arm": "binary"}, "time_varying": {"dose": "switch"}, "jitter": 0.2}
    return model(markers, covariates="arm"), draw(3, 500, **drawn)


def _with_causes_and_entry():
    causes = {"first": "event == 1", "second": "event == 2"}
    drawn = {"grid": None, "causes": list(causes), "entry": 1.0, "baseline": -2.3}
    visits = draw(2, 600, covariates={"age": "normal"}, **drawn)
    options = {"grid": None, "baseline": "constant", "entry": "entry", "covariates": "age"}
    return model(2, event=causes, **options), visits


def _with_weights():
    visits = draw(2, 400, clusters=40).assign(w=lambda rows: 1 + rows.id % 3)
    return model(2, weights="w", cluster="cluster"), visits


def _with_a_limit_and_a_sign():
    markers = [
        jc.Marker("x1", random="intercept"),
        jc.Marker("x2", random="intercept", family="binary"),
    ]
    drawn = {"covariance": [[1, 0.5], [0.5, 2]], "association": [0.4, 0.2], "below": {"x1": 0.2}}
    return model(markers), jc.simulate(400, markers, **drawn)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "factors", "atol"),
    [
        (_with_everything, 4, 2e-3),
        (_with_causes_and_entry, 3, 5e-3),
        (_with_weights, 3, 2e-3),
        (_with_a_limit_and_a_sign, 1, 1e-2),
    ],
)
def test_that_holds_with_each_other_option(study, factors, atol):
    same_fit(*study(), factors, atol)


def test_the_gradient_is_that_of_differences():
    whole = model(factors=1)
    study = prepare(whole, draw(missing=0.3))
    design = Design.build(whole, study.coding, Scaling.of(study.histories))
    likelihood = Likelihood(design, study, observe(design, study), Resources())
    position, rng = first_guess(likelihood), np.random.default_rng(0)
    position = position._replace(x=position.x + rng.normal(0, 0.1, len(position.x)))
    nodes, step = likelihood.plain_quadrature(1), 1e-5 * np.eye(len(position.x))
    ahead, behind = (
        likelihood.at_each(points, position.layout, nodes, lambda end: end.log_likelihood)
        for points in (position.x + step, position.x - step)
    )
    found = likelihood.at(position, nodes).gradient
    np.testing.assert_allclose(found, (ahead - behind) / 2e-5, rtol=1e-5, atol=1e-4)


def test_all_that_follows_a_fit_equals_that_with_the_covariance_written_out():
    fit, visits = fitted(), draw().query("id <= 6")
    dense, visits = written_out(fit), visits.assign(x2=np.nan)
    for call, column in (
        (lambda either: either.predict(visits, landmark=1), "survival"),
        (lambda either: either.predict_paths(visits, landmark=1), "estimate"),
        (lambda either: either.random_effects(visits, landmark=1), "std_error"),
    ):
        np.testing.assert_allclose(call(fit)[column], call(dense)[column], atol=1e-6)
    np.testing.assert_allclose(fit.tidy().estimate, dense.tidy().estimate, atol=1e-12)


@pytest.mark.slow
def test_so_do_the_population_and_simulated_studies():
    fit = fitted()
    dense = written_out(fit)
    ours, theirs = (
        either.population_risk(draw().groupby("id").head(1)).estimate for either in (fit, dense)
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-3)
    first = pd.concat([fit.simulate(seed=seed).query("time == 0") for seed in range(20)])
    expected = fit.covariance().to_numpy()[::2, ::2]
    expected = expected + np.diag(fit.tidy().query("parameter == 'residual_sd'").estimate ** 2)
    np.testing.assert_allclose(first[["x1", "x2", "x3", "x4"]].cov(), expected, atol=0.06)


@pytest.mark.parametrize("options", [{}, pytest.param({"cluster": "id"}, marks=pytest.mark.slow)])
def test_standard_errors_without_the_whole_hessian_are_those_with_it(monkeypatch, options):
    whole = (quietly(model(factors=1, **options), draw()) if options else fitted()).tidy()
    monkeypatch.setattr(preconditioner, "MOST_MEASURED", 0)
    fit = quietly(model(factors=1, **options), draw())
    table, hazard = fit.tidy(), whole.parameter.isin(["association", "baseline"])
    np.testing.assert_allclose(table.std_error[hazard], whole.std_error[hazard], rtol=5e-3)
    assert table.std_error[~hazard].isna().all()
    assert fit.diagnostics.details["hessian_directions"] < 40
    assert "only the hazard's have standard errors" in " ".join(str(fit).split())
    drawn = fit._record.design.table.values(fit._record.draws).std(axis=0)
    np.testing.assert_allclose(drawn[:4], whole.std_error[:4], rtol=0.15)


def test_a_saved_fit_predicts_as_before(tmp_path):
    fit, patient = fitted(), draw().query("id == 1")
    fit.save(tmp_path / "fit.jcfit")
    loaded = jc.load(tmp_path / "fit.jcfit")
    pd.testing.assert_frame_equal(loaded.tidy(), fit.tidy())
    pd.testing.assert_frame_equal(
        loaded.predict(patient, landmark=0), fit.predict(patient, landmark=0)
    )
    assert "1 common factor." in str(loaded)


@pytest.mark.slow
@pytest.mark.parametrize("factors", [1, 3])
def test_the_bic_finds_the_number_of_factors(factors):
    fit = quietly(model(12, factors="auto"), draw(12, 800, factors=factors))
    assert fit.model.factors == factors
    assert len(fit.diagnostics.details["factors_tried"]) == factors + 2


@pytest.mark.slow
def test_a_bootstrap_resumes_and_each_replicate_is_the_fit_of_its_resample(tmp_path):
    first = quietly(model(factors=1), draw(), bootstrap=3, checkpoint=tmp_path)
    more = quietly(model(factors=1), draw(), bootstrap=6, checkpoint=tmp_path)
    np.testing.assert_array_equal(more._rows.sample[:3], first._rows.sample)
    visits, ids = draw().set_index("id"), more._study.histories.ids
    for number, replicate in enumerate(more._rows.sample, 1):
        drawn = ids.repeat(draw_counts(0, number, len(ids)))
        table = pd.concat([visits.loc[[one]].assign(id=k) for k, one in enumerate(drawn)])
        again = quietly(model(factors=1), table.reset_index(drop=True)).tidy()
        np.testing.assert_allclose(replicate[:4], again.estimate[:4], atol=1e-3)


def test_the_design_grows_in_proportion_to_the_markers():
    def peak(markers):
        whole = model(markers, factors=2, grid=None)
        coding = prepare(model(1, grid=None), draw(2)).coding
        tracemalloc.start()
        design = Design.build(whole, coding, Scaling(((0.0, 1.0),) * markers))
        assert design.predictor.rank == 2
        assert len(design.table.labels) < 8 * markers
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(600) < 4.5 * peak(150)


@pytest.mark.parametrize(
    ("options", "method", "words"),
    [
        ({"factors": 0}, None, "whole number from 1"),
        ({"factors": "many"}, None, "unless it is 'auto'"),
        ({"factors": 2, "errors": "correlated"}, None, "Leave one of the two out"),
        ({"factors": 2}, "calibration", "cannot take factors. Use method='exact'"),
        ({"factors": 9}, "bayes", "more than the 8 random effects"),
        (
            {"factors": 2},
            jc.Bayes(priors={"var_slope": {"family": "HalfNormal", "scale": 1}}),
            "Leave out that prior",
        ),
    ],
)
def test_what_cannot_work_is_refused(options, method, words):
    with pytest.raises(jc.DataError, match=words):
        model(**options).fit(draw(), method=method)


def test_only_the_larger_number_of_factors_holds_the_smaller():
    test = jc.likelihood_ratio_test(fitted(), replace_estimate(written_out(fitted()), 1.0))
    assert test.df == 36 - (8 + 12)
    assert test.boundary


def replace_estimate(fit, gain):
    record = fit._record
    estimate = replace(
        record.estimate, log_likelihood=fit.log_likelihood + gain, free_parameters=len(fit.tidy())
    )
    return jc.Fit(replace(record, estimate=estimate), fit._study)
