import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jc_jax as jc
from tests.methods import dense
from tests.methods.studies import (
    GRID,
    bind,
    estimates,
    quiet_fit,
    repeated,
    resampled,
    simulated_model,
    table_of,
)

MARKERS = [
    jc.Marker("x1", covariates="age", association=["value", "slope"]),
    jc.Marker("x2", random="intercept", association=["value", jc.Association(interaction="z")]),
    jc.Marker("x3", trend_covariates="z", association="average"),
]
MODEL = simulated_model(MARKERS, covariates="z", time_varying="switched", link="logit")


@pytest.fixture(scope="module")
def visits():
    return jc.simulate(
        200,
        MARKERS,
        grid=GRID,
        covariance=0.1 + 0.3 * np.eye(5),
        covariates={"age": lambda rng, n: rng.normal(60, 9, n), "z": "binary"},
        time_varying={"switched": "switch"},
        marker_covariate=0.01,
        trend_covariate=0.2,
        missing=0.15,
        censoring=0.2,
    )


def test_both_stages_equal_a_dense_version(visits):
    people = visits.groupby("id", as_index=False).first()
    time, age, z, *values = (
        dense.wide(visits, name, people.id) for name in ("time", "age", "z", "x1", "x2", "x3")
    )
    line = dense.powers(time, 2)
    blocks = [
        dense.Block(values[0], np.dstack([line, np.nan_to_num(age)]), line),
        dense.Block(values[1], line, line[..., :1]),
        dense.Block(values[2], np.dstack([line, np.nan_to_num(z * time)]), line),
    ]
    mixed = dense.pairwise(blocks)
    rows = dense.person_periods(people.drop(columns="switched"), GRID)
    rows = rows.merge(visits[["id", "time", "switched"]].rename(columns={"time": "start"}))
    b, g, t = mixed.fixed, dense.laird_ware(blocks, mixed)[0][rows.subject].T, rows.start
    slope, second = b[1] + g[1], b[3] + g[2] + b[4] * t
    columns = [b[0] + g[0] + b[2] * rows.age + slope * t, slope, second, second * rows.z]
    columns += [b[5] + g[3] + (b[6] + g[4] + b[7] * rows.z) * t / 2, np.eye(5)[rows.interval]]
    design = np.column_stack([*columns, rows.z, rows.switched])
    expected = sm.Logit(rows.failed.to_numpy(float), design).fit(disp=False).params

    fit = quiet_fit(MODEL, visits, method="naive")
    found = estimates(fit, "association", "baseline", "hazard_covariate")
    assert_allclose(found, expected, atol=1e-4)
    found = estimates(fit, "intercept", "slope", "marker_covariate", "trend_covariate")
    assert_allclose(found, b[[0, 3, 5, 1, 4, 6, 2, 7]], atol=1e-5)
    variance = np.diag(mixed.covariance[0])
    found = estimates(fit, "var_intercept", "var_slope", "residual_sd")
    assert_allclose(found, [*variance[[0, 2, 3, 1, 4]], *mixed.residual_sd], atol=2e-5)
    correlation = mixed.covariance[0] / np.sqrt(np.outer(variance, variance))
    assert_allclose(estimates(fit, "correlation"), correlation[np.triu_indices(5, 1)], atol=5e-5)


def test_weights_equal_repeated_rows(visits):
    estimator = bind(MODEL, visits, "naive")
    estimator.point()
    counts = resampled(estimator, 2)
    found = table_of(estimator, estimator.replicates([1, 2], counts))
    for replicate, weights in zip(found.to_numpy(), counts, strict=True):
        copies = repeated(visits, estimator.study.histories.ids, weights)
        assert_allclose(
            replicate, quiet_fit(MODEL, copies, method="naive").tidy().estimate, atol=1e-4
        )
