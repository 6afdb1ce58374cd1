import pytest

import jc_jax as jc

pytestmark = pytest.mark.filterwarnings("ignore::jc_jax.ConvergenceWarning")
COLUMNS = {name: name for name in ("id", "time", "event_time", "event")}


def fitted(visits, markers="x1", **options):
    model = jc.JointModel(markers, grid=range(5), **COLUMNS)
    return model.fit(visits, method=jc.Calibration(**options), bootstrap=0)


@pytest.mark.parametrize(
    ("stage", "link", "true", "warned"),
    [
        ("probit", "probit", 0.4, False),
        ("probit", "probit", 1.5, True),
        ("probit", "probit", 2.0, True),
        ("cox", "cloglog", 0.4, False),
        ("cox", "cloglog", 1.8, True),
    ],
)
def test_strong_associations_shrink_and_are_warned_of(stage, link, true, warned):
    subjects = 4000 if stage == "probit" else 600
    visits = jc.simulate(subjects, 1, association=true, link=link, intercept=0)
    fit = fitted(visits, second_stage=stage)
    assert any("are strong" in warning for warning in fit.convergence_warnings) == warned
    if warned:
        assert fit.tidy().estimate[0] < 0.92 * true


@pytest.mark.slow
def test_a_small_stratum_is_not_sent_to_pooling_and_pooling_states_its_bias():
    visits, markers = jc.simulate(100), ["x1", "x2", "x3"]
    (small,) = (w for w in fitted(visits, markers).convergence_warnings if "small strata" in w)
    assert "pooled" not in small
    assert "biases the associations" in " ".join(str(fitted(visits, covariance="pooled")).split())
