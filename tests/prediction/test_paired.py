"""The paired comparison of two models' scores, and scores with weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jc_jax as jc

TIMES = {"landmark": 0, "horizon": 1}


def study(seed, count=300):
    """Two risks that are equally good, and go together."""
    rng = np.random.default_rng(seed)
    true, lost = rng.standard_normal(count), rng.exponential(3, count)
    time = rng.exponential(np.exp(0.7 - true))
    risks = expit(true - 0.5 + 0.5 * rng.standard_normal((2, count)))
    return risks, np.minimum(time, lost), time < lost


def scored(risks, time, event, **options):
    return [jc.score_risks(risk, time, event, **TIMES, bootstrap=0, **options) for risk in risks]


def test_the_standard_error_is_the_spread_over_studies_and_the_test_keeps_its_level():
    tables = [jc.compare_accuracy(*scored(*study(k)), bootstrap=100) for k in range(150)]
    found = pd.concat(tables).groupby("metric")
    assert_allclose(found.std_error.mean(), found.difference.std(), rtol=0.15)
    assert (found.p_value.apply(lambda p: (p < 0.05).mean()) < 0.11).all()


def test_subjects_are_paired_by_id_and_must_be_the_same():
    risks, time, event = study(0)
    table = pd.DataFrame({"risk": risks[0], "time": time, "event": event})
    one, shuffled, fewer, other = (
        jc.score_risks(variant.risk, variant.time, variant.event, **TIMES, bootstrap=0)
        for variant in (table, table[::-1], table[1:], table.assign(event=~event))
    )
    assert_allclose(jc.compare_accuracy(one, shuffled)[["difference", "std_error"]], 0, atol=1e-12)
    with pytest.raises(jc.DataError, match="Only one of the two has 1 subject"):
        jc.compare_accuracy(one, fewer)
    with pytest.raises(jc.DataError, match="differ in their subjects' event"):
        jc.compare_accuracy(one, other)


def test_whole_weights_score_as_repeated_subjects():
    (risk, _), time, event = study(1)
    copies = 1 + np.arange(len(time)) % 3
    (weighted,) = scored([risk], time, event, weights=copies, groups=1)
    (repeated,) = scored([risk.repeat(copies)], time.repeat(copies), event.repeat(copies), groups=1)
    assert_allclose(weighted.scores.estimate, repeated.scores.estimate)
    columns = ["predicted", "observed"]
    assert_allclose(weighted.calibration[columns], repeated.calibration[columns])


def test_the_clusters_of_either_are_used_and_the_order_changes_only_the_sign():
    risks, time, event = study(2)
    risks, time, event = risks.repeat(4, axis=1), time.repeat(4), event.repeat(4)
    family = np.arange(len(time)) // 4
    clustered, _ = scored(risks, time, event, cluster=family)
    plain, other = scored(risks, time, event)
    forth, back = (
        jc.compare_accuracy(*both, bootstrap=400)
        for both in [(clustered, other), (other, clustered)]
    )
    assert_allclose(forth[["std_error", "p_value"]], back[["std_error", "p_value"]])
    assert_allclose(forth.conf_low, -back.conf_high)
    # Four copies of a subject say no more than one.
    independent = jc.compare_accuracy(plain, other, bootstrap=400)
    assert_allclose(forth.std_error, 2 * independent.std_error, rtol=0.15)
    (_, regrouped) = scored(risks, time, event, cluster=family // 2)
    with pytest.raises(jc.DataError, match="different clusters"):
        jc.compare_accuracy(clustered, regrouped)


def test_copies_within_a_cluster_do_not_narrow_the_limits_of_calibration():
    (risk, _), time, event = study(3, 90)
    (once,) = scored([risk], time, event, groups=1)
    copies = [risk.repeat(4)], time.repeat(4), event.repeat(4)
    (repeated,) = scored(*copies, groups=1, cluster=np.arange(90).repeat(4))
    columns = ["observed", "conf_low", "conf_high"]
    assert_allclose(repeated.calibration[columns], once.calibration[columns], atol=0.005)
