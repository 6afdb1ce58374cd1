import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jc_jax as jc
from tests.methods import dense
from tests.methods.studies import (
    GRID,
    bind,
    estimates,
    pbc_model,
    quiet_fit,
    reference,
    repeated,
    resampled,
    simulated_model,
    table_of,
)

LINKS = {
    "probit": sm.families.links.Probit,
    "logit": sm.families.links.Logit,
    "cloglog": sm.families.links.CLogLog,
}
HAZARD = ("association", "baseline", "hazard_covariate")


@pytest.fixture(scope="module")
def visits():
    """Irregular visits with gaps, though none in the first visit."""
    options = {
        "grid": GRID,
        "intercept": [3.0, -1.0, 1.0],
        "baseline": -3.0,
        "covariates": {"age": lambda rng, n: rng.normal(60, 9, n), "arm": ["a", "b", "c"]},
        "time_varying": {"switched": "switch"},
        "hazard_covariate": {"switched": 0.5},
        "jitter": 0.2,
        "censoring": 0.2,
        "censor_at": "anywhere",
    }
    table = jc.simulate(400, missing=0.2, **options)
    table.loc[table.time == 0] = jc.simulate(400, **options).query("time == 0")
    return table


def periods(visits):
    people = visits.groupby("id", as_index=False).first()
    return dense.person_periods(people[["id", "event_time", "event", "age", "arm"]], GRID)


def carried(visits, rows, column, lag=0.0):
    wanted = pd.DataFrame({"id": rows.id, "time": rows.start - lag}).reset_index()
    seen = visits.dropna(subset=column).sort_values("time")
    found = pd.merge_asof(wanted.sort_values("time"), seen, on="time", by="id")
    return found.set_index("index")[column].sort_index().to_numpy(float)


def regress(rows, columns, link="probit"):
    design = np.column_stack(columns).astype(float)
    used = ~np.isnan(design).any(axis=1)
    family = sm.families.Binomial(LINKS[link]())
    failed, weight = rows.loc[used, ["failed", "exposure"]].to_numpy(float).T
    return sm.GLM(failed, design[used], family, freq_weights=weight).fit(tol=1e-13)


def assert_same_fit(fit, expected):
    assert_allclose(estimates(fit, *HAZARD), expected.params, rtol=1e-4, atol=2e-5)
    assert fit.log_likelihood == pytest.approx(expected.llf, abs=1e-7)
    assert fit.usage.person_periods == expected.nobs


def test_pbc_matches_the_reference():
    expected = reference("pbc")["observed"]
    fit = quiet_fit(pbc_model(censored_inside="dropped"), jc.datasets.pbc(), method="observed")
    for parameter in ("association", "baseline"):
        assert_allclose(estimates(fit, parameter), expected[parameter], rtol=2e-5)
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-6)
    assert (fit.usage.person_periods, fit.usage.events) == (1427, 86)
    assert set(fit.tidy().parameter) == {"association", "baseline"}


@pytest.mark.parametrize("link", LINKS)
def test_each_link_matches_statsmodels(visits, link):
    rows = periods(visits)
    values = [carried(visits, rows, name) for name in ("x1", "x2", "x3")]
    fit = quiet_fit(simulated_model(link=link), visits, method="observed")
    assert_same_fit(fit, regress(rows, [*values, np.eye(5)[rows.interval]], link))


def test_every_kind_of_term_together_matches_statsmodels(visits):
    mean = jc.Association(shared="mean")
    markers = [
        jc.Marker(
            "x1",
            association=[
                jc.Association(by_interval=True),
                jc.Association(interaction="age"),
                jc.Association(interaction="arm"),
            ],
        ),
        jc.Marker("x2", association=mean, trend="quadratic"),
        jc.Marker("x3", association=mean, random="intercept"),
    ]
    model = simulated_model(
        markers, covariates=["arm", "age"], time_varying="switched", baseline=list("ababc")
    )
    rows = periods(visits)
    x1, x2, x3, switched = (carried(visits, rows, c) for c in ("x1", "x2", "x3", "switched"))
    arm = np.column_stack([rows.arm == "b", rows.arm == "c"])
    columns = [x1[:, None] * np.eye(5)[rows.interval], x1 * rows.age, x1[:, None] * arm]
    columns += [(x2 + x3) / 2, np.eye(3)[[0, 1, 0, 1, 2]][rows.interval], arm, rows.age, switched]
    fit = quiet_fit(model, visits, method="observed")
    assert_same_fit(fit, regress(rows, columns))
    assert fit.tidy().term.tolist()[4:] == [
        "x1 in (3, 4]",
        *("x1 × age", "x1 × arm[b]", "x1 × arm[c]", "mean"),
        *("(0, 0.5] and (1, 2]", "(0.5, 1] and (2, 3]", "(3, 4]"),
        *("arm[b]", "arm[c]", "age", "switched"),
    ]


