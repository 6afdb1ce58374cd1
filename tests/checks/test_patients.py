import numpy as np
import pandas as pd
import pytest

import jc_jax as jc
from tests.methods.studies import simulated_model
from tests.results.made_up import made_up

pytestmark = pytest.mark.filterwarnings("error::jc_jax.DataWarning")

CALLS = {
    "predict": lambda fit, visits: fit.predict(visits, landmark=1),
    "paths": lambda fit, visits: fit.predict_paths(visits, landmark=1),
    "effects at a landmark": lambda fit, visits: fit.random_effects(visits, landmark=1),
    "effects": lambda fit, visits: fit.random_effects(visits),
    "accuracy": lambda fit, visits: fit.accuracy(visits, landmark=1, horizon=4, bootstrap=0),
    "residuals": lambda fit, visits: fit.residuals(visits),
    "expected events": lambda fit, visits: fit.expected_events(visits),
}


@pytest.fixture(scope="module")
def albumin(fit_pbc, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "albumin.jcfit"
    fit_pbc("albumin", "exact").save(path)
    return jc.load(path)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_value_in_another_unit_is_named_with_its_subject(albumin, call):
    visits = jc.datasets.pbc().query("day < 400")
    call(albumin, visits)
    visits.loc[visits.id == 7, "albumin"] *= 10
    with pytest.warns(jc.DataWarning, match=r"'albumin' is far outside .* 1 subject \(7\)"):
        call(albumin, visits)


def test_a_missing_code_counts_only_up_to_the_landmark(albumin):
    patient = {"id": ["A", "A"], "day": [0, 500], "albumin": [3.5, 999]}
    albumin.predict(patient, landmark=1)
    with pytest.warns(jc.DataWarning, match=r"\('A'\): 999 is"):
        albumin.predict(patient, landmark=2)


def test_a_batch_in_another_unit_is_found_on_the_log_scale(fit_pbc):
    fit, visits = fit_pbc("log(bili)", "exact"), jc.datasets.pbc()
    with pytest.warns(jc.DataWarning, match=r"'log\(bili\)' has a median of"):
        fit.predict(visits.assign(bili=17.1 * visits.bili), landmark=1)


def test_a_far_covariate_is_named_and_a_rare_finding_is_not():
    drawn = {"age": "normal", "rare": lambda rng, n: 1.0 * (np.arange(n) < 10)}
    visits = jc.simulate(2000, 1, covariates=drawn, time_varying={"dose": "switch"})
    model = simulated_model("x1", grid=range(5), covariates=["age", "rare"], time_varying="dose")
    fit = made_up(model, visits, method=jc.Naive())
    patient = {"id": [1], "time": [0], "x1": [1.0], "age": [0.5], "rare": [1], "dose": [1]}
    fit.predict(patient, landmark=0)
    for name in ("age", "rare", "dose"):
        with pytest.warns(jc.DataWarning, match=f"covariate '{name}' is far outside"):
            fit.predict(patient | {name: [50]}, landmark=0)


def test_each_row_counts_its_values_and_none_is_warned_of(albumin):
    visits = pd.DataFrame(
        {"id": [*"AAAAB"], "day": [0, 100, 300, 900, 800], "albumin": [3.5, None, 3.2, 3.0, 3.1]}
    )
    with pytest.warns(jc.DataWarning, match=r"by the landmark for 1 subject \('B'\)"):
        predicted = albumin.predict(visits, landmark=1)
    assert predicted.measurements.tolist() == [2, 2, 2, 0, 0, 0]
    with pytest.warns(jc.DataWarning, match="by the landmark"):
        albumin.predict_paths(visits, landmark=1)
