"""However an evaluation is shared out, among pages or threads, the fit is the same."""

import threading
from unittest import mock

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jc_jax as jc
from jc_jax.fitting import fit_quietly
from jc_jax.likelihood import joint
from jc_jax.likelihood.study import parts
from jc_jax.methods.exact.search.guess import first_guess
from jc_jax.runtime import kernel
from jc_jax.runtime.resources import Resources
from jc_jax.runtime.threads import in_threads
from tests.methods.exact.shared import COLUMNS
from tests.methods.studies import GRID

MODEL = jc.JointModel("x", grid=GRID, **COLUMNS)


def simulated(subjects):
    return jc.simulate(subjects, ["x"], grid=GRID, association=1.5, jitter=0.2, seed=2)


def exact(visits, **options):
    return fit_quietly(MODEL, visits, method="exact", **options)


def likelihood_of(fit):
    return fit.method.estimator(fit._record.design, fit._study_for(), 0, Resources())._likelihood


def test_the_number_of_threads_changes_no_digit():
    visits, cuts = simulated(1100), []

    def cut(*arguments, cut=parts.cut):
        cuts.append(len(found := cut(*arguments)))
        return found

    with mock.patch.object(parts, "cut", cut):
        one, three = (exact(visits, workers=workers).tidy() for workers in (1, 3))
    assert max(cuts) > 3  # its three pages were cut further
    assert_array_equal(one[["estimate", "std_error"]], three[["estimate", "std_error"]])


def test_pages_add_up_to_one_call_for_all_subjects():
    likelihood = likelihood_of(exact(simulated(1100)))
    likelihood = likelihood.weighted(np.random.default_rng(0).poisson(size=1100))
    position, nodes = first_guess(likelihood), likelihood.plain_quadrature(2)
    position.x[0] = 0.7
    paged = likelihood.at(position, nodes).evaluation
    with kernel.jax_settings():
        whole = jax.jit(joint.evaluate, static_argnums=4)(
            position.parameters,
            *likelihood.in_blocks(nodes)[0],
            likelihood.terms,
        )
    whole = jax.tree.map(np.asarray, whole)
    whole = whole._replace(subjects=jax.tree.map(likelihood.from_blocks, whole.subjects))
    for ours, theirs in zip(jax.tree.leaves(paged), jax.tree.leaves(whole), strict=True):
        assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)


def test_a_vmap_width_changes_no_replicate():
    visits = simulated(150)
    # With one event in the first interval, some resamples have none, and other outcomes.
    early = visits.id[(visits.event > 0) & (visits.event_time <= GRID[1])].unique()
    visits = visits[~visits.id.isin(early[1:])]
    narrow, wide = (
        exact(visits, bootstrap=7, workers=1, vmap_width=width)._record.replicates
        for width in (1, 4)
    )
    assert 0 < narrow.parameters.limit.any(axis=1).sum() < 7
    for ours, theirs in zip(*map(jax.tree.leaves, (wide, narrow)), strict=True):
        assert_array_equal(ours, theirs)


def test_the_kernel_lowers_for_cuda():
    likelihood = likelihood_of(exact(simulated(150)))
    (part,) = likelihood.in_blocks(likelihood.plain_quadrature())
    leaves, tree = jax.tree.flatten((*first_guess(likelihood), part))
    evaluate = parts.KERNEL.plain(terms=likelihood.terms)
    flat = jax.jit(lambda *arrays: jax.tree.leaves(evaluate(*tree.unflatten(arrays))))
    with kernel.jax_settings():
        assert jax.export.export(flat, platforms=["cuda"])(*leaves).platforms == ("cuda",)


def test_threads_keep_the_order_and_may_be_nested():
    def row(first):
        return in_threads(lambda second: (first, second), range(5), 3)

    assert in_threads(row, range(7), 4) == [[(a, b) for b in range(5)] for a in range(7)]


def test_an_error_in_one_thread_stops_the_others():
    stop, started = threading.Event(), []

    def work(item):
        started.append(item)
        return 1 / 0 if item == 1 else stop.wait(30)

    with pytest.raises(ZeroDivisionError):
        in_threads(work, range(10), 2, stop)
    assert stop.is_set()
    assert sorted(started) == [0, 1]


@pytest.mark.parametrize("cores", [1, 8, 128])
def test_the_width_on_an_accelerator_does_not_follow_the_cores(cores):
    resources = Resources(workers=cores)
    with mock.patch.object(kernel, "device", return_value=mock.Mock(platform="gpu")):
        assert kernel.width_of(resources, 10**6) == 512
        assert kernel.width_of(resources, 10**7) == 64
    assert kernel.width_of(resources, 10**6) == 1
