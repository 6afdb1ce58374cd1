"""However the work is split, the numbers are the same, and little is compiled twice."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jc_jax as jc
from jc_jax.resampling import Bootstrap
from jc_jax.runtime import cache, kernel
from tests.methods.studies import GRID, bind, pbc_model, pbc_shaped_model, quiet_fit, resampled

METHODS = {
    "calibration": jc.Calibration(4),
    "observed": jc.Observed(),
    "naive": jc.Naive(),
    "cox": jc.Calibration(2, second_stage="cox"),
    "pseudo_likelihood": jc.Calibration(2, combine="pseudo_likelihood"),
}


CALIBRATIONS = "calibration", "cox", "pseudo_likelihood"


def cases(*quick, among=METHODS):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in among]


def numbers(method, **settings):
    fit = quiet_fit(pbc_model(), jc.datasets.pbc(), method=METHODS[method], bootstrap=6, **settings)
    record = fit._record
    assert (record.replicates.status <= 1).all()
    return np.vstack(
        [fit.tidy().estimate, record.design.table.values(record.replicates.parameters)]
    )


@pytest.mark.parametrize("method", cases("calibration", "observed"))
def test_a_replicate_does_not_depend_on_the_others_in_its_chunk(method):
    estimator = bind(pbc_model(), jc.datasets.pbc(), METHODS[method])
    estimator.point()
    counts, values = resampled(estimator, 5), estimator.design.table.values
    together = values(estimator.replicates([1, 2, 3, 4, 5], counts).parameters)
    for chunk in (np.array([2]), np.array([4, 0])):
        apart = values(estimator.replicates(chunk + 1, counts[chunk]).parameters)
        assert_allclose(apart, together[chunk], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("method", cases("calibration", "observed"))
@pytest.mark.parametrize("settings", [{"workers": 3}, {"memory": "1MB"}], ids=str)
def test_workers_and_memory_change_no_number(method, settings):
    assert_allclose(numbers(method, **settings), numbers(method), rtol=1e-7, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["calibration", "observed"])
def test_the_width_of_the_vmap_changes_no_number(method):
    assert_allclose(numbers(method, vmap_width=4), numbers(method), rtol=1e-5, atol=1e-6)


def test_the_seed_changes_the_draws():
    assert (numbers("calibration", seed=1)[:, :3] != numbers("calibration")[:, :3]).all()


def test_neither_row_order_nor_the_type_of_identifier_changes_a_number():
    pbc = jc.datasets.pbc()
    shuffled = pbc.sample(frac=1, random_state=0).assign(
        id=lambda t: "p" + (999 - t.id).astype(str)
    )
    plain, other = (quiet_fit(pbc_model(), one, bootstrap=4).tidy() for one in (pbc, shuffled))
    assert plain.equals(other)


def test_the_units_of_time_and_markers_change_only_the_scale():
    visits = jc.simulate(grid=GRID, jitter=0.2)
    days = visits.assign(
        time=visits.time * 365, event_time=visits.event_time * 365, x1=1e4 * visits.x1 + 1e7
    )
    plain = quiet_fit(pbc_shaped_model(), visits).tidy().set_index("parameter").estimate
    other = (
        quiet_fit(pbc_shaped_model(grid=np.array(GRID) * 365), days).tidy().set_index("parameter")
    )
    unit = np.array([1e4, 1, 1])
    scales = {"association": 1 / unit, "slope": unit / 365, "residual_sd": unit, "correlation": 1}
    for parameter, scale in scales.items():
        assert_allclose(other.estimate[parameter] / scale, plain[parameter], atol=1e-5)


def test_a_fit_leaves_the_precision_of_jax_as_it_was():
    before = jax.config.jax_enable_x64
    numbers("observed")
    assert jax.config.jax_enable_x64 == before


@pytest.fixture
def compiled(monkeypatch):
    """The identity of each kernel that has to be built."""
    built, build = [], cache.compiled
    monkeypatch.setattr(cache, "compiled", lambda *given: built.append(given[0]) or build(*given))
    return built


def test_a_second_study_of_about_the_same_size_compiles_nothing(compiled):
    quiet_fit(pbc_shaped_model(), jc.simulate(300, grid=GRID))
    compiled.clear()
    other = jc.simulate(340, grid=GRID, jitter=0.2, censoring=0.2, seed=1)
    quiet_fit(pbc_shaped_model(), other, method=jc.Calibration(7), bootstrap=3, workers=2)
    assert compiled == []


def test_the_point_estimate_and_the_bootstrap_share_one_program(monkeypatch):
    used, find = [], kernel.Kernel._executable
    monkeypatch.setattr(
        kernel.Kernel, "_executable", lambda *given: used.append(find(*given)) or used[-1]
    )
    quiet_fit(pbc_model(), jc.datasets.pbc(), bootstrap=3)
    assert len(used) >= 3
    assert len(set(map(id, used))) == 1


@pytest.mark.parametrize("method", cases("calibration", among=CALIBRATIONS))
def test_a_chunk_is_one_program_that_lowers_for_cuda_and_never_calls_the_host(method, monkeypatch):
    calls, estimator = [], bind(pbc_model(), jc.datasets.pbc(), METHODS[method], vmap_width=8)

    def lowered(self, arguments, static, jit):
        export = jax.export.export(jit(**static), platforms=["cuda"])
        calls.append((exported := export(*arguments), arguments[1], static["plan"]))
        results = [np.ones(result.shape, result.dtype) for result in exported.out_avals]
        return lambda *_: jax.tree.unflatten(exported.out_tree, results)

    monkeypatch.setattr(kernel.Kernel, "_executable", lowered)
    assert len(Bootstrap(METHODS[method], estimator, 8).run().status) == 8
    ((exported, batch, plan),) = calls
    assert batch.key.shape[1] == 8
    assert plan.width == METHODS[method].imputations
    assert (batch.counts[0].sum(axis=-1) == 312).all()
    assert all(result.size <= batch.key.size * 6**3 for result in exported.out_avals)
    outside = set(re.findall(r"custom_call @(\w+)", exported.mlir_module()))
    assert all(name.startswith("cu") for name in outside)
    assert not re.search("callback|infeed|outfeed|stablehlo.(send|recv)", exported.mlir_module())


@pytest.mark.parametrize("method", cases(among=["observed", "naive"]))
def test_every_kernel_of_a_fit_lowers_for_cuda_with_a_wide_vmap(method, monkeypatch):
    calls, call = {}, kernel.Kernel.__call__

    def recording(self, problems, resources, shared=(), **static):
        calls[self] = problems, shared, static
        return call(self, problems, resources, shared, **static)

    monkeypatch.setattr(kernel.Kernel, "__call__", recording)
    quiet_fit(pbc_model(), jc.datasets.pbc(), method=METHODS[method])
    assert calls
    for one, (problems, shared, static) in calls.items():
        wide = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((1, 512, *a.shape[1:]), a.dtype), problems
        )
        with kernel.jax_settings():
            export = jax.export.export(one.batched(**static), platforms=["cuda"])
            exported = export(np.int64(1), wide, shared)
        assert {result.shape[:2] for result in exported.out_avals} == {(1, 512)}
        assert "lapack" not in exported.mlir_module()
