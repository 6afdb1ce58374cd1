import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jc_jax as jc

matplotlib.use("agg")


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def test_the_patient_plot_shows_the_prediction_from_each_landmark(fit, patient, ax):
    both = pd.concat([patient.assign(id="other", x1=0), patient.assign(id="$_new")])
    assert jc.plots.patient(fit, both, id="$_new", landmark=[0, 1.4], ax=ax) is ax
    survival, x1, _ = ax.child_axes
    early, late = (lines(survival)[f"as known at {time}"] for time in (0, 1.4))
    assert_allclose(late.get_ydata()[1:], fit.predict(patient, landmark=1.4).survival)
    assert early.get_linestyle() != late.get_linestyle()
    assert early.get_marker() != late.get_marker()
    assert_allclose(x1.lines[-1].get_ydata(), patient.x1)


def test_the_patient_plot_of_observed_has_no_paths(carried, patient, ax):
    with pytest.warns(jc.DataWarning, match="carrying"):
        survival, x1, _ = jc.plots.patient(carried, patient, ax=ax).child_axes
    assert len(x1.lines) == 1
    assert "as known at 2.7" in lines(survival)


def test_the_patient_plot_needs_one_patient(fit, table):
    with pytest.raises(jc.DataError, match="Choose one with id"):
        jc.plots.patient(fit, table)


def test_the_residual_plot_shows_one_markers_residuals(fit, ax):
    assert jc.plots.residuals(fit, marker="x2", against="fitted", ax=ax) is ax
    expected = fit.residuals().query("marker == 'x2'")[["fitted", "standardised"]]
    assert_allclose(lines(ax)["measurement"].get_xydata(), expected)


def test_effects_from_the_true_model_lie_on_the_diagonal(exact, ax):
    normal, found = lines(jc.plots.random_effects_qq(exact, ax=ax))["x1: slope"].get_data()
    assert abs(found - normal)[abs(normal) < 2].max() < 0.12


def test_the_event_plot_shows_each_group(fit, ax):
    x, y = lines(jc.plots.expected_events(fit, groups=2, ax=ax))["observed"].get_data()
    assert y.tolist() == fit.expected_events(groups=2).observed.tolist()
    assert (np.diff(x) > 0).all()


def test_markers_from_the_true_model_lie_near_the_simulated_band(exact, ax):
    jc.plots.simulated(exact, marker="x1", replicates=10, ax=ax)
    outline = ax.collections[1].get_paths()[0].vertices
    for time, value in lines(ax)["real median"].get_xydata():
        band = outline[outline[:, 0] == time, 1]
        assert abs(band.min() + band.max() - 2 * value) <= 4 * np.ptp(band) < 1


def test_events_from_the_true_model_lie_near_the_simulated_ranges(exact, ax):
    times, free = lines(jc.plots.simulated(exact, replicates=10, ax=ax))["Kaplan–Meier"].get_data()
    ranges = ax.collections[0].get_segments()
    assert [time for (time, _), _ in ranges] == list(exact.grid[1:])
    for (time, low), (_, high) in ranges:
        assert abs(low + high - 2 * free[times <= time][-1]) <= 4 * (high - low) < 1


def test_accuracy_plots_show_each_model(fit, table, ax):
    results = {
        "_a": fit.accuracy(table, landmark=[1, 2], horizon=4, groups=3),
        "b": fit.accuracy(table, landmark=2, horizon=4, groups=3),
    }
    x, y = lines(jc.plots.accuracy(results, metric="brier", ax=ax))["b"].get_data()
    assert (round(x[0]), y[0]) == (1, results["b"].scores.estimate[1])
    ax.clear()
    curve = lines(jc.plots.calibration(results, ax=ax))["b, 2 to 4"].get_xydata()
    assert_allclose(curve, results["b"].calibration[["predicted", "observed"]])
    assert len(ax.get_legend().texts) == 4


@pytest.mark.parametrize("name", ["residuals", "simulated", "expected_events", "accuracy"])
def test_plots_refuse_the_wrong_kind_of_first_argument(model, name):
    with pytest.raises(jc.DataError, match="must"):
        getattr(jc.plots, name)(model)
