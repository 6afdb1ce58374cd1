"""Scores when censoring follows the risk or a covariate, against those with no censoring."""

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose
from scipy.special import ndtri

import jc_jax as jc
from jc_jax.prediction.scoring.censoring import censoring_model
from jc_jax.prediction.scoring.scores import LandmarkOutcomes
from tests.prediction.oracle import model_of

OPTIONS = {"landmark": 0, "horizon": 5, "bootstrap": 0, "groups": 1}


def cohort(size, by_risk=0.0, by_age=0.0, seed=0):
    """The predictions know a marker, and not the age, which foretells the event too."""
    rng = np.random.default_rng(seed)
    marker, age = rng.normal(size=(2, size))
    fails = rng.exponential(np.exp(2.5 - 0.8 * marker - 0.6 * age))
    leaves = rng.exponential(np.exp(2 - by_risk * marker - by_age * age))
    columns = {"risk": -np.expm1(-5 * np.exp(0.8 * marker - 2.5)), "age": age, "fails": fails}
    return pd.DataFrame(columns | {"end": np.minimum(fails, leaves), "event": fails < leaves})


def scored(table, **options):
    return jc.score_risks(table.risk, table.end, table.event, **OPTIONS | options)


def figures(accuracy):
    """The AUC, the Brier score and the observed risk."""
    return np.r_[accuracy.scores.estimate[:2], accuracy.calibration.observed]


def uncensored(table):
    return figures(scored(table.assign(end=table.fails, event=True)))


def test_when_the_well_leave_the_scores_are_those_with_no_censoring():
    table = cohort(30_000, by_risk=-1)
    found, plain = scored(table), scored(table, censoring="independent")
    assert_allclose(figures(found), uncensored(table), atol=0.01)
    assert figures(plain)[0] < uncensored(table)[0] - 0.03
    assert "censoring follows the predicted risk" in found.notes[0]
    assert "may be biased" in plain.notes[0]


def test_censoring_by_a_covariate_is_allowed_for_once_it_is_named():
    table = cohort(30_000, by_age=-0.9)
    found = scored(table, censoring_covariates=table.age)
    assert_allclose(figures(found), uncensored(table), atol=0.01)
    assert figures(scored(table))[2] > uncensored(table)[2] + 0.02


def test_random_censoring_keeps_kaplan_meiers_weights_and_gets_no_note():
    for seed in range(20):
        table = cohort(400, seed=seed)
        found = scored(table)
        assert not found.notes
        assert_allclose(figures(found), figures(scored(table, censoring="independent")))


def test_the_weights_are_those_of_lifelines_cox_model():
    table = cohort(600, by_risk=-0.7, by_age=0.3)
    risks = scored(table, censoring_covariates=table[["age"]]).risks
    outcomes = LandmarkOutcomes.of(risks, 5, 0.0)
    outcomes = outcomes.censored_by(censoring_model(outcomes, [risks], "auto").hazard)
    ours = outcomes.weights(np.ones((1, 600)))[0][np.argsort(outcomes.row)]

    score, lost = ndtri((table.risk.rank() - 0.5) / 600), ~table.event & (table.end < 5)
    rows = {"z": score, "square": score**2, "age": table.age, "end": table.end.clip(upper=5)}
    rows = pd.DataFrame(rows | {"lost": lost})
    curves = CoxPHFitter().fit(rows, "end", "lost").predict_survival_function(rows)
    theirs = ~lost / curves.to_numpy()[curves.index.get_indexer(rows.end), np.arange(600)]
    assert_allclose(ours, theirs / theirs.sum(), rtol=0.02)


def test_two_models_are_compared_under_the_same_weights():
    table = cohort(30_000, by_risk=-1)
    by_age = table.assign(risk=-np.expm1(-5 * np.exp(0.6 * table.age - 2.5)))
    found = jc.compare_accuracy(scored(table), scored(by_age), bootstrap=0)
    assert_allclose(found.second, uncensored(by_age)[:2], atol=0.01)


def test_cross_validation_reads_covariates_of_censoring_from_the_tables():
    visits = jc.simulate(200, 2, association=[0.5, 0.3], censoring=0.2)
    visits = visits.assign(site=np.array(["a", "b", "c"])[visits.id % 3])
    times = {"landmark": 1, "horizon": 4, "bootstrap": 0}
    found = jc.cross_validate(
        model_of(), visits, **times, folds=2, method="observed", censoring_covariates="site"
    )
    risks = found.risks
    site = pd.Series(np.array(["a", "b", "c"])[risks.id % 3])
    given = jc.score_risks(
        risks.risk, risks.event_time, risks.event, **times, censoring_covariates=site
    )
    assert_allclose(found.scores.estimate, given.scores.estimate)
    assert any("Cox model of censoring" in note for note in found.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censoring": "cox"}, "Unknown censoring"),
        ({"censoring": "independent", "censoring_covariates": np.arange(50)}, "takes no"),
        ({"censoring_covariates": "age"}, "a column or a table"),
        ({"censoring_covariates": np.r_[np.nan, np.ones(49)]}, "for every subject"),
        ({"censoring_covariates": np.ones(49)}, "equally long"),
        ({"cluster": np.arange(50) % 2}, "too few"),
        ({"cluster": [None] * 50}, "a label for every subject"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jc.DataError, match=message):
        scored(cohort(50), **options)
