"""The standard scale must describe the very model that the user wrote."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jc_jax as jc
from jc_jax.data.prepare.pipeline import read_study
from jc_jax.data.study import Measurements
from jc_jax.data.tables.records import Records
from jc_jax.design import Design
from jc_jax.design.hazard.carried import last_values
from jc_jax.design.markers.summaries import summarise
from jc_jax.design.parameters import StandardParameters, UserParameters
from jc_jax.design.scaling import Scaling
from tests.methods.studies import simulated_model

GRID = np.array([1.0, 1.5, 3.0, 4.0, 7.0])
MEAN = jc.Association("value", lag=0.5, shared="mean")
MARKERS = [
    jc.Marker(
        "x1",
        trend="quadratic",
        random=["intercept", "time^2"],
        covariates="age",
        trend_covariates="z",
        association=["slope", "average", jc.Association(interaction="age"), MEAN],
    ),
    jc.Marker("x2", association=[jc.Association(by_interval=True), "random_slope"]),
    jc.Marker("x3", random="intercept", covariates="z", association=[MEAN, "random_intercept"]),
]


@pytest.fixture(scope="module")
def study():
    visits = jc.simulate(
        40,
        grid=GRID,
        intercept=[30, -2, 0],
        baseline=-13,
        covariates={"age": lambda rng, n: rng.normal(60, 9, n), "z": "binary"},
        time_varying={"dose": lambda rng, time: rng.normal(5, 2, time.shape)},
        jitter=0.2,
        missing=0.2,
    )
    options = {"covariates": ["z", "age"], "time_varying": "dose", "baseline": [0, 1, 1, 0]}
    model = simulated_model(MARKERS, grid=GRID, **options)
    return model, read_study(model, Records(visits, None, "id"))


@pytest.fixture(scope="module")
def design(study):
    model, study = study
    return Design.build(model, study.coding, Scaling.of(study.histories))


def any_parameters(seed, *shape):
    rng = np.random.default_rng(seed)
    root, hazard = rng.normal(size=(*shape, 5, 5)), rng.normal(size=(*shape, 15))
    fixed, noise = rng.normal(size=(*shape, 11)), rng.random((*shape, 3))
    return UserParameters(hazard, np.zeros(hazard.shape), fixed, root @ root.mT, noise)


@pytest.mark.parametrize("seed", range(3))
def test_the_standard_predictor_equals_the_one_written_out_by_hand(study, design, seed):
    histories, parameters = study[1].histories, any_parameters(seed)
    (z, age), (dose,) = histories.covariates, np.nan_to_num(histories.time_varying)
    g, b = np.random.default_rng(seed).normal(size=(5, 40)), parameters.fixed
    c0, c1, c2 = b[0] + b[3] * age + g[0], b[1] + b[4] * z, b[2] + b[5] * z + g[1]

    def x1(t):
        return c0 + c1 * t + c2 * t**2

    def x3(t):
        return b[8] + b[9] * t + b[10] * z + g[4]

    standard, hazard, paths = design.to_standard(parameters), design.hazard, design.paths
    columns, varying = (
        design.scaling.columns(histories),
        design.scaling.varying(histories.time_varying),
    )
    effects = np.linalg.pinv(paths.random_map) @ g
    for k, t in enumerate(GRID[:-1]):
        average = (x1(1) + 4 * x1((1 + t) / 2) + x1(t)) / 6
        rows = [c1 + 2 * c2 * t, average, x1(t) * age, (x1(t - 0.5) + x3(t - 0.5)) / 2]
        rows += [(b[6] + g[2] + (b[7] + g[3]) * t) * (j == k) for j in range(4)] + [g[3], g[4]]
        rows += [np.full(40, k in (0, 3)), np.full(40, k in (1, 2)), z, age, dose[k]]
        path = (
            hazard.mean_loading.dense(len(hazard.labels))[:, k]
            @ standard.markers.fixed_effects
            @ columns
        )
        found = hazard.level[:, k] @ columns + hazard.varying @ varying[:, k]
        found += (hazard.modifier @ columns) * (
            path + hazard.loading.dense(len(hazard.labels))[:, k] @ effects
        )
        used = study[1].at_risk[k]
        assert_allclose((standard.hazard @ found)[used], (parameters.hazard @ rows)[used], 1e-9)


def test_parameters_survive_the_trip_to_the_standard_scale_and_back(design):
    parameters = any_parameters(0, 2, 3)
    returned = design.to_user(design.to_standard(parameters))
    assert returned.term is None
    for back, given in zip(returned[:5], parameters[:5], strict=True):
        assert_allclose(back, given, atol=1e-9)


def test_a_fixed_effect_that_a_replicate_lacks_stands_in_as_the_mean_of_the_others(design):
    parameters = any_parameters(0, 3)
    expected = parameters.fixed.copy()
    parameters.fixed[0, 3], expected[0, 3] = np.nan, expected[1:, 3].mean()
    assert_allclose(design.to_user(design.to_standard(parameters)).fixed, expected, atol=1e-9)


def test_each_row_of_the_table_holds_what_its_label_says(design):
    parameters = any_parameters(0)
    b, sigma, noise = parameters.fixed, parameters.covariance, parameters.residual_sd
    labels = [label[:2] for label in design.table.labels]
    rows = dict(zip(labels, design.table.values(parameters), strict=True))
    expected = {
        ("association", "x2 in (3, 4]"): parameters.hazard[6],
        ("baseline", "(1, 1.5] and (4, 7]"): parameters.hazard[10],
        ("hazard_covariate", "dose"): parameters.hazard[14],
        ("intercept", "x3"): b[8],
        ("slope", "x2"): b[7],
        ("curve", "x1: time^2"): b[2],
        ("marker_covariate", "x1: age"): b[3],
        ("marker_covariate", "x3: z"): b[10],
        ("trend_covariate", "x1: z × time^2"): b[5],
        ("var_intercept", "x3"): sigma[4, 4],
        ("var_slope", "x2"): sigma[3, 3],
        ("var_curve", "x1: time^2"): sigma[1, 1],
        ("correlation", "x1: time^2 ~ x2: slope"): sigma[1, 3] / (sigma[1, 1] * sigma[3, 3]) ** 0.5,
        ("residual_sd", "x2"): noise[1],
    }
    assert {label: rows[label] for label in expected} == pytest.approx(expected)
    assert len(rows) == len(labels) == 15 + 11 + 15 + 3


@pytest.mark.parametrize("coefficient", range(15))
def test_a_direction_of_divergence_marks_only_the_coefficient_that_runs_away(design, coefficient):
    direction = -np.eye(15)[coefficient]
    found = design.to_user(
        StandardParameters(np.zeros(15), diverging=design.hazard.to_standard(direction))
    )
    assert found.limit.tolist() == direction.tolist()


def test_the_summaries_keep_all_the_sums_of_squares_and_products(study, design):
    histories, paths = study[1].histories, design.paths
    found = summarise(histories, paths)
    for p, series in enumerate(histories.measurements):
        value = (series.value - paths.marker_centre[p]) / paths.marker_scale[p]
        whole = np.column_stack([paths.basis(p, series.time), value])
        for i in range(40):
            rows = whole[series.subject == i]
            short = np.column_stack([found.root[p, ..., i], found.projection[p, :, i]])
            squares = short.T @ short
            squares[-1, -1] += found.leftover[p, i]
            assert_allclose(squares, rows.T @ rows, atol=1e-10)
            assert found.count[p, i] == len(rows)


def test_the_last_value_is_carried_forward_and_values_at_one_time_are_averaged():
    subject, time = np.array([0, 0, 0, 2, 2]), np.array([0.0, 1.0, 1.0, 0.5, 3.0])
    series = Measurements(subject, time, np.array([1.0, 2.0, 4.0, 7.0, 8.0]))
    expected = [[1, np.nan, np.nan, np.nan], [3, np.nan, 7, np.nan], [3, np.nan, 8, np.nan]]
    assert_allclose(last_values(series, np.array([0.0, 1.0, 3.0]), 4), expected)
