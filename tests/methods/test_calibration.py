import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jc_jax as jc
from jc_jax.methods.subsets import draw_counts
from jc_jax.numerics.status import Status
from tests.methods.studies import (
    GRID,
    POOLED,
    bind,
    bootstrap_counts,
    estimates,
    pbc_model,
    pbc_shaped_model,
    quiet_fit,
    simulated_model,
)


@pytest.fixture(scope="module")
def pbc():
    return quiet_fit(pbc_model(), jc.datasets.pbc(), method=jc.Calibration(300))


def test_pbc_agrees_with_an_earlier_implementation(pbc):
    # Its figures are means of 500 imputations, rounded to two digits.
    table = pbc.tidy().query("parameter == 'association'")
    error = table.monte_carlo_error * np.sqrt(1 + 300 / 500)
    gap = np.abs(table.estimate - [0.46, -8.8, 1.9]) - [0.005, 0.05, 0.05]
    assert (gap < 3.5 * error).all()
    assert pbc.diagnostics.converged


def test_pbc_has_the_paths_of_table_3(pbc):
    # The paper prints two decimals, and its 10 imputations and its binning are not ours. The
    # smallest figures are 0.01 and 0.02, so a tolerance must be below that to exclude zero.
    assert_allclose(estimates(pbc, "intercept"), [0.50, 1.26, 2.36], atol=0.015)
    assert_allclose(estimates(pbc, "slope"), [0.26, -0.05, 0.02], atol=0.01)
    assert_allclose(estimates(pbc, "var_intercept"), [0.99, 0.03, 0.01], rtol=0.02, atol=0.007)


def test_the_estimate_is_the_mean_of_the_imputations_and_its_error_their_spread():
    estimator = bind(pbc_model(), jc.datasets.pbc(), seed=3)
    _, imputations = estimator.impute(estimator.fit_conditional(), range(10))
    each = estimator.design.to_user(imputations.estimate).hazard
    table = quiet_fit(pbc_model(), jc.datasets.pbc(), seed=3).tidy()[:8]
    assert_allclose(table.estimate, each.mean(axis=0), rtol=1e-6)
    assert_allclose(table.monte_carlo_error, each.std(axis=0, ddof=1) / np.sqrt(10), rtol=1e-5)


def test_a_replicate_is_the_mean_of_its_imputations_and_one_that_diverges_marks_it():
    estimator = bind(pbc_model(), jc.datasets.pbc())
    estimator.point()
    numbers, single = range(1, 41), estimator.inputs._replace(imputations=np.int64(1))
    counts = bootstrap_counts(estimator, numbers)
    batch, found = estimator.batch(numbers, counts), estimator.replicates(numbers, counts)
    each = [
        estimator.run(batch._replace(first_imputation=np.full(40, m)), single)[1] for m in range(10)
    ]
    diverged = sum(result.hazard.status == Status.DIVERGED for result in each)
    assert 1 in diverged
    assert_array_equal(found.details["diverged_imputations"], diverged)
    assert_array_equal(found.status == Status.DIVERGED, diverged > 0)
    singly = [estimator.design.to_user(result.estimate) for result in each]
    for name in ("hazard", "fixed", "covariance"):
        mean = np.mean([getattr(result, name) for result in singly], axis=0)
        assert_allclose(getattr(found.parameters, name), mean, rtol=1e-9)
    limits = np.sum([result.limit for result in singly], axis=0)
    assert_array_equal(found.parameters.limit[diverged == 1, :3], limits[diverged == 1, :3])


def test_the_bootstrap_gives_calibration_the_resamples_that_every_other_method_gets():
    estimator = bind(pbc_model(), jc.datasets.pbc(), seed=7)
    estimator.point()
    given = estimator.replicates([1, 5], np.stack([draw_counts(7, r, 312) for r in (1, 5)]))
    drawn = quiet_fit(pbc_model(), jc.datasets.pbc(), bootstrap=5, seed=7)._record.replicates
    assert_array_equal(drawn.parameters.hazard[[0, 4]], given.parameters.hazard)


def test_the_design_of_table_1_is_recovered_where_observed_values_are_attenuated():
    visits = jc.simulate(20_000, grid=GRID, censoring=0.25)
    fit = quiet_fit(simulated_model(), visits, method=POOLED)
    assert_allclose(estimates(fit, "association"), [0.4, 0, 0.4], atol=0.04)
    assert_allclose(estimates(fit, "baseline"), -1.75, atol=0.1)
    assert_allclose(estimates(fit, "intercept", "slope"), [1, 0.5, 1, 0, 0, 0], atol=0.03)
    assert_allclose(estimates(fit, "var_intercept", "var_slope"), 0.25, atol=0.03)
    assert_allclose(estimates(fit, "correlation"), 0, atol=0.08)
    assert_allclose(estimates(fit, "residual_sd"), 0.75, atol=0.01)
    observed = quiet_fit(simulated_model(), visits, method="observed")
    assert (estimates(observed, "association")[[0, 2]] < 0.28).all()


