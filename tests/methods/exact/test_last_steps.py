"""A rough rule with its correction must end where rounds with a much finer rule do."""

import numpy as np
import pytest

import jc_jax as jc
from jc_jax.methods.exact.search import rounds
from jc_jax.methods.exact.search.preconditioner import measure_hessian
from jc_jax.methods.exact.search.rounds import Search
from jc_jax.runtime.resources import Resources

COLUMNS = {"id": "id", "time": "day / 365.25", "event_time": "futime / 365.25"}
CAUSES = {"transplant": "status == 1", "death": "status == 2"}
LIVER = jc.Marker("hepato", family="binary", random="intercept")


def searched(markers, event):
    fit = jc.JointModel(markers, **COLUMNS, event=event).fit(jc.datasets.pbc())
    estimator = fit.method.estimator(fit._record.design, fit._study_for(), 0, Resources())
    return estimator._maximise_study()[:2]


@pytest.mark.parametrize(
    ("markers", "event"),
    [
        (["log(bili)"], "status == 2"),
        pytest.param(["log(bili)", "albumin"], CAUSES, marks=pytest.mark.slow),
        pytest.param(["log(bili)", LIVER], "status == 2", marks=pytest.mark.slow),
    ],
)
def test_the_corrected_maximum_is_that_of_a_far_finer_rule(markers, event):
    objective, maximum = searched(markers, event)
    rough, fine, root = maximum.point, maximum.checked, maximum.hessian.preconditioner
    assert rough.quadrature.size < fine.size
    finest = objective.likelihood.at(rough.position, fine.at_refinement(fine.refinement + 2))
    tolerance = maximum.check.tolerance
    corrected, uncorrected = (np.linalg.norm(root @ point.gradient) for point in (finest, rough))
    assert corrected < min(tolerance, uncorrected / 2)
    assert maximum.check.log_likelihood == pytest.approx(finest.log_likelihood, abs=tolerance)
    exact = measure_hessian(objective, finest, root).preconditioner
    np.testing.assert_allclose(*(np.linalg.norm(each, axis=0) for each in (root, exact)), rtol=0.01)


def test_a_hessian_that_stays_stale_is_not_passed_on(monkeypatch):
    monkeypatch.setattr(Search, "_still_serves", lambda *_: False)
    monkeypatch.setattr(rounds, "_TRIES", 1)
    _, maximum = searched([LIVER], "status == 2")
    assert maximum.converged
    assert maximum.hessian is None
