"""What a journal asks of a figure: numbers, round ticks, and names that can be read."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jc_jax as jc
from jc_jax.data.prepare.pipeline import prepare
from jc_jax.plots.replicates import draw_kaplan_meier
from tests.results.made_up import made_up, pbc_model

LABELS = {
    "bili": "Serum total bilirubin concentration at the central laboratory (mg/dl)",
    "albumin": "albumin_in_serum_by_bromocresol_green_at_the_central_laboratory_v2",
    "protime": "Prothrombin time",
}


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def beside(ax, axis):
    return [text.get_text() for text in getattr(ax.child_axes[0], axis).get_ticklabels()]


@pytest.mark.parametrize("size", [1e-4, 0.03, 0.4, 1, 2, 4, 9, 60, -0.4, -2, -60])
def test_a_ratio_axis_has_a_tick_at_one(size):
    fit = made_up(pbc_model(link="logit"), replicates=0, std_error=abs(size) / 9)
    fit._record.estimate.parameters.hazard[:] *= size
    ticks = fit.plot(ratio=True, ax=Figure().subplots()).get_xticks()
    assert np.isclose(ticks, 1, rtol=1e-12, atol=0).sum() == 1
    assert 2 <= len(ticks) <= 8


def test_the_numbers_beside_a_forest_are_those_of_the_tidy_table():
    fit = made_up(pbc_model(link="cloglog"))
    rows = fit.tidy()[["hazard_ratio", "hazard_ratio_low", "hazard_ratio_high"]][:2].to_numpy()
    expected = ["{:.2f} ({:.2f} to {:.2f})".format(*row) for row in rows]
    assert beside(fit.plot(ratio=True), "yaxis") == expected


def test_kaplan_meier_is_scipys_in_steps_over_the_numbers_at_risk():
    subjects, ax = jc.datasets.pbc().groupby("id").first(), Figure().subplots()
    time = subjects.futime / 365.25
    draw_kaplan_meier(ax, prepare(pbc_model(), jc.datasets.pbc()), (0, 4), None)
    curve = stats.ecdf(stats.CensoredData.right_censored(time, subjects.status == 0)).sf
    x, y = ax.lines[0].get_data()
    assert ax.lines[0].get_drawstyle() == "steps-post"
    assert set(x) == {0, 4, *time[(subjects.status > 0) & (time < 4)]}
    np.testing.assert_allclose(y, curve.evaluate(x))
    assert beside(ax, "xaxis") == [str((time >= t).sum()) for t in range(5)]


@pytest.mark.parametrize(
    "draw",
    [
        lambda fit: fit.plot(ratio=True, per_sd=True),
        lambda fit: jc.plots.forest(dict.fromkeys(LABELS.values(), fit)),
        jc.plots.correlations,
        jc.plots.distribution,
        jc.plots.mean_paths,
    ],
)
def test_long_names_are_whole_inside_the_figure_and_clear_of_each_other(draw):
    markers = [jc.Marker(name, label=label) for name, label in LABELS.items()]
    ax = draw(made_up(pbc_model(markers, link="logit")))
    ax.figure.draw_without_rendering()
    texts = [ax.xaxis.label, ax.yaxis.label, *(ax.get_legend().texts if ax.get_legend() else [])]
    for axis in (ax.xaxis, ax.yaxis, *(child.yaxis for child in ax.child_axes)):
        texts += [text for text in axis.get_ticklabels() if " " in text.get_text()]
    assert LABELS["bili"] in " ".join(" ".join(text.get_text() for text in texts).split())
    boxes = [text.get_window_extent() for text in texts if text.get_text()]
    assert all(ax.figure.bbox.count_contains(box.corners()) == 4 for box in boxes)
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
