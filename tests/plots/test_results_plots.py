import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure

import jc_jax as jc
from jc_jax.plots.style import series
from tests.results.made_up import HOSTILE, hostile_study, made_up, pbc_model


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def fit():
    return made_up()


def line(ax, name):
    return next(one for one in ax.lines if one.get_label().startswith(name))


def ticks(ax):
    return [text.get_text() for text in ax.get_yticklabels()]


def test_the_forest_shows_the_tidy_table(fit, ax):
    assert fit.plot(ax=ax) is ax
    rows = fit.tidy()[:2]
    assert ticks(ax) == list(rows.term)
    np.testing.assert_allclose(line(ax, "calibration").get_xdata(), rows.estimate)
    limits = np.array(ax.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(limits, rows[["conf_low", "conf_high"]])


def test_per_sd_multiplies_by_the_sd_of_the_true_values_at_the_start(fit, ax):
    rows = fit.tidy()
    expected = rows.estimate[:2] * np.sqrt(
        rows.query("parameter == 'var_intercept'").estimate.array
    )
    np.testing.assert_allclose(line(fit.plot(per_sd=True, ax=ax), "cal").get_xdata(), expected)
    assert "per SD of the true value" in ax.get_xlabel()


@pytest.mark.slow
@pytest.mark.parametrize("design", [{"residual_sd": 1.0}, {"slope": 0.4, "baseline": -4}])
def test_a_ratio_per_sd_is_not_inflated_by_noise_or_drift(design, ax):
    truth = {"association": np.log(2), "covariance": [1, 0.05], "baseline": -3} | design
    visits = jc.simulate(3000, 1, grid=None, visits=range(8), **truth)
    model = jc.JointModel("x1", id="id", time="time", event_time="event_time", event="event")
    model.fit(visits).plot(per_sd=True, ratio=True, ax=ax)
    assert line(ax, "exact").get_xdata() == pytest.approx([2.0], abs=0.15)


@pytest.mark.slow
def test_with_age_as_the_clock_the_sd_is_that_of_a_typical_entrant(ax, tmp_path):
    # The paths have an SD of 1 at age 60, and of 4 when they are extended back to the youngest.
    rng, count = np.random.default_rng(0), 800
    age = np.r_[20, rng.normal(60, 2, count - 1)]
    level, slope = rng.normal(size=count), rng.normal(0, 0.1, count)
    end = age + rng.exponential(8, count).clip(max=8)
    who, year = np.nonzero(age[:, None] + np.arange(8) < end[:, None])
    time = age[who] + year
    value = level[who] + slope[who] * (time - 60) + rng.normal(0, 0.3, len(who))
    visits = {"id": who, "t": time, "x": value, "age": age[who], "end": end[who]}
    columns = {"id": "id", "time": "t", "event_time": "end", "event": "end < age + 7.99"}
    model = jc.JointModel("x", **columns, entry="age", truncation="conditional")
    model.fit(visits).save(tmp_path / "fit.jcfit")
    fit = jc.load(tmp_path / "fit.jcfit")
    (per_sd,) = line(fit.plot(per_sd=True, ax=ax), "exact").get_xdata()
    assert per_sd / fit.tidy().estimate[0] == pytest.approx(level.std(), rel=0.05)


def test_with_no_model_of_the_markers_the_sd_is_that_of_the_measurements_used(ax):
    fit, used = made_up(method=jc.Observed()), jc.datasets.pbc().query("day <= 1461")
    expected = fit.tidy().estimate[:2] * [np.std(np.log(used.bili)), np.std(used.albumin)]
    np.testing.assert_allclose(line(fit.plot(per_sd=True, ax=ax), "obs").get_xdata(), expected)


def test_methods_that_are_compared_on_the_same_data_share_the_sd(fit, ax):
    observed, exact = made_up(method=jc.Observed()), made_up(method=jc.Exact(), replicates=0)
    exact._record.estimate.parameters.covariance[:] = 4 * np.eye(4)
    other = made_up(visits=jc.datasets.pbc().query("id > 9"))
    jc.plots.forest(
        {"obs": observed, "cal": fit, "exact": exact, "other": other}, per_sd=True, ax=ax
    )
    for name, one in {"obs": observed, "cal": fit}.items():
        np.testing.assert_allclose(line(ax, name).get_xdata(), 2 * one.tidy().estimate[:2])
    assert (line(ax, "other").get_xdata() < 1.5 * other.tidy().estimate[:2]).all()


def test_ratios_go_on_a_log_axis(ax):
    fit = made_up(pbc_model(link="logit"))
    fit.plot(ratio=True, ax=ax)
    assert ax.get_xscale() == "log"
    np.testing.assert_allclose(line(ax, "cal").get_xdata(), fit.tidy().odds_ratio[:2])


def test_several_fits_share_rows_and_name_their_scales_when_these_differ(fit, ax):
    other = made_up(pbc_model(["protime", "albumin"], link="logit"), method=jc.Observed())
    jc.plots.forest([fit, other], ax=ax)
    assert ticks(ax) == ["log(bili)", "albumin", "protime"]
    assert line(ax, "observed (log odds)").get_ydata().round().tolist() == [2, 1]


def test_an_unbounded_limit_is_an_arrow_and_a_diverged_estimate_is_words(ax):
    made_up(limits=[(0, 1)], replicate_limits=[(slice(20), 1, -1)]).plot(ax=ax)
    assert [one.get_ydata().tolist() for one in ax.lines if one.get_marker() == "<"] == [[1]]
    assert [text.get_text() for text in ax.texts] == ["diverged to +inf"]
    assert ax.get_xlim()[1] < 2


def test_a_density_counts_what_it_does_not_draw(ax):
    fit = made_up(replicate_limits=[(slice(20), 1, -1)])
    fit._record.replicates.parameters.hazard[50, 1] = 500
    x, density = jc.plots.distribution(fit, "albumin", ax=ax).lines[0].get_data()
    assert ax.get_title() == "Not drawn, of 200: 20 diverged, 1 off the axis"
    assert np.trapezoid(density, x) == pytest.approx(179 / 200, abs=0.01)
    assert np.average(x, weights=density) == pytest.approx(1, abs=0.02)


def test_each_correlation_stands_under_its_own_names(fit, ax):
    matrix = jc.plots.correlations(fit, ax=ax).images[0].get_array()
    table = fit.tidy().set_index("term").estimate
    columns = [text.get_text() for text in ax.get_xticklabels()]
    assert matrix.count() == 6
    for y, x in zip(*np.nonzero(~matrix.mask), strict=True):
        assert matrix[y, x] == table[f"{columns[x]} ~ {ticks(ax)[y]}"]


def test_trajectories_have_least_squares_lines_for_the_grid_and_for_all_follow_up(ax):
    visits = jc.datasets.pbc()
    jc.plots.trajectories(pbc_model(), visits.astype({"id": str}), marker="albumin", ids=[2], ax=ax)
    subject = visits[visits.id == 2]
    assert list(line(ax, "subject 2").get_ydata()) == list(subject.albumin)
    for drawn, rows in zip(ax.lines[1:3], [subject[subject.day <= 1461], subject], strict=True):
        x, y = drawn.get_data()
        np.testing.assert_allclose(y, np.polyval(np.polyfit(rows.day / 365.25, rows.albumin, 1), x))


def test_mean_paths_average_subjects_near_each_grid_time(fit, ax):
    jc.plots.mean_paths(fit, marker="albumin", ax=ax)
    group = jc.datasets.pbc().query("status > 0 and 730.5 < futime <= 1461")
    expected = group[group.day <= 365.25 / 2].groupby("id").albumin.mean().mean()
    assert line(ax, "event in (2, 4], n = 52").get_ydata()[0] == pytest.approx(expected)


def test_names_stay_text_and_no_setting_changes():
    model, visits = hostile_study()
    fit, before = made_up(model, visits), dict(mpl.rcParams.copy())
    axes = Figure((9, 20)).subplots(5)
    jc.plots.forest(dict.fromkeys(HOSTILE, fit), ax=axes[0])
    jc.plots.distribution(fit, HOSTILE[2], ax=axes[1])
    jc.plots.correlations(fit, ax=axes[2])
    jc.plots.mean_paths(fit, marker=HOSTILE[2], ax=axes[3])
    named = visits.assign(id=HOSTILE[2] + visits.id.astype(str))
    jc.plots.trajectories(fit, named, marker=HOSTILE[2], ax=axes[4])
    axes[0].figure.draw_without_rendering()  # broken mathematics would raise here
    assert len(axes[0].get_legend().texts) == len(HOSTILE)
    assert "\x1b" not in ticks(axes[0])[3]
    assert dict.__eq__(before, dict(mpl.rcParams.copy()))


def test_series_differ_in_more_than_colour():
    assert len({(look["marker"], look["linestyle"]) for look in map(series, range(20))}) == 20


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: fit.plot(parameter="alpha"), "association, baseline"),
        (lambda fit: fit.plot(ratio=True), "link='logit'"),
        (lambda fit: fit.plot(parameter="slope", per_sd=True), "per_sd"),
        (lambda fit: fit.plot(ax=[1]), "one matplotlib Axes"),
        (lambda fit: jc.plots.forest([]), "list or dict"),
        (lambda fit: jc.plots.distribution(fit, "bili"), "'log.bili.' and 'albumin'"),
        (lambda fit: jc.plots.distribution(made_up(replicates=0)), "bootstrap=500"),
        (lambda fit: jc.plots.correlations(made_up(method=jc.Observed())), "no correlations"),
        (lambda fit: jc.plots.mean_paths(fit, marker="ast"), "no marker 'ast'"),
        (lambda fit: jc.plots.trajectories(fit, jc.datasets.pbc(), ids=[999]), "id 999"),
    ],
)
def test_a_request_that_cannot_be_drawn_says_what_can(fit, draw, message):
    with pytest.raises(jc.DataError, match=message):
        draw(fit)
