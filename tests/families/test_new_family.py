"""A new family, with its simulation, is one file and one line of `FAMILIES`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import jc_jax as jc
from jc_jax.families import FAMILIES
from jc_jax.runtime.settings import jax_settings
from tests.families.gamma import Gamma

GRID = np.arange(5.0)
TRUTH = {"association": 0.8, "baseline": -2.2, "intercept": 1.0, "slope": 0.1, "shape": 3.0}
VARIANCE = 0.5


@pytest.fixture(scope="module", autouse=True)
def registered():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(FAMILIES, "gamma", Gamma())
        yield


@pytest.fixture(scope="module")
def marker(registered):
    return jc.Marker("x", family="gamma", random="intercept")


@pytest.fixture(scope="module")
def visits(marker):
    return jc.simulate(500, marker, covariance=VARIANCE, **TRUTH)


@pytest.fixture(scope="module")
def model(marker):
    columns = {name: name for name in ("id", "time", "event_time", "event")}
    return jc.JointModel(marker, grid=GRID, baseline="constant", **columns)


@pytest.fixture(scope="module")
def fit(model, visits):
    return model.fit(visits, method="exact")


def law(x, shape):
    return stats.gamma(shape, scale=np.exp(x) / shape)


def by_parameter(fit):
    return fit.tidy().set_index("parameter")


def brute_force(at, visits):
    """On a grid of random intercepts, give two arrays with a column for each.

    The first is each subject's joint density of that intercept and their measurements. The second
    is the chance of being event-free at each time of the grid.
    """
    sd = at["var_intercept"] ** 0.5
    effect = np.linspace(-7, 7, 281) * sd
    level = at["intercept"] + effect
    x = level + at["slope"] * visits[["time"]].to_numpy()
    ids, subject = np.unique(visits.id, return_inverse=True)
    log_density = np.zeros((len(ids), len(effect)))
    np.add.at(log_density, subject, law(x, at["shape"]).logpdf(visits[["x"]].to_numpy()))
    weights = stats.norm.pdf(effect, 0, sd) * (effect[1] - effect[0])
    eta = at["baseline"] + at["association"] * (level + at["slope"] * GRID[:-1, None])
    survival = np.vstack([np.ones(len(effect)), stats.norm.sf(eta)]).cumprod(axis=0)
    return np.exp(log_density) * weights, survival


@pytest.mark.parametrize("shape", [0.05, 1.0, 3.0, 99.9, 100.1, 1e4])
def test_the_density_distribution_mean_and_draws_agree_with_scipy(shape):
    family, parameters, expected = Gamma(), np.array([shape]), law(1.3, shape)
    y = expected.ppf([0.001, 0.2, 0.5, 0.999])
    x, side = np.full(len(y), 1.3), np.zeros(len(y))
    assert_allclose(family.log_density(x, y, side, parameters, 1), expected.logpdf(y), atol=1e-9)
    assert_allclose(family.cdf(x, y, parameters, 1), expected.cdf(y), rtol=1e-9)
    assert_allclose(family.mean(x, parameters, np.zeros(0)), expected.mean())
    drawn = family.draw(np.random.default_rng(0), np.full(20_000, 1.3), parameters, 1)
    assert stats.kstest(drawn, expected.cdf).pvalue > 0.01


def test_the_compiled_density_is_the_same_and_has_a_finite_gradient_at_padding():
    family, y = Gamma(), np.array([0.0, 0.4, 7.0])

    def log_density(shape):
        constant, settings = family.prepare(jax.numpy.asarray(y), 0 * y, shape[None], 1.0)
        return constant + family.kernel(jax.numpy.ones(3), *settings)

    with jax_settings():
        values, slopes = jax.jit(lambda shape: jax.jvp(log_density, [shape], [1.0]))(2.5)
    assert_allclose(values[1:], law(1, 2.5).logpdf(y[1:]), rtol=1e-10)
    assert np.isfinite([values, slopes]).all()


@pytest.mark.parametrize(("given", "shapes"), [({}, [4, 4]), ({"shape": [0.5, 9]}, [0.5, 9])])
def test_simulate_takes_the_new_parameter_by_its_name(given, shapes):
    markers = [jc.Marker(name, family="gamma") for name in "ab"]
    table = jc.simulate(2000, [markers[0], "normal", markers[1]], truth=True, **given)
    for name, shape in zip("ab", shapes, strict=True):
        uniform = law(table[f"true_{name}"], shape).cdf(table[name])
        assert stats.kstest(uniform, "uniform").pvalue > 0.01


def test_simulate_refuses_a_shape_that_is_not_positive(marker):
    with pytest.raises(jc.DataError, match="shape must lie between"):
        jc.simulate(10, marker, shape=0)


def test_a_measurement_outside_the_support_is_refused(model, visits):
    with pytest.raises(jc.DataError, match="above zero"):
        model.check(visits.assign(x=visits.x.mask(visits.index == 3, 0.0)))


def test_the_fit_recovers_the_truth(fit):
    table, truth = by_parameter(fit), TRUTH | {"var_intercept": VARIANCE}
    assert set(table.index) == set(truth)
    for name, value in truth.items():
        assert abs(table.estimate[name] - value) < 3 * table.std_error[name] < 0.6
    assert fit.convergence_warnings == fit.data_warnings == ()


def test_the_fit_is_the_maximum_of_a_dense_integral(fit, visits):
    table, subjects = by_parameter(fit), visits.drop_duplicates("id")
    end, failed = np.ceil(subjects.event_time).astype(int), subjects[["event"]].to_numpy() > 0

    def log_likelihood(at):
        density, survival = brute_force(at, visits)
        outcome = np.where(failed, survival[end - 1] - survival[end], survival[end])
        return np.log((density * outcome).sum(axis=1)).sum()

    assert fit.log_likelihood == pytest.approx(log_likelihood(table.estimate), abs=0.01)
    for step in 0.01 * np.diag(table.std_error):
        rise = log_likelihood(table.estimate + step) - log_likelihood(table.estimate - step)
        assert abs(rise / 0.02) < 0.05  # the slope, per standard error


def test_the_shape_is_printed_with_an_interval_on_the_log_scale(fit):
    shape = by_parameter(fit).loc["shape"]
    assert shape.conf_low * shape.conf_high == pytest.approx(shape.estimate**2)
    assert "Shape of the gamma distribution" in str(fit.full())


def test_a_saved_fit_predicts_what_a_dense_integral_does(fit, visits, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = jc.load(tmp_path / "fit")
    assert_frame_equal(loaded.tidy(), fit.tidy())
    patients = visits.query("id <= 6 and time <= 1")
    density, survival = brute_force(by_parameter(fit).estimate, patients)
    curves = density @ survival[1:].T
    predicted = loaded.predict(patients, landmark=1, intervals=False)
    assert_allclose(predicted.survival, (curves[:, 1:] / curves[:, :1]).ravel(), atol=1e-3)


def test_a_study_drawn_from_the_fit_gives_the_fit_back(fit, model):
    first, second = by_parameter(fit), by_parameter(model.fit(fit.simulate(), method="exact"))
    assert ((first.estimate - second.estimate).abs() < 3 * first.std_error).all()
