"""The summaries of real and simulated studies, against NumPy's and against a study at a time."""

from dataclasses import replace

import numpy as np
import pytest

import jc_jax as jc
from jc_jax.data.prepare.pipeline import prepare
from jc_jax.design.scaling import Scaling
from jc_jax.plots.summaries import MarkerSummary
from jc_jax.prediction.replication.studies import Replicator
from jc_jax.prediction.times import visit_marks
from jc_jax.report import figures
from tests.results.made_up import made_up, pbc_model


@pytest.mark.parametrize("position", [0, 1])
def test_a_markers_summary_is_numpys_at_each_mark_and_nan_where_it_has_no_value(position):
    visits = jc.datasets.pbc()
    model = pbc_model(["log(bili)", jc.Marker("stage", family="ordinal")], grid=None)
    real = prepare(model, visits)
    design = jc.Exact().design(model, real.coding, Scaling.of(real.histories))
    # The first and the last marks have no values, and some between have only one or two.
    fewer = [
        series.take(np.flatnonzero((abs(series.time - 6) < 4) & (series.subject % 30 == 0)))
        for series in real.histories.measurements
    ]
    other = replace(real, histories=real.histories.with_measurements(fewer))

    marks, measured = visit_marks(model, real), other.histories.measurements[position]
    used = np.unique(abs(real.histories.measurements[position].time - marks[:, None]).argmin(0))
    nearest = abs(measured.time - marks[:, None]).argmin(0)
    expected = np.full((3, len(used)), np.nan)
    for k, mark in enumerate(used):
        if (values := measured.value[nearest == mark]).size:
            above = values > design.measurement.scores(1)[:3, None]
            expected[:, k] = above.mean(1) if position else np.quantile(values, [0.9, 0.5, 0.1])
    assert np.isnan(expected[:, [0, -1]]).all()
    np.testing.assert_allclose(MarkerSummary(design, real, position)(other), expected, atol=1e-14)


def test_a_report_simulates_each_study_once_and_draws_what_each_plot_would_alone(monkeypatch):
    fit, numbers, draw = made_up(pbc_model(), replicates=0, std_error=0.1), [], Replicator.__call__

    def counted(self, seed, number):
        numbers.append(number)
        return draw(self, seed, number)

    (plan,) = (plan for plan in figures._data_plans(fit, fit._study) if plan.name == "simulated")
    alone = figures._draw(plan, ())
    monkeypatch.setattr(Replicator, "__call__", counted)
    with figures.sharing():
        together = figures._draw(plan, ())
    assert numbers == list(range(100))
    np.testing.assert_array_equal(together.pixels, alone.pixels)
