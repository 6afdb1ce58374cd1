import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import jc_jax as jc
from tests.results.made_up import made_up, pbc_model

Marker, Association = jc.Marker, jc.Association


def maximised(model, size, log_likelihood, visits=None, method=None):
    method = method or jc.Exact()
    return made_up(
        model,
        visits,
        method=method,
        replicates=0,
        log_likelihood=log_likelihood,
        free_parameters=size,
    )


def compare(small, large, visits=None):
    return jc.likelihood_ratio_test(maximised(small, 10, -50), maximised(large, 12, -47, visits))


def bili(**options):
    return pbc_model([Marker("bili", **options), "albumin"])


def mean_of_both():
    return pbc_model([Marker(m, association=Association(shared="m")) for m in ("bili", "albumin")])


@pytest.mark.filterwarnings("ignore:.*at most one value")
def test_the_test_and_the_criteria_of_real_fits_equal_those_of_statsmodels():
    visits = jc.datasets.pbc().query("day == 0 and (status > 0 or futime > 1461)")
    periods = pd.concat(
        visits[visits.futime > start].assign(k=start, y=lambda d, e=end: 1 * (d.futime <= e))
        for start, end in [(0, 730.5), (730.5, 1461)]
    )
    small, large = (
        smf.probit(f"y ~ C(k) + np.log(bili){more}", periods).fit(disp=0)
        for more in ("", " + albumin + sex")
    )
    grid = [0, 2, 4]
    models = pbc_model(covariates="sex", grid=grid), pbc_model(["log(bili)"], grid=grid)
    fits = [model.fit(visits, method="observed", bootstrap=0) for model in models]
    test = jc.likelihood_ratio_test(*fits)
    statistic = 2 * (large.llf - small.llf)
    assert (test.statistic, test.df) == (pytest.approx(statistic), 2)
    assert test.p_value == pytest.approx(stats.chi2.sf(statistic, 2), rel=1e-5)
    assert fits[0].aic == pytest.approx(large.aic)
    assert fits[0].bic == pytest.approx(-2 * large.llf + 5 * np.log(len(visits)))


NESTED = {
    "covariate": (bili(), pbc_model(["albumin", "bili"], covariates=["sex", "age"])),
    "time-varying": (bili(), pbc_model(["bili", "albumin"], time_varying="edema")),
    "baseline": (pbc_model(baseline=[0, 0, 1]), pbc_model()),
    "form": (bili(), bili(association=["slope", "value"])),
    "by interval": (bili(), bili(association=Association(by_interval=True))),
    "shared": (mean_of_both(), bili()),
    "curve": (bili(), bili(trend="quadratic")),
    "marker covariate": (bili(), bili(covariates="sex")),
    "trend covariate": (bili(), bili(trend_covariates="sex")),
    "random slope": (bili(random="intercept"), bili()),
}


@pytest.mark.parametrize("case", NESTED)
def test_nesting_is_recognised_in_one_direction_alone(case):
    test = compare(*NESTED[case])
    assert (test.statistic, test.df, test.p_value) == (6, 2, pytest.approx(np.exp(-3)))
    assert test.boundary == ("conservative" in str(test)) == (case == "random slope")
    with pytest.raises(jc.DataError, match="not nested"):
        compare(*reversed(NESTED[case]))


@pytest.mark.parametrize(
    ("large", "message"),
    [
        (pbc_model(link="logit"), "different links"),
        (pbc_model(censored_inside="dropped"), "different rules for censored_inside"),
        (pbc_model(grid=[0, 1, 3, 4]), "different grids"),
        (pbc_model(["log(bili)", "albumin", "protime"]), "only one has 'protime'"),
        (pbc_model([Marker("log(bili)", association="slope"), "albumin"]), "the association"),
    ],
)
def test_models_that_cannot_be_compared_are_refused(large, message):
    with pytest.raises(jc.DataError, match=message):
        compare(pbc_model(), large)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[d.id != 5], "subjects, events or measurements"),
        (lambda d: d.assign(bili=d.bili.where(d.index != 0, 14.6)), "measurements"),
        (lambda d: d.assign(status=d.status.where(d.id != 1, 0)), "events"),
        (lambda d: d.assign(age=d.age * 12), "covariate age"),
    ],
)
def test_fits_of_different_data_are_refused(change, message):
    models = pbc_model(covariates="age"), pbc_model(covariates=["age", "sex"])
    with pytest.raises(jc.DataError, match=f"different data.*{message}"):
        compare(*models, change(jc.datasets.pbc()))


def test_a_loaded_fit_compares_with_one_of_shuffled_and_renamed_rows(tmp_path):
    maximised(pbc_model(), 10, -50).save(tmp_path / "a")
    visits = jc.datasets.pbc().sample(frac=1, random_state=0).eval("id = 1000 - id")
    large = maximised(pbc_model(covariates="age"), 11, -49, visits)
    assert jc.likelihood_ratio_test(large, jc.load(tmp_path / "a")).statistic == 2


def test_observed_fits_of_different_person_periods_are_refused():
    visits = jc.datasets.pbc()
    with pytest.warns(jc.DataWarning):
        large = pbc_model(["bili", "chol"]).fit(visits, method="observed", bootstrap=0)
    with pytest.raises(jc.DataError, match="person-periods"):
        jc.likelihood_ratio_test(
            maximised(pbc_model(["bili"]), 4, -300, None, jc.Observed()), large
        )


def test_fits_without_comparable_likelihoods_are_refused():
    exact = maximised(pbc_model(), 10, -50)
    for other, message in [
        (made_up(), "no maximised likelihood"),
        (maximised(pbc_model(), 5, -20, method=jc.Observed()), "different methods"),
        (exact, "same model"),
        (exact.model, "two fits"),
    ]:
        with pytest.raises(jc.DataError, match=message):
            jc.likelihood_ratio_test(exact, other)


def test_a_larger_model_with_a_lower_likelihood_gets_no_p_value():
    fits = maximised(pbc_model(), 10, -50), maximised(pbc_model(covariates="age"), 11, -51)
    with pytest.warns(jc.ConvergenceWarning, match="missed the maximum"):
        assert np.isnan(jc.likelihood_ratio_test(*fits).p_value)
