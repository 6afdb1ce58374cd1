"""The tests of the hazard's form find each fault, and the option that they name mends it."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import jc_jax as jc
from jc_jax import Association, Covariate, Marker
from jc_jax.errors import ConvergenceWarning
from jc_jax.numerics.chi_square import chi_square_p

COLUMNS = {"id": "id", "time": "time", "event_time": "event_time", "event": "event"}
STEP, YEARS = 0.02, 8
CURVED, CHANGING, DIFFERING = "linear effect", "constant effect over time", "no interaction"


def cohort(log_hazard, size=3000, seed=0):
    """Draw straight true paths that are measured yearly, and events by small steps of time."""
    rng, t = np.random.default_rng(seed), np.arange(0, YEARS, STEP) + STEP / 2
    level, slope, age = rng.normal([0, 0.1, 0], [1, 0.25, 1], (size, 1, 3)).transpose(2, 0, 1)
    arm = rng.integers(0, 2, (size, 1))
    total = np.cumsum(np.exp(log_hazard(level + slope * t, t, arm, age)) * STEP, axis=1)
    fails = ((total < rng.exponential(size=(size, 1))).sum(axis=1) + rng.random(size)) * STEP
    end = np.minimum(fails, rng.uniform(2, 16, size).clip(max=7.5))
    who, year = np.nonzero(np.arange(YEARS) < end[:, None])
    x = level[who, 0] + slope[who, 0] * year + rng.normal(0, 0.5, len(who))
    constant = {"event_time": end, "event": 1 * (end == fails), "arm": arm, "age": age}
    columns = {name: np.ravel(values)[who] for name, values in constant.items()}
    return pd.DataFrame({"id": who, "time": year, "x": x, **columns})


def fit_of(visits, marker="x", covariates=("arm", "age"), method=None, **options):
    """Return a fit and its warnings."""
    model = jc.JointModel(marker, **COLUMNS, covariates=list(covariates), **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = model.fit(visits, method=method, bootstrap=0)
    return fit, [*fit.data_warnings, *fit.convergence_warnings]


def as_advised(warning):
    """The model's options, with the one that a warning gives typed in."""
    typed = re.search(r"(?:marker association=|covariate as )(.*)\. plots", warning)[1]
    option = eval(typed, vars(jc))
    if isinstance(option, Covariate):
        return {"covariates": [option if c == option.expression else c for c in ("arm", "age")]}
    return {"marker": Marker("x", association=option)}


AT, TIMES = np.array([-1.5, -0.75, 0.75, 1.5]), np.array([1, 3, 5])
FAULTS = {
    "arms that cross": (
        lambda x, t, arm, age: -3 + 0.7 * x + arm * np.where(t < 2, 0.7, -0.7),
        (CHANGING, "arm"),
        ({"term": "arm", "given": {"time": [0.7, 4.5]}}, [0.7, -0.7]),
    ),
    "a U": (
        lambda x, t, arm, age: -3.3 + 0.35 * x**2,
        (CURVED, "x"),
        ({"term": "x", "at": AT, "versus": 0}, 0.35 * AT**2),
    ),
    "an effect that differs by arm": (
        lambda x, t, arm, age: -2.5 + (0.8 - 0.5 * arm) * x,
        (DIFFERING, "x × arm"),
        ({"term": "x", "given": {"arm": [0, 1]}}, [0.8, 0.3]),
    ),
    "a threshold": (
        lambda x, t, arm, age: -3 + 0.9 * (x - 0.5).clip(0),
        (CURVED, "x"),
        ({"term": "x", "at": [-1.5, 1.5, 2.5], "versus": -0.5}, [0, 0.9, 1.8]),
    ),
    "an effect that fades": (
        lambda x, t, arm, age: -2.5 + np.exp(-t / 3) * x,
        (CHANGING, "x"),
        ({"term": "x", "given": {"time": TIMES}}, np.exp(-TIMES / 3)),
    ),
    "a covariate's U": (
        lambda x, t, arm, age: -3 + 0.5 * x + 0.25 * age**2,
        (CURVED, "age"),
        ({"term": "age", "at": AT, "versus": 0}, 0.25 * AT**2),
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "a U")) for name in FAULTS]
)
def test_a_fault_is_found_and_is_mended_by_the_option_that_is_named(name):
    log_hazard, expected, (asked, truth) = FAULTS[name]
    visits = cohort(log_hazard)
    plain, (warning,) = fit_of(visits)
    failed = plain.diagnostics.assumptions.query("verdict == 'fails'")
    assert list(zip(failed.assumption, failed.marker, strict=True)) == [expected]

    mended, said = fit_of(visits, **as_advised(warning))
    assert said == []
    ratios = mended.hazard_ratio(**asked)
    assert_allclose((ratios.difference - truth) / ratios.std_error, 0, atol=3)


