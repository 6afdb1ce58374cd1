"""Fits whose numbers are invented, so that any outcome can be had without an optimiser."""

import numpy as np

import jc_jax as jc
from jc_jax.data.prepare.pipeline import prepare
from jc_jax.design.parameters import UserParameters
from jc_jax.design.scaling import Scaling
from jc_jax.methods.base import Estimate, Replicates
from jc_jax.methods.record import Record
from jc_jax.numerics.status import Status

COLUMNS = {
    "id": "id",
    "time": "day / 365.25",
    "event_time": "futime / 365.25",
    "event": "status > 0",
}
HOSTILE = ["<script>document.title='ran'</script>", "=1+1", r"$\frac{$", "_a\x1b[31m"]
HOSTILE_LEVEL = "<img src=x onerror=\"document.title='ran'\">"


def pbc_model(markers=("log(bili)", "albumin"), **options):
    return jc.JointModel(markers, **{**COLUMNS, "grid": [0, 1, 2, 4], **options})


def hostile_study():
    """A model and data whose names are markup, formulas, mathematics and terminal codes."""
    names = dict(zip(["bili", "albumin", "protime", "ast"], HOSTILE, strict=True))
    visits = jc.datasets.pbc().rename(columns=names)
    visits["site"] = np.where(visits.id % 2, "0 home", HOSTILE_LEVEL)
    return pbc_model(HOSTILE, covariates=["site"]), visits


def random_parameters(design, markers, rng, *leading):
    """The estimates are about 1, with an SD of 0.1."""
    size, paths = len(design.hazard.labels), design.paths
    hazard, limit = rng.normal(1, 0.1, (*leading, size)), np.zeros((*leading, size))
    if not markers:
        return UserParameters(hazard, limit)
    effects = len(paths.random_labels)
    root = np.eye(effects) + rng.normal(0, 0.1, (*leading, effects, effects))
    return UserParameters(
        hazard,
        limit,
        rng.normal(1, 0.1, (*leading, len(paths.fixed_labels))),
        root @ root.mT,
        rng.normal(1, 0.1, (*leading, len(paths.markers))),
    )


def made_up(
    model=None,
    visits=None,
    *,
    method=None,
    replicates=200,
    chains=None,
    limits=(),
    replicate_limits=(),
    failed=slice(0),
    data_warnings=(),
    **estimate,
):
    """`limits` lists (row, limit), and `replicate_limits` lists (replicates, row, limit)."""
    model, method = model or pbc_model(), method or jc.Calibration()
    study = prepare(model, jc.datasets.pbc() if visits is None else visits)
    design = method.design(model, study.coding, Scaling.of(study.histories))
    rng = np.random.default_rng(0)

    def invent(*leading):
        return random_parameters(design, method.models_markers, rng, *leading)

    point, bootstrap = invent(), None
    for row, limit in limits:
        point.hazard[row], point.limit[row] = 1234.5, limit
    if chains:
        estimate["draws"], replicates = invent(*chains), 0
    if replicates:
        parameters, status = invent(replicates), np.zeros(replicates, dtype=int)
        for chosen, row, limit in replicate_limits:
            parameters.limit[chosen, row] = limit
            status[chosen] = Status.CONVERGED if np.isnan(limit) else Status.DIVERGED
        status[failed], parameters.hazard[failed] = Status.STALLED, 1e6
        bootstrap = Replicates(parameters, status, {"shared_strata": np.arange(replicates) % 3})
    for name in ("std_error", "monte_carlo_error"):
        if name in estimate:
            estimate[name] = np.full(len(design.table.labels), estimate[name])
    record = Record(
        design,
        method,
        7,
        0.95,
        study.usage,
        study.fingerprint,
        Estimate(point, **estimate),
        bootstrap,
    )
    return jc.Fit(record, study, data_warnings)
