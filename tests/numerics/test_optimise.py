import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jc_jax.numerics.optimise import TOLERANCE, inverse_factor, minimise
from jc_jax.numerics.status import Status
from jc_jax.runtime.kernel import Kernel
from jc_jax.runtime.resources import Resources
from jc_jax.runtime.settings import jax_settings

VALLEY, BOWL, BARRIER, SLOPE, KINK = range(5)
SCALES = np.array([1e-6, 1e6])


def objective(x, kind):
    valley = 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    bowl = 0.5 * (((x - 3 * SCALES) / SCALES) ** 2).sum()
    functions = [
        lambda: valley,
        lambda: bowl,
        lambda: (50 * x - jnp.log(x)).sum(),
        lambda: x.sum(),
        lambda: jnp.abs(x - 0.3).sum(),
    ]
    return jax.lax.switch(kind, functions)


def solve(problem):
    """Minimise with a fixed and rough curvature, so that L-BFGS has to learn the rest."""
    kind, start, curvature = problem
    found = minimise(
        lambda x: (*jax.value_and_grad(objective)(x, kind), ()),
        lambda point: (inverse_factor(jnp.diag(curvature)), point.x),
        start,
        report=jnp.zeros(2),
        round_length=30,
        rounds=20,
    )
    return found.point.x, found.status, found.evaluations, found.report


CASES = {
    "valley": (VALLEY, [-1.2, 1.0], [1.0, 1.0]),
    "bowl": (BOWL, [0.0, 0.0], SCALES**-2),
    "solved": (BOWL, 3 * SCALES, SCALES**-2),
    "barrier": (BARRIER, [1.0, 2.0], [1.0, 1.0]),
    "undefined": (BARRIER, [-1.0, 2.0], [1.0, 1.0]),
    "indefinite": (VALLEY, [0.0, 0.0], [-1.0, 1.0]),
    "slope": (SLOPE, [0.0, 0.0], [1.0, 1.0]),
    "kink": (KINK, [1.0, 2.0], [1.0, 1.0]),
}


@pytest.fixture(scope="module", params=[1, 8], ids=["one by one", "vmapped"])
def ends(request):
    problems = tuple(np.array(part) for part in zip(*CASES.values(), strict=True))
    found = Kernel(solve)(problems, Resources(vmap_width=request.param))
    return dict(zip(CASES, zip(*found, strict=True), strict=True))


def test_a_curved_valley_is_followed_to_its_end(ends):
    x, status, _, report = ends["valley"]
    assert status == Status.CONVERGED
    assert_allclose(x, 1, atol=1e-4)
    assert_allclose(report, x, rtol=0)


def test_the_tolerance_is_in_standard_errors_whatever_the_units(ends):
    x, status, evaluations, _ = ends["bowl"]
    assert (status, evaluations) == (Status.CONVERGED, 2)
    assert_allclose(x / SCALES, 3, atol=TOLERANCE)


def test_a_start_at_the_optimum_takes_one_evaluation(ends):
    assert ends["solved"][1:3] == (Status.CONVERGED, 1)


def test_a_step_to_where_the_objective_is_undefined_is_shortened(ends):
    x, status, _, _ = ends["barrier"]
    assert status == Status.CONVERGED
    assert_allclose(x, 1 / 50, atol=1e-6)


@pytest.mark.parametrize("case", ["undefined", "indefinite"])
def test_what_cannot_be_computed_is_not_called_converged(ends, case):
    assert ends[case][1] == Status.NOT_FINITE


@pytest.mark.parametrize("case", ["slope", "kink"])
def test_an_objective_with_no_stationary_point_stalls(ends, case):
    assert ends[case][1] == Status.STALLED


def test_lapack_gets_one_matrix_at_a_time_since_batches_deadlock_among_threads():
    root = np.random.default_rng(0).normal(size=(2, 3, 40, 80))
    with jax_settings():
        lowered = (
            jax.jit(jax.vmap(inverse_factor))
            .trace(root @ root.mT)
            .lower(lowering_platforms=("cpu",))
        )
    batch_axes = re.findall(r'lapack_dpotrf.*num_batch_dims = "(\d+)"', lowered.as_text())
    assert set(batch_axes) == {"0"}
    assert not re.search(r"lapack_.*x40x40x", lowered.as_text())


@pytest.mark.parametrize("size", [1, 8, 40])
def test_the_inverse_factor_is_finite_just_when_every_eigenvalue_is_positive(size):
    rng = np.random.default_rng(size)
    least = np.tile([1e-8, -1e-8, 1.0, -1.0], 5)
    values = np.c_[least, rng.uniform(1, 100, (len(least), size - 1))]
    vectors = np.linalg.qr(rng.normal(size=(len(least), size, size)))[0]
    with jax_settings():
        factors = jax.jit(inverse_factor)(vectors * values[:, None] @ vectors.mT)
    assert (np.isfinite(factors).all(axis=(1, 2)) == (least > 0)).all()
