"""The density that accepts a guided transition, and the choice of its quadrature rule."""

import numpy as np
import pytest

import jc_jax as jc
from jc_jax.fitting import fit_quietly
from jc_jax.likelihood.quadrature.adaptive import Quadrature
from jc_jax.methods.bayes import rules
from jc_jax.methods.bayes.strategy import Strategy

GRADED = Quadrature.smooth(3, subjects=1, refinement=1, graded=True)
PBC = {"id": "id", "time": "day / 365.25", "event_time": "futime / 365.25"}
CAUSES = {"transplant": "status == 1", "death": "status == 2"}


class Found(Exception):
    pass


@pytest.mark.parametrize(
    "options",
    [
        {"markers": "log(bili)", "event": "status == 2", "grid": [0, 1, 3, 6]},
        pytest.param(
            {"markers": ["log(bili)", "albumin"], "event": CAUSES, "covariates": "age"},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {
                "markers": ["log(bili)", jc.Marker("hepato", family="binary", random="intercept")],
                "event": "status == 2",
                "entry": "futime / 3652.5 * (id > 75)",
            },
            marks=pytest.mark.slow,
        ),
    ],
    ids=["a grid", "two causes", "a binary marker and delayed entry"],
)
def test_the_value_alone_is_that_which_comes_with_the_gradient(monkeypatch, options):
    def sample(strategy, mode):
        raise Found(strategy.sampler, mode)

    monkeypatch.setattr(Strategy, "sample", sample)
    model, visits = jc.JointModel(**options, **PBC), jc.datasets.pbc()
    with pytest.raises(Found) as found:
        fit_quietly(model, visits[visits.id <= 150], method="bayes", workers=1)
    sampler, mode = found.value.args
    points = mode.draw(np.random.default_rng(0), 5)
    expected = sampler.at(points, mode.data).log_density
    np.testing.assert_allclose(sampler.values(points, mode.data), expected, rtol=1e-12)


def test_nodes_go_to_the_dimensions_that_need_them():
    """E exp(b'z) = exp(|b|²/2), with a steep, a mild and a flat dimension."""
    slopes = np.random.default_rng(0).uniform(0.5, 1, (64, 3)) * [3, 0.8, 0.05]

    def log_density(quadrature):
        nodes, log_weight, _ = quadrature.rule
        return np.logaddexp.reduce(slopes @ nodes.T + log_weight, axis=1)

    trial = rules.RuleTrial(log_density, 512)
    chosen = trial.fine_enough(rules.coarsest_for_values(GRADED))
    error = np.std(log_density(chosen) - (slopes**2).sum(axis=1) / 2)
    assert error < rules.TOLERANCE
    assert trial.error(chosen) == pytest.approx(error, rel=0.3)
    assert [len(np.unique(column)) for column in chosen.rule.nodes.T] == [7, 2, 1]


def test_a_rule_is_found_by_its_name_and_no_other_name_finds_one():
    rule = GRADED.with_levels([3, 0, -1])
    assert rules.named(rules.name_of(rule), GRADED).levels == (3, 0, -1)
    others = ["3_0", "3_0_-2", "99_0_0", "3_0_-1_guided", ""]
    assert [rules.named(name, GRADED) for name in others] == [None] * len(others)
