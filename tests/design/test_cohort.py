"""A cohort's conditioning and its rows, each against the same thing written out another way."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jc_jax as jc
from jc_jax.data.prepare.pipeline import read_study
from jc_jax.data.study import Coding
from jc_jax.data.tables.records import Records
from jc_jax.design import Design
from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.bases import continuous_baseline, ends_of
from jc_jax.design.parameters import UserParameters
from jc_jax.design.scaling import Scaling
from jc_jax.errors import DataError
from jc_jax.model.curves import TimeCurve
from tests.methods.studies import GRID, simulated_model


def build(model, visits):
    study = read_study(model, Records(visits, None, "id"))
    return Design.build(model, study.coding, Scaling.of(study.histories)), study


@pytest.mark.parametrize("errors", ["independent", "correlated"])
def test_the_random_effects_equal_a_dense_normal_conditioning(errors):
    rng = np.random.default_rng(0)
    visits = jc.simulate(60, grid=GRID, covariates={"z": "normal"}, jitter=0.2, missing=0.3, seed=1)
    visits["assay"], visits["hour"] = rng.normal(2, 3, (2, len(visits)))
    markers = [
        jc.Marker("x1", covariates="z", visit_covariates=["assay", "hour"]),
        jc.Marker("x2", random="intercept"),
        jc.Marker("x3", visit_covariates="hour"),
    ]
    design, study = build(simulated_model(markers, errors=errors), visits)
    histories = study.histories
    assert len({len(series.value) for series in histories.measurements}) > 1

    # All of these are on the user's scale, so that the reference shares no matrix with the design.
    root, fixed, sd = rng.normal(size=(5, 5)), rng.normal(size=7), np.array([0.5, 0.8, 1.3])
    sigma, shifts = root @ root.T, [[0.3, -0.2], [], [0.4]]
    correlations = [0.5, -0.3, 0.2] * (errors == "correlated")
    omega = np.zeros((3, 3))
    omega[np.triu_indices(3, 1)] = correlations or 0
    omega = (omega + omega.T + np.eye(3)) * np.outer(sd, sd)
    hazard, psi = np.zeros(len(design.hazard.labels)), np.concatenate([*shifts, correlations])
    at = design.to_standard(UserParameters(hazard, hazard, fixed, sigma, sd, psi))
    cohort = Cohort.of_gaussian_part(design, histories)
    effects, to_user = cohort.random_effects(at, design.measurement.errors), design.paths.random_map

    for i, z in enumerate(histories.covariates[0]):
        lines = [(fixed[0] + fixed[2] * z, fixed[1]), fixed[3:5], fixed[5:7]]
        rows = [
            (p, t, x - lines[p][0] - lines[p][1] * t - w @ shifts[p])
            for p, m in enumerate(histories.measurements)
            for subject, t, x, w in zip(m.subject, m.time, m.value, m.columns.T, strict=True)
            if subject == i
        ]
        marker, time, residual = np.reshape(rows, (-1, 3)).T
        x1, x2, x3 = (marker == p for p in range(3))
        basis = np.column_stack([x1, x1 * time, x2, x3, x3 * time])
        noise = omega[np.ix_(marker.astype(int), marker.astype(int))] * (time[:, None] == time)
        gain = sigma @ basis.T @ np.linalg.inv(basis @ sigma @ basis.T + noise)
        root = to_user @ effects.root[..., i]
        assert_allclose(to_user @ effects.mean[:, i], gain @ residual, atol=1e-8)
        assert_allclose(root @ root.T, sigma - gain @ basis @ sigma, atol=1e-8)


@pytest.mark.parametrize("censored_inside", ["partial", "dropped"])
def test_a_grid_lays_out_the_episodes_as_the_study_counts_its_risk_sets(censored_inside):
    visits, rng = jc.simulate(200, 1, grid=GRID, jitter=0.2, seed=2), np.random.default_rng(3)
    subject = visits.groupby("id").ngroup().to_numpy()
    share, status = rng.random((2, 200))[:, subject], rng.integers(0, 3, 200)[subject]
    # Follow-up ends anywhere, some of it beyond the grid, and half of the subjects enter late.
    end = GRID[0] + share[0] * 1.2 * (GRID[-1] - GRID[0])
    entry = GRID[0] + (subject % 2) * share[1] * (end - GRID[0])
    visits = visits.assign(event_time=end, entry=entry, status=status).query("time < event_time")
    causes = {"a": "status == 1", "b": "status == 2"}
    model = simulated_model(["x1"], event=causes, entry="entry", censored_inside=censored_inside)
    design, study = build(model, visits)
    exposure, failed = study.by_cause(2)
    assert all(of_cause.any() for of_cause in np.split(failed, 2))
    assert ((exposure > 0) & (exposure < 1)).any() == (censored_inside == "partial")

    time, outcomes = design.time_scale.timeline(study.histories, study.episodes(2, study.entry))
    assert time is None
    assert_allclose(outcomes.exposure, exposure, atol=1e-12)
    assert_allclose(outcomes.failed, failed)


@dataclass(frozen=True)
class Line(TimeCurve):
    """A kind of curve that the design does not know."""

    def basis(self, time, ends):
        return np.c_[1 - time, time]

    def names(self, ends):
        return ["at 0", "at 1"]


def test_an_unknown_baseline_or_curve_is_refused():
    coding = Coding((0.0, 9.0), knots=(1.0, 4.0, 8.0))
    with pytest.raises(DataError, match="no baseline 'gompertz'"):
        continuous_baseline("gompertz", coding)
    with pytest.raises(DataError, match="Spline or Piecewise"):
        ends_of(Line(), coding)
    assert continuous_baseline("spline", replace(coding, knots=(1.0,))).names == ["(0, 9]"]
