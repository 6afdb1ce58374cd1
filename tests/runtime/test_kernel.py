from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jc_jax.runtime import cache, executables, kernel
from jc_jax.runtime.resources import Resources


def counting_kernel():
    """A kernel, and a list that grows whenever it is traced."""
    traces = []

    def function(problem, offset, power):
        traces.append(power)
        return {"sum": (problem["x"] ** power).sum() + offset, "twice": 2 * problem["n"]}

    return kernel.Kernel(function), traces


def problems(count):
    return {
        "x": 1 + 1e-12 * np.arange(3 * count).reshape(count, 3),
        "n": np.arange(count),
    }


@pytest.mark.parametrize("width", [None, 3, 64])
def test_any_number_of_problems_gives_each_its_result_from_one_trace(width):
    run, traces = counting_kernel()
    for count in (1, 2, 31, 33, 130):
        given = problems(count)
        found = run(given, Resources(vmap_width=width), (0.5,), power=2)
        assert isinstance(found["sum"], np.ndarray)
        assert_allclose(found["sum"], (given["x"] ** 2).sum(axis=1) + 0.5, rtol=1e-15)
        assert_array_equal(found["twice"], 2 * given["n"])
    assert traces == [2]


def test_a_static_argument_compiles_anew_and_a_shared_one_does_not():
    run, traces = counting_kernel()
    given = {"x": np.full((1, 3), 2.0), "n": np.zeros(1)}
    calls = [(0.0, 1), (1.0, 1), (0.0, 2)]
    sums = [run(given, Resources(), (shared,), power=power)["sum"][0] for shared, power in calls]
    assert (sums, traces) == ([6, 7, 12], [1, 2])


def test_threads_share_one_compilation_and_all_get_64_bits():
    run, traces = counting_kernel()
    with ThreadPoolExecutor(4) as pool:
        found = list(
            pool.map(lambda n: run(problems(n), Resources(), (0.0,), power=1), range(1, 9))
        )
    assert [(len(one["sum"]), one["sum"].dtype) for one in found] == [
        (n, np.float64) for n in range(1, 9)
    ]
    assert traces == [1]


def test_blocks_add_up_to_the_whole_and_those_not_counted_are_not_read():
    values = np.random.default_rng(0).normal(size=(3, 2, 300))
    blocks = kernel.in_blocks(values, 512, 128)
    blocks[:, 3] = np.nan

    def total(problem):
        return kernel.sum_blocks(lambda block: block.sum(axis=-1), *problem, jnp.zeros(2))

    found = kernel.Kernel(total)((blocks, np.array([3, 1, 0])), Resources())
    assert_allclose(found, [values[0].sum(axis=1), values[1, :, :128].sum(axis=1), [0, 0]])


def test_nearby_sizes_share_a_capacity_that_holds_them():
    for subjects in (1, 500, 513, 1023, 1025, 40_000):
        room = kernel.capacity(subjects)
        assert room >= subjects
        assert room % kernel.block_size(room) == 0
    assert kernel.capacity(1_040_000) == kernel.capacity(1_060_000)


def test_a_wide_kernel_lowers_for_cuda():
    run, _ = counting_kernel()
    wide = jax.tree.map(lambda array: array[None], problems(512))
    with kernel.jax_settings():
        export = jax.export.export(run.batched(power=2), platforms=["cuda"])
        exported = export(np.int64(1), wide, (0.0,))
    assert [result.shape for result in exported.out_avals] == [(1, 512)] * 2


@pytest.fixture
def accelerator(monkeypatch):
    """The CPU, taken for a GPU wherever the layout of a call is chosen."""
    card, cpu = mock.Mock(platform="gpu"), jax.devices()[0]
    put, compiled = jax.device_put, cache.compiled
    monkeypatch.setattr(kernel, "device", lambda: card)
    monkeypatch.setattr(cache, "compiled", lambda name, _, *rest: compiled(name, cpu, *rest))
    monkeypatch.setattr(jax, "default_device", nullcontext)
    monkeypatch.setattr(jax, "device_put", mock.Mock(side_effect=lambda array, _: put(array)))
    return jax.device_put


