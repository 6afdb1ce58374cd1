"""Predictions are made in batches whose memory is bounded, and may skip their limits."""

import jax
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jc_jax as jc
from jc_jax.prediction.dynamic import batches
from jc_jax.prediction.dynamic.forecast import Forecaster
from jc_jax.prediction.dynamic.predictor import Draws
from tests.prediction.oracle import model_of


@pytest.mark.parametrize("method", ["predict", "predict_risk"])
def test_without_intervals_the_estimates_stay_and_no_limit_is_worked_out(
    fit, patient, monkeypatch, method
):
    whole = getattr(fit, method)(patient, landmark=1)
    monkeypatch.delattr(Forecaster, "with_limits")
    bare = getattr(fit, method)(patient, landmark=1, intervals=False)
    assert_frame_equal(bare, whole.drop(columns=["conf_low", "conf_high"]))


def test_a_level_given_as_intervals_is_refused(fit, patient):
    with pytest.raises(jc.DataError, match="intervals must be True or False"):
        fit.predict(patient, landmark=1, intervals=0.9)


def test_long_records_are_grouped_apart_from_the_rest():
    values = np.array([[3, 0, 300, 64, 65, 5000], [70, 0, 1, 1, 1, 1]])
    groups = batches.groups_of_like_size(values)
    assert [group.tolist() for group in groups] == [[1, 3], [0, 2, 4], [5]]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jc_jax.DataWarning")
def test_many_binary_values_make_small_batches_and_change_nobody_elses_prediction(monkeypatch):
    marker = jc.Marker("sign", family="binary", random="intercept")
    study = jc.simulate(500, [marker], association=0.3, covariance=[3.0])
    fit = model_of([marker]).fit(study, method="exact")
    rng, held, integrals = np.random.default_rng(0), [], Draws.at_rows
    visits = pd.concat(
        pd.DataFrame({"id": i, "time": np.linspace(0, 1, n), "sign": rng.integers(0, 2, n)})
        for i, n in enumerate([300, 4] * 8)
    )

    def measured(*arguments):
        found = integrals(*arguments)
        held.append(sum(leaf.nbytes for leaf in jax.tree.leaves(found)))
        return found

    monkeypatch.setattr(Draws, "at_rows", measured)
    together = fit.predict(visits, landmark=1, times=3)
    assert max(held) < 64e6
    for subject in (2, 5):
        alone = fit.predict(visits[visits.id == subject], landmark=1, times=3)
        assert_frame_equal(together[together.id == subject].reset_index(drop=True), alone)
