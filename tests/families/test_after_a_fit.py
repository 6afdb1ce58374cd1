"""A fit with every kind of marker and two causes, from saving it to its report."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jc_jax as jc
from jc_jax.fitting import fit_quietly
from tests.families.dense import model_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jc_jax.DataWarning")]

GRADES = ["none", "mild", "severe"]
MARKERS = [
    jc.Marker("crp", random="intercept", visit_covariates="batch", label="C-reactive protein"),
    jc.Marker("grade", family="ordinal", levels=GRADES, random="intercept"),
    jc.Marker("flares", family="negative_binomial", random="intercept"),
]
CAUSES = {"relapse": "event == 1", "death": "event == 2"}
TRUTH = {"association": [0.5, 0.3, 0.0, 0.0, 0.0, 0.5], "visit_covariate": [0.6], "size": [3.0]}
TRUTH |= {"threshold": [2.0], "residual_sd": [0.75], "var_intercept": [1.0, 2.0, 0.5]}


@pytest.fixture(scope="module")
def visits():
    return jc.simulate(
        400,
        MARKERS,
        link="cloglog",
        causes=list(CAUSES),
        baseline=-3,
        association={"relapse": TRUTH["association"][:3], "death": TRUTH["association"][3:]},
        covariance=TRUTH["var_intercept"],
        time_varying={"batch": "switch"},
        visit_covariate=0.6,
        size=3,
        below={"crp": 0.5},
        missing=0.1,
    )


@pytest.fixture(scope="module")
def fit(visits):
    return fit_quietly(model_of(MARKERS, grid=range(5), event=CAUSES), visits)


def misses(fit):
    table = fit.tidy()
    rows = table[table.parameter.isin(TRUTH)].groupby("parameter")
    return np.concatenate([(part.estimate - TRUTH[name]) / part.std_error for name, part in rows])


def test_the_truth_is_recovered_with_no_warning(fit):
    assert np.abs(misses(fit)).max() < 3
    assert not fit.convergence_warnings


def test_the_table_says_what_each_marker_is(fit):
    text = " ".join(str(fit.full()).split())
    for phrase in (
        "values of C-reactive protein",
        "below a limit",
        "per unit of the marker's log odds",
        "per unit of the marker's log mean",
        "grade: mild | severe",
        "The true path of grade is the log odds of a level above none.",
        "C-reactive protein: batch",
    ):
        assert phrase in text


def test_a_saved_fit_predicts_the_same_for_a_patient_with_few_values(fit, visits, tmp_path):
    fit.save(tmp_path / "fit.jcfit")
    loaded = jc.load(tmp_path / "fit.jcfit")
    assert loaded.tidy().equals(fit.tidy())
    assert loaded.diagnostics.assumptions.equals(fit.diagnostics.assumptions)
    patients = {"id": [1, 1, 2, 2], "time": [0, 1, 0, 1], "batch": 0, "flares": None}
    patients |= {"crp": ["<0.5", "<0.2", 2.5, 3.0], "grade": ["none", None, "severe", "severe"]}
    risks = loaded.predict_risk(patients, landmark=1, times=4)
    assert risks.equals(fit.predict_risk(patients, landmark=1, times=4))
    low, high = risks.query("cause == 'relapse'").risk
    assert high > 3 * low
    survival = fit.predict(patients, landmark=1, times=4).survival
    assert_allclose(risks.groupby("id").risk.sum().to_numpy() + survival, 1, atol=1e-9)
    assert len(loaded.residuals(visits)) == sum(fit.usage.measurements)


def test_a_study_drawn_from_the_fit_gives_the_fit_back(fit):
    drawn = fit.simulate(seed=1)
    assert list(drawn.grade.cat.categories) == GRADES
    assert (drawn.crp[drawn.crp_below.fillna(False)] == 0.5).all()
    markers = [jc.Marker("crp", random="intercept", visit_covariates="batch", below="crp_below")]
    again = fit_quietly(model_of([*markers, *MARKERS[1:]], grid=range(5), event=CAUSES), drawn)
    first, second = fit.tidy(), again.tidy()
    assert ((first.estimate - second.estimate).abs() / first.std_error).max() < 3.5


def test_the_report_states_the_families_and_draws_every_plot(fit, tmp_path):
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Not drawn" not in page
    for phrase in ("negative binomial", "none &lt; mild &lt; severe", "No curvature left"):
        assert phrase in page


def test_the_bootstrap_agrees_with_the_hessian(fit, visits):
    resampled = fit_quietly(fit.model, visits, bootstrap=12)
    assert resampled.diagnostics.replicate_counts.converged == 12
    ratio = resampled.tidy().std_error / fit.tidy().std_error
    assert 0.8 < ratio.median() < 1.2


def test_the_posterior_lies_about_the_maximum_and_takes_a_prior_on_the_users_scale(fit, visits):
    priors = {"size": {"family": "Uniform", "low": 1, "high": 6}}
    method = jc.Bayes(chains=2, warmup=80, draws=120, priors=priors)
    posterior = fit_quietly(fit.model, visits, method=method)
    first, second = fit.tidy(), posterior.tidy()
    assert ((first.estimate - second.estimate).abs() / first.std_error).max() < 0.8
    assert 0.85 < (second.std_error / first.std_error).median() < 1.15
    each = posterior.to_arviz().log_likelihood["joint"].sum("subject").mean()
    assert float(each) == pytest.approx(fit.log_likelihood - len(first) / 2, abs=3)