def test_an_accelerator_pads_a_few_problems_to_a_few(accelerator, monkeypatch):
    run, widths, fill = counting_kernel()[0], {}, kernel._grouped
    for count in (1, 2, 9, 64, 65, 700):
        monkeypatch.setattr(kernel, "_grouped", spy := mock.Mock(side_effect=fill))
        found = run(problems(count), Resources(), (0.0,), power=1)
        assert_array_equal(found["twice"], 2 * np.arange(count))
        widths[count] = spy.call_args.args[2]
    assert widths == {1: 1, 2: 8, 9: 64, 64: 64, 65: 512, 700: 512}


def test_what_the_problems_share_goes_to_an_accelerator_once(accelerator):
    run = kernel.Kernel(lambda x, study: x * study.sum())
    found = run(np.arange(10.0), Resources(vmap_width=2), (np.ones(1000),))
    assert_array_equal(found, 1000 * np.arange(10))
    assert accelerator.call_count == 1


def test_an_array_on_an_accelerator_is_not_brought_back(accelerator):
    study = np.ones(1000)
    assert kernel._as_array(sent := kernel.on_device(study)) is sent


@pytest.mark.parametrize("setting", ["threefry_partitionable", "legacy_prng_key"])
def test_a_setting_that_jax_has_retired_is_not_missed(monkeypatch, setting):
    problem = np.ones((1, 3)), np.array([2]), np.array([[1, 2]], np.uint32)
    expected = kernel.Kernel(drawn)(problem, Resources())
    monkeypatch.delattr(jax, setting)
    assert_array_equal(kernel.Kernel(drawn)(problem, Resources()), expected)


def drawn(problem):
    """Broadcasts, mixes types, makes a NaN on the way and draws from a key of two integers."""
    x, n, key = problem
    total = jnp.nan_to_num(jnp.log(-x)) + (x * jnp.ones((2, 1)) * n).sum(axis=0)
    return total + jax.random.normal(jax.random.split(key)[1], x.shape), jnp.log(-x), x / 0


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("numpy_rank_promotion", "raise"),
        ("numpy_dtype_promotion", "strict"),
        ("transfer_guard", "disallow"),
        ("disable_jit", True),
        ("debug_nans", True),
        ("debug_infs", True),
        ("default_prng_impl", "rbg"),
        ("legacy_prng_key", "error"),
        ("threefry_partitionable", False),
    ],
)
def test_a_users_setting_of_jax_changes_no_result_and_is_left_alone(setting, value):
    problem = np.ones((1, 3)), np.array([2]), np.array([[1, 2]], np.uint32)
    expected = kernel.Kernel(drawn)(problem, Resources())
    with getattr(jax, setting)(value):
        before = jax.config.values
        found = kernel.Kernel(drawn)(problem, Resources())
        assert jax.config.values == before
    assert_array_equal(found, expected)


@pytest.mark.skipif(not executables._regions(), reason="Only Linux limits the mapped regions.")
def test_old_kernels_give_way_before_the_mapped_regions_run_out(monkeypatch):
    monkeypatch.setattr(executables, "_in_memory", OrderedDict())
    run, traces = counting_kernel()

    def call(power):
        found = run(problems(2), Resources(), (0.0,), power=power)["sum"]
        assert_allclose(found, (problems(2)["x"] ** power).sum(axis=1))

    call(1)
    before = executables._regions()
    call(2)
    each = executables._regions() - before
    monkeypatch.setattr(executables, "_most_regions", lambda: 2 * (before + 5 * each))
    for power in range(3, 24):
        call(power)
        call(1)
    assert executables._regions() < before + 10 * each
    call(2)
    assert (traces.count(1), traces.count(2)) == (1, 2)
