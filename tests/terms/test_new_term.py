"""A new link and a new term, with a parameter of its own, each need one line to be registered."""

import io
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize, special, stats

import jc_jax as jc
from jc_jax import cli, terms
from jc_jax.checks.sample import Sample
from jc_jax.design.hazard.timeline import observe_from
from jc_jax.likelihood.divergence import FAR
from jc_jax.links import LINKS
from tests.terms import cure

GRID = np.arange(7.0)
MARKER = jc.Marker("x1", random="intercept")
CURED, SUBJECTS = 0.3, 600
TOML = """
markers = [{expression = "x1", random = "intercept"}]
id = "id"
time = "time"
event_time = "event_time"
event = "relapse"
grid = [0, 1, 2, 3, 4, 5, 6]
baseline = "constant"
link = "loglog"
"""


@pytest.fixture(scope="module", autouse=True)
def registered():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "jc_jax.terms.cure", cure)
        patch.setattr(terms, "EVENT_TERMS", ["cure.Cure", *terms.EVENT_TERMS])
        patch.setitem(LINKS, "loglog", cure.LogLog())
        yield


@pytest.fixture(scope="module")
def visits(registered):
    common = {"grid": GRID, "association": [0.8], "covariance": np.eye(1), "intercept": 0}
    cured = round(CURED * SUBJECTS)
    never = jc.simulate(cured, [MARKER], baseline=-50, seed=1, **common)
    rest = jc.simulate(SUBJECTS - cured, [MARKER], baseline=0.0, link="loglog", **common)
    table = pd.concat([never, rest.assign(id=rest.id + cured)], ignore_index=True)
    return table.rename(columns={"event": "relapse"})


@pytest.fixture(scope="module")
def model(registered):
    columns = {"id": "id", "time": "time", "event_time": "event_time", "event": "relapse"}
    return jc.JointModel([MARKER], grid=GRID, baseline="constant", link="loglog", **columns)


@pytest.fixture(scope="module")
def fit(model, visits):
    return model.fit(visits, method="exact")


def by_parameter(fit):
    return fit.tidy().set_index("parameter")


def brute_force(at, visits):
    """On a grid of random intercepts: each subject's density of it and their marker, and the
    chance of being event-free at each grid time.
    """
    sd = at.var_intercept**0.5
    effect = np.linspace(-7, 7, 281) * sd
    level = at.intercept + effect
    mean = level + at.slope * visits.time.to_numpy()[:, None]
    each = pd.DataFrame(stats.norm.logpdf(visits[["x1"]], mean, at.residual_sd))
    density = np.exp(each.groupby(visits.id.to_numpy()).sum().to_numpy())
    density *= stats.norm.pdf(effect, 0, sd) * (effect[1] - effect[0])
    steps = stats.gumbel_r.sf(at.baseline + at.association * (level + at.slope * GRID[:-1, None]))
    share = special.expit(at.event_parameter)
    return density, share + (1 - share) * np.vstack([0 * level + 1, steps]).cumprod(axis=0)


def test_the_own_parameter_is_at_an_independent_maximum_and_near_the_truth(fit, visits):
    table, people = by_parameter(fit), visits.drop_duplicates("id").sort_values("id")
    end, failed = np.ceil(people.event_time).astype(int), people[["relapse"]].to_numpy() > 0

    def deviance(values):
        density, free = brute_force(pd.Series(values, table.index), visits)
        outcome = np.where(failed, free[end - 1] - free[end], free[end])
        return -2 * np.log((density * outcome).sum(axis=1)).sum()

    centre, error = table.estimate.to_numpy(), table.std_error.to_numpy()
    found = optimize.minimize(lambda z: deviance(centre + z * error), 0.5 + 0 * centre, tol=1e-3)
    assert_allclose(found.x, 0, atol=0.01)
    assert fit.log_likelihood == pytest.approx(-found.fun / 2, abs=2e-3)
    own = table.loc["event_parameter"]
    assert abs(own.estimate - special.logit(CURED)) < 3 * own.std_error < 0.5
    assert fit.convergence_warnings == ()
    assert "log odds of cure" in str(fit.full())
    assert "log-log" in str(fit)