@pytest.mark.slow
def test_an_export_draws_the_fault_and_then_its_remedy(tmp_path):
    visits = cohort(FAULTS["a U"][0], 800)
    plain, (warning,) = fit_of(visits)
    for name, fit in {"form": plain, "ratios": fit_of(visits, **as_advised(warning))[0]}.items():
        written = fit.export(tmp_path / name)
        assert [p.stem for p in written if p.stem.startswith("hazard-")] == [f"hazard-{name}"]


@pytest.mark.parametrize(
    ("method", "options"),
    [("observed", {}), pytest.param("calibration", {"grid": range(8)}, marks=pytest.mark.slow)],
)
def test_the_other_methods_find_a_u_too(method, options):
    visits = cohort(FAULTS["a U"][0], 1500)
    _, said = fit_of(visits, method=method, **options)
    (warning,) = (text for text in said if "score test" in text)
    assert "is not a straight line, but bends upward" in warning
    assert ("method='exact'" in warning) == (method == "calibration")


@pytest.mark.slow
def test_each_score_test_is_close_to_the_likelihood_ratio_of_its_term():
    visits = cohort(
        lambda x, t, arm, age: -2.6 + (0.6 - 0.12 * arm) * x + 0.04 * x**2 + 0.06 * age**2, seed=1
    )
    plain, _ = fit_of(visits)
    tests = plain.diagnostics.assumptions.set_index(["assumption", "marker"]).p_value
    larger = {
        (CURVED, "x"): {"marker": Marker("x", association=Association(shape="quadratic"))},
        (CURVED, "age"): {"covariates": ["arm", Covariate("age", shape="quadratic")]},
        (DIFFERING, "x × arm"): {
            "marker": Marker("x", association=["value", Association(interaction="arm")])
        },
    }
    for row, options in larger.items():
        ratio = 2 * (fit_of(visits, **options)[0].log_likelihood - plain.log_likelihood)
        assert ratio > 2
        assert chi2.isf(tests[row], 1) ** 0.5 == pytest.approx(ratio**0.5, abs=0.25)


@pytest.mark.slow
def test_a_clear_curve_that_is_too_slight_to_matter_gives_no_warning():
    fit, said = fit_of(cohort(lambda x, t, arm, age: -1 + 0.3 * x + 0.035 * age**2, 8000))
    row = fit.diagnostics.assumptions.set_index(["assumption", "marker"]).loc[CURVED, "age"]
    assert row.p_value < 1e-3
    assert said == []


@pytest.mark.slow
def test_a_changing_effect_whose_zero_is_far_off_is_warned_of_until_it_is_centred():
    visits = cohort(FAULTS["an effect that fades"][0], 1500).eval("x = x + 20")
    fading = Association(over_time=jc.Piecewise([2]))
    model = jc.JointModel(Marker("x", association=fading), **COLUMNS, baseline="weibull")
    with pytest.warns(ConvergenceWarning) as caught:
        model.fit(visits)
    (centred,) = re.findall(r"Centre it, as in '(.*?)'", " ".join(str(w.message) for w in caught))
    fit, said = fit_of(visits, Marker(centred, association=fading), (), baseline="weibull")
    assert not any("Centre it" in text for text in said)
    early, late = fit.hazard_ratio(centred, given={"time": [1, 4]}).difference
    assert early - late > 0.3


@pytest.mark.parametrize("freedom", [1, 2, 3, 8, 11])
def test_the_chi_square_p_value_is_scipys(freedom):
    for statistic in (0, 0.3, 4, 25, 400):
        assert chi_square_p(statistic, freedom) == pytest.approx(chi2.sf(statistic, freedom), 1e-9)
