"""Helpers of the tests of `exact` and `bayes`."""

from contextlib import contextmanager
from unittest import mock

import jax
import numpy as np

import jc_jax as jc
from jc_jax.fitting import fit_quietly
from jc_jax.runtime.kernel import Kernel

COLUMNS = {"id": "id", "time": "time", "event_time": "event_time", "event": "event"}


def fit_of(visits, markers, grid, *, method="exact", bootstrap=None, **model):
    described = jc.JointModel(markers, grid=grid, **COLUMNS, **model)
    return fit_quietly(described, visits, method=method, bootstrap=bootstrap, workers=1)


def rows(fit, parameter):
    table = fit.tidy()
    return table[table.parameter == parameter]


def each_subject(fit):
    """The log-likelihood at the estimates, by the subjects' identifiers."""
    record, study = fit._record, fit._study_for()
    at = record.estimate.parameters.map(lambda array: array[None, None])
    values = fit.method.subject_log_likelihood(record.design, study, at)[0, 0]
    return dict(zip(study.histories.ids.astype(str), values, strict=True))


@contextmanager
def kernel_calls():
    """Collect the first call of each kernel."""
    calls, call = {}, Kernel.__call__

    def recorded(kernel, problems, resources, shared=(), **static):
        calls.setdefault(kernel, (problems, shared, static))
        return call(kernel, problems, resources, shared, **static)

    with mock.patch.object(Kernel, "__call__", recorded):
        yield calls


def cuda_platforms(kernel, problems, shared, static):
    batch = jax.tree.map(lambda array: np.asarray(array)[None, :1], problems)
    leaves, tree = jax.tree.flatten((np.int64(1), batch, jax.tree.map(np.asarray, shared)))
    flat = jax.jit(lambda *a: jax.tree.leaves(kernel.batched(**static)(*tree.unflatten(a))))
    with jax.enable_x64(True):
        return jax.export.export(flat, platforms=["cuda"])(*leaves).platforms