def test_a_lag_leaves_out_and_counts_the_periods_that_it_cannot_see(visits):
    markers = [jc.Marker("x1", association=["value", jc.Association(lag=0.5)]), "x3"]
    fit = quiet_fit(simulated_model(markers), visits, method="observed")
    rows = periods(visits)
    values = [carried(visits, rows, *how) for how in [("x1",), ("x1", 0.5), ("x3",)]]
    expected = regress(rows, [*values, np.eye(5)[rows.interval, 1:]])
    assert_allclose(estimates(fit, *HAZARD), np.insert(expected.params, 3, np.nan), atol=2e-5)
    lost = fit.usage.left_out[-1]
    assert (lost.what, lost.count) == ("person-periods", (rows.interval == 0).sum())


def test_periods_before_a_first_value_are_left_out_with_a_warning(visits):
    late = visits.assign(x2=visits.x2.mask((visits.id % 5 == 0) & (visits.time < 0.9)))
    with pytest.warns(jc.DataWarning, match="start before any value of 'x2'"):
        fit = simulated_model().fit(late, method="observed", bootstrap=0)
    rows = periods(late)
    values = [carried(late, rows, name) for name in ("x1", "x2", "x3")]
    assert_same_fit(fit, regress(rows, [*values, np.eye(5)[rows.interval]]))
    assert fit.usage.events == rows.failed[~np.isnan(values[1])].sum()


def test_weights_equal_repeated_rows(visits):
    estimator = bind(simulated_model(), visits, "observed")
    estimator.point()
    counts = resampled(estimator, 2)
    found = table_of(estimator, estimator.replicates([1, 2], counts))
    for replicate, weights in zip(found.to_numpy(), counts, strict=True):
        copies = repeated(visits, estimator.study.histories.ids, weights)
        expected = quiet_fit(simulated_model(), copies, method="observed")
        assert_allclose(replicate, expected.tidy().estimate, atol=2e-5)


def test_a_marker_in_huge_units_far_from_zero_gives_the_same_fit(visits):
    plain = quiet_fit(simulated_model(), visits, method="observed")
    moved = quiet_fit(simulated_model(["1e9 * x1 + 1e14", "x2", "x3"]), visits, method="observed")
    expected = estimates(plain, "association") / [1e9, 1, 1]
    assert_allclose(estimates(moved, "association"), expected, rtol=1e-6)
    assert moved.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)


@pytest.mark.parametrize("form", ["slope", "average", "random_intercept"])
def test_an_association_that_needs_a_path_is_refused(visits, form):
    with pytest.raises(jc.DataError, match=r"'x1' needs a model of the marker's path.*'exact'"):
        simulated_model(jc.Marker("x1", association=form)).fit(visits, method="observed")


def test_two_lags_that_carry_the_same_values_are_refused():
    lags = [jc.Association(lag=0.1), jc.Association(lag=0.2)]
    model = simulated_model(jc.Marker("x1", association=lags))
    with pytest.raises(jc.DataError, match="cannot be told apart, in the values carried forward"):
        model.fit(jc.simulate(grid=GRID), method="observed")


def test_a_marker_first_measured_after_every_interval_has_begun_is_refused(visits):
    late = visits.assign(x2=visits.x2.where(visits.time > 3.5))
    with pytest.raises(jc.DataError, match="No event follows a measured value of 'x2'"):
        quiet_fit(simulated_model(), late, method="observed")