RECOVERY = {
    "one marker": ([jc.Marker("x1")], {"association": [0.5]}),
    "a slope and an average": (
        [jc.Marker("x1", association="slope"), jc.Marker("x2", association="average")],
        {"association": [0.5, 0.4]},
    ),
    "a curve": (
        [jc.Marker("x1", trend="quadratic")],
        {"association": [0.4], "curve": 0.05, "slope": -0.2},
    ),
    "covariates": (
        [jc.Marker("x1", covariates="z"), jc.Marker("x2", trend_covariates="z")],
        {
            "association": [0.4, -0.3],
            "covariates": {"z": "binary"},
            "hazard_covariate": {"z": 0.3},
            "marker_covariate": 0.5,
            "trend_covariate": -0.2,
        },
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "combine"),
    [*((case, "average") for case in RECOVERY), ("covariates", "pseudo_likelihood")],
)
def test_a_large_study_recovers_the_truth(case, combine):
    markers, truth = RECOVERY[case]
    visits = jc.simulate(20_000, markers, grid=GRID, **truth)
    model = simulated_model(markers, covariates=list(truth.get("hazard_covariate", ())))
    fit = quiet_fit(model, visits, method=jc.Calibration(covariance="pooled", combine=combine))
    assert fit.diagnostics.converged
    for parameter in truth.keys() - {"covariates"}:
        given = truth[parameter]
        expected = list(given.values()) if isinstance(given, dict) else given
        assert_allclose(estimates(fit, parameter), expected, atol=0.07, err_msg=parameter)


@pytest.mark.parametrize(
    ("options", "method", "message"),
    [
        ({"link": "logit"}, {}, r"needs link='probit', not 'logit'.*method='exact'"),
        ({"link": "cloglog"}, {}, r"needs link='probit', not 'cloglog'"),
        ({"time_varying": "x3"}, {}, r"time-varying 'x3'.*biases.*method='exact'"),
        ({"time_varying": "x3"}, {"second_stage": "cox"}, r"time-varying 'x3'"),
        ({"link": "logit"}, {"second_stage": "cox"}, "proportional hazards"),
        ({"baseline": "constant"}, {"second_stage": "cox"}, "free baseline"),
        ({"grid": [0, 4]}, {}, r"grid's 2 times, which are too few.*'x1'.*finer grid"),
    ],
)
def test_a_model_that_calibration_cannot_fit_is_refused(options, method, message):
    model = simulated_model(["x1", "x2"], **options)
    with pytest.raises(jc.DataError, match=message):
        model.fit(jc.simulate(), method=jc.Calibration(**method))


def test_a_grid_that_misses_a_bend_of_the_path_is_refused():
    marker = jc.Marker("x1", trend=jc.BrokenLine([2.2, 2.5, 2.8]))
    with pytest.raises(jc.DataError, match="too few to tell the path of 'x1'"):
        simulated_model(marker).fit(jc.simulate(grid=GRID, jitter=0.5))


def test_the_pseudo_likelihood_of_very_many_markers_is_refused():
    model = simulated_model([f"x{p + 1}" for p in range(21)])
    with pytest.raises(jc.DataError, match="up to 20 straight paths"):
        model.fit(jc.simulate(markers=21), method=jc.Calibration(combine="pseudo_likelihood"))


@pytest.mark.parametrize(
    "options",
    [
        {"imputations": 0},
        {"imputations": 2.5},
        {"covariance": "common"},
        {"combine": "mean"},
        {"second_stage": "logit"},
        {"covariate_slopes": "yes"},
        {"covariates_by_stratum": 1},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(jc.DataError, match=next(iter(options))):
        jc.Calibration(**options)


@pytest.mark.slow
def test_the_sampled_probit_is_near_the_maximum_and_predicts_after_loading(tmp_path):
    visits, model = jc.simulate(400, grid=GRID), pbc_shaped_model()
    sampled, maximised = (
        quiet_fit(model, visits, method=jc.Calibration(3, second_stage=stage))
        for stage in ("sampled_probit", "probit")
    )
    table = sampled.tidy()[:8]
    assert (np.abs(table.estimate - maximised.tidy().estimate[:8]) < 0.4 * table.std_error).all()
    assert table.std_error[:3].between(0.03, 0.15).all()
    sampled.save(tmp_path / "fit")
    loaded = jc.load(tmp_path / "fit")
    assert loaded.tidy().equals(sampled.tidy())
    patients = visits[visits.id.isin(visits.id[visits.event == 0].unique()[:5])]
    found, expected = (fit.predict(patients, landmark=1) for fit in (loaded, maximised))
    assert_allclose(found.survival, expected.survival, atol=0.03)
    assert ((found.conf_low <= found.survival) & (found.survival <= found.conf_high)).all()


def test_a_checkpoint_of_the_release_keeps_its_replicates_and_goes_on(tmp_path):
    """Release 0.1.0 wrote the folder's three replicates. It is never to be made again."""
    stored = Path(__file__).parents[1] / "release" / "calibration_checkpoint"
    folder, options = shutil.copytree(stored, tmp_path / "kept"), {"bootstrap": 6, "seed": 5}
    resumed = quiet_fit(pbc_model(), jc.datasets.pbc(), checkpoint=folder, **options)
    fresh = quiet_fit(resumed.model, jc.datasets.pbc(), **options)
    old = np.vstack([np.load(path)["hazard"] for path in sorted(stored.glob("*.npz"))])
    found, new = (fit._record.replicates.parameters.hazard for fit in (resumed, fresh))
    assert_array_equal(found, np.vstack([old, new[3:]]))
    assert (old != new[:3]).all()
