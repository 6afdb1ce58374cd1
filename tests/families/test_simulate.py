"""`jc.simulate` for each family, judged by the true values that it gives beside the measured."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import jc_jax as jc
from jc_jax.families import FAMILIES

MEANS = {
    "normal": 0.92051303,
    "student": 0.61542576,
    "binary": 0.66363636,
    "ordinal": 1.0,
    "poisson": 1.90909091,
    "negative_binomial": 4.53636364,
}
"""The mean measurement of each family in a small study with the default seed."""


def drawn(*markers, **options):
    return jc.simulate(8000, markers, association=0, baseline=-9, truth=True, **options)


def test_discrete_measurements_have_the_stated_means_and_variances():
    families = "binary", "ordinal", "poisson", "negative_binomial"
    table = drawn(*(jc.Marker(name, family=name) for name in families), threshold=[1, 3], size=4)
    for level, cut in enumerate([0, 1, 3]):
        chance = expit(cut - table.true_ordinal)
        assert (table.ordinal <= level).mean() == pytest.approx(chance.mean(), abs=0.007)
    assert table.binary.mean() == pytest.approx(expit(table.true_binary).mean(), abs=0.007)
    for name, size in (("poisson", np.inf), ("negative_binomial", 4)):
        mean = np.exp(table[f"true_{name}"])
        pearson = (table[name] - mean) / np.sqrt(mean + mean**2 / size)
        assert_allclose([pearson.mean(), pearson.std()], [0, 1], atol=0.02)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_is_drawn_from_its_distribution_function(name):
    family, table = FAMILIES[name], drawn(jc.Marker("x", family=name))
    parameters = np.array([family.default_parameter] if family.parameter else [])
    x, y = table.true_x.to_numpy(), table.x.to_numpy()
    low, high = (family.cdf(x, at, parameters, 0.75) for at in (y - family.is_discrete, y))
    uniform = low + np.random.default_rng(0).random(len(y)) * (high - low)
    assert stats.kstest(uniform, "uniform").pvalue > 0.001


def test_a_seed_gives_the_measurements_that_it_always_gave():
    markers = [jc.Marker(name, family=name) for name in MEANS]
    assert jc.simulate(50, markers)[list(MEANS)].mean().to_dict() == pytest.approx(MEANS)


def test_an_argument_that_no_family_has_is_refused():
    with pytest.raises(TypeError, match="unexpected keyword argument 'sizes'"):
        jc.simulate(sizes=3)


def test_errors_are_students_or_correlated_and_shifted_as_stated():
    markers = jc.Marker("t", family="student"), jc.Marker("x", visit_covariates="batch"), "y"
    options = {"residual_sd": [0.3, 0.5, 2], "time_varying": {"batch": "switch"}}
    table = drawn(*markers, residual_df=3, error_correlation=-0.6, visit_covariate=2, **options)
    assert stats.kstest((table.t - table.true_t) / 0.3, stats.t(3).cdf).pvalue > 0.01
    errors = [table.x - table.true_x - 2 * table.batch, table.y - table.true_y]
    assert_allclose(np.cov(errors), [[0.25, -0.6], [-0.6, 4]], rtol=0.03)


def test_a_limit_censors_the_same_draws_as_cells_or_as_a_flag():
    free, cells = drawn("x"), drawn("x", below={"x": 0.5}, above={"x": 3})
    flagged = drawn(jc.Marker("x", below="low"), below={"x": 0.5})
    assert (cells.x == "<0.5").equals(free.x < 0.5)
    assert (cells.x == ">3.0").equals(free.x > 3)
    assert flagged.low.equals(free.x < 0.5)
    assert flagged.x.equals(free.x.clip(0.5))


@pytest.mark.parametrize(
    ("marker", "options", "fault"),
    [
        (jc.Marker("x", below="low"), {}, "Give the limit too"),
        (jc.Marker("x", family="poisson"), {"below": {"x": 1}}, "not a normal marker"),
        (jc.Marker("x", family="ordinal"), {"threshold": [2, 1]}, "must rise"),
        (jc.Marker("x", family="ordinal", levels=list("abc")), {"threshold": [1, 2]}, "each level"),
        (jc.Marker("x", visit_covariates="batch"), {}, "time_varying="),
        ("x", {"error_correlation": 0.5}, "two or more normal"),
    ],
)
def test_a_truth_that_does_not_fit_the_markers_is_refused(marker, options, fault):
    with pytest.raises(jc.DataError, match=fault):
        jc.simulate(10, marker, **options)