@pytest.mark.parametrize("landmark", [0, 2])
def test_a_saved_fit_predicts_what_brute_force_does(fit, visits, landmark, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = jc.load(tmp_path / "fit")
    assert_frame_equal(loaded.tidy(), fit.tidy())
    patients = visits.query("id <= 4 and time <= @landmark")
    density, free = brute_force(by_parameter(fit).estimate, patients)
    curves = density @ free[landmark:].T
    found = loaded.predict(patients, landmark=landmark)
    assert_allclose(found.survival, (curves[:, 1:] / curves[:, :1]).ravel(), atol=1e-3)
    assert ((found.conf_low < found.survival) & (found.survival < found.conf_high)).all()


def test_the_checks_take_their_scores_from_the_term(fit):
    design, study = fit._record.design, fit._study
    at = design.to_standard(fit._record.estimate.parameters)
    cohort, seen = observe_from(design, study, study.entry)
    scores = np.hstack([score for _, _, score, _ in Sample(design, at, cohort).rows(seen)])
    # With the link alone, a survivor's score would be that of someone who is surely not cured.
    eta = Sample(design, at, cohort).linear_predictor[0]
    rate, share = np.exp(-eta), special.expit(at.psi[0])
    log_survival = (seen.exposure * np.log(-np.expm1(-rate))).sum(axis=0)
    susceptible = special.expit(log_survival - special.logit(share))
    expected = -susceptible * seen.exposure * rate / np.expm1(rate)
    assert_allclose(scores[:, ~study.event], expected[:, ~study.event], rtol=1e-6, atol=1e-12)
    assert susceptible[~study.event].max() < 0.9


def test_a_simulated_study_has_as_many_events_as_the_real_one(fit, visits):
    drawn = [fit.simulate(seed=seed).groupby("id").event.first().mean() for seed in range(10)]
    # The standard error is 0.006. Without the cured, the share would be over 0.2 higher.
    assert np.mean(drawn) == pytest.approx(visits.groupby("id").relapse.first().mean(), abs=0.02)


def test_the_command_gives_the_same_fit(fit, visits, tmp_path, capsys):
    visits.to_csv(tmp_path / "visits.csv", index=False)
    (tmp_path / "model.toml").write_text(TOML)
    files = [str(tmp_path / "visits.csv"), "--model", str(tmp_path / "model.toml")]
    assert cli.run(["fit", *files, "--method", "exact", "--format", "csv", "--no-cache"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert_allclose(table.estimate, fit.tidy().estimate, rtol=1e-6)


@pytest.mark.parametrize("method", ["observed", "naive", "calibration"])
def test_a_method_that_would_ignore_the_term_refuses_it(model, visits, method):
    with pytest.raises(jc.DataError, match="method='exact' or 'bayes'"):
        replace(model, link="probit").fit(visits, method=method, bootstrap=0)


def test_coxs_stage_refuses_a_new_link(model, visits):
    plain = replace(model, event="relapse > 0", baseline="interval")
    with pytest.raises(jc.DataError, match="neither link='loglog'"):
        plain.fit(visits, method=jc.Calibration(second_stage="cox"), bootstrap=0)


@pytest.mark.slow
def test_the_past_counts_where_the_hazard_sees_no_random_effect(model, visits):
    # Those who stay event-free are ever more likely to be cured, whatever their marker.
    marker = replace(MARKER, association="slope", trend_covariates="z")
    table = visits.assign(z=visits.id % 2, x1=visits.x1 + visits.id % 2 * visits.time)
    flat = replace(model, markers=[marker]).fit(table, method="exact")
    start, later = (flat.predict(table.query("id == 1"), landmark=t).survival for t in (0, 2))
    assert_allclose(later, start[2:] / start[1], rtol=1e-6)


def test_every_link_reaches_its_limits_and_inverts_its_hazard():
    chances = np.array([1e-6, 0.3, 0.99])
    for link in LINKS.values():
        assert_allclose(link.hazard(np.array([-FAR, FAR])), [0, 1], atol=1e-15)
        assert_allclose(link.hazard(link.quantile(chances)), chances)


@pytest.mark.slow
def test_the_posterior_of_the_own_parameter_is_near_the_maximum(model, visits, fit, tmp_path):
    sampled = model.fit(visits, method=jc.Bayes(chains=2, warmup=300, draws=400))
    ours, theirs = (by_parameter(own).loc["event_parameter"] for own in (sampled, fit))
    assert ours.estimate == pytest.approx(theirs.estimate, abs=0.4 * theirs.std_error)
    assert ours.std_error == pytest.approx(theirs.std_error, rel=0.25)
    sampled.save(tmp_path / "fit")
    loaded, patients = jc.load(tmp_path / "fit"), visits.query("id <= 4")
    assert_frame_equal(loaded.tidy(), sampled.tidy())
    found, expected = (own.predict(patients, landmark=2) for own in (loaded, fit))
    assert_allclose(found.survival, expected.survival, atol=0.02)
