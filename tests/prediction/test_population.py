"""The parts of a population's risk, where the model rules some of them out."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from pandas.testing import assert_frame_equal

import jc_jax as jc
from jc_jax.fitting import fit_quietly
from jc_jax.prediction.population import risk as population
from jc_jax.prediction.population.routes import ASSUMED, Routes
from jc_jax.prediction.population.scenarios import read_scenarios
from tests.prediction.oracle import COLUMNS, invented_fit, model_of, two_centres

pytestmark = pytest.mark.filterwarnings("error::jc_jax.DataWarning")

ON_SLOPE = jc.Marker("x1", trend_covariates="arm")
NO_DIRECT = ["lacks the direct part", ASSUMED, ""]
NO_INDIRECT = ["lacks the indirect part", "", ASSUMED]
PARTS = ("total", "direct", "indirect")


def routes_of(model, table):
    design = invented_fit(model, table)._record.design
    return Routes(design, read_scenarios(design, table, "arm", ["a", "b"]))


@pytest.mark.parametrize(
    ("markers", "options", "notes"),
    [
        (ON_SLOPE, {"covariates": "arm"}, ["", "", ""]),
        (ON_SLOPE, {"strata": "arm"}, ["", "", ""]),
        (jc.Marker("x1", covariates="arm"), {"covariates": "arm == 'b'"}, ["", "", ""]),
        (ON_SLOPE, {}, NO_DIRECT),
        ("x1", {"covariates": "arm"}, NO_INDIRECT),
        ("x1", {"strata": "arm"}, NO_INDIRECT),
        (jc.Marker("x1", covariates="arm", association="slope"), {"strata": "arm"}, NO_INDIRECT),
        (
            jc.Marker("x1", trend_covariates="arm", association="random_slope"),
            {"covariates": "arm"},
            NO_INDIRECT,
        ),
        (
            [ON_SLOPE, "x2"],
            {"covariates": "arm"},
            ["lacks the indirect part through x2", "", "lacks the indirect part through x2"],
        ),
    ],
)
def test_each_route_that_the_model_rules_out_is_named(table, markers, options, notes):
    routes = routes_of(model_of(markers, grid=[0, 2, 4], **options), table)
    assert [routes.note(part, "b") for part in PARTS] == notes
    assert bool(routes.warning()) == any(notes)


def test_a_cause_without_the_covariate_is_named(table):
    causes = {"relapse": "event * id > 60", "death": "event == 1 and id <= 60"}
    causes["death"] = jc.Cause(causes["death"], covariates=[])
    model = jc.JointModel(ON_SLOPE, **COLUMNS | {"event": causes}, covariates="arm")
    routes = routes_of(model, table)
    assert routes.note("direct", "b") == "lacks the direct part on death"
    assert "no direct effect on 'death'" in routes.warning()


def test_an_assumed_part_has_no_limits_and_says_so_in_the_table_and_the_plot(table):
    fit = invented_fit(model_of(ON_SLOPE), table, draws=20)
    with pytest.warns(jc.DataWarning, match="no direct effect.*assumed.*total lacks") as caught:
        found = fit.population_risk(table, covariate="arm", levels=["a", "b"], times=3)
    assert len(caught) == 1
    rows = found.set_index("quantity")
    assert (rows.estimate["direct"], rows.note["direct"]) == (0, ASSUMED)
    assert list(rows.index[rows.conf_low.isna()]) == ["direct"]
    ax = jc.plots.population_risk(found, quantity="direct", ax=Figure().subplots())
    assert "assumed" in ax.lines[0].get_label()


def test_a_population_needs_no_visit_covariate(table):
    visits = table.assign(assay=np.arange(len(table)) % 3)
    fit = invented_fit(model_of(jc.Marker("x1", visit_covariates="assay")), visits)
    assert not read_scenarios(fit._record.design, table, None, None).notes


def test_without_intervals_no_draw_is_used(table, monkeypatch):
    fit = invented_fit(model_of(ON_SLOPE, covariates="arm"), table, draws=20)
    options = {"covariate": "arm", "levels": ["a", "b"], "times": 3}
    whole, counts, mean_risk = fit.population_risk(table, **options), [], population._MeanRisk

    def counting(source, *rest):
        counts.append(source.count)
        return mean_risk(source, *rest)

    monkeypatch.setattr(population, "_MeanRisk", counting)
    bare = fit.population_risk(table, **options, intervals=False)
    assert counts == [1]
    assert_frame_equal(bare, whole.drop(columns=["conf_low", "conf_high"]))
    assert not jc.plots.population_risk(bare, ax=Figure().subplots()).collections


@pytest.mark.slow
def test_each_stratum_has_its_own_baseline_and_warns_past_its_follow_up():
    visits = two_centres()
    marker = jc.Marker("x1", covariates="centre")
    fit = invented_fit(jc.JointModel(marker, **COLUMNS, strata="centre"), visits)
    unseen = {"id": [1, 2], "time": [0, 0], "x1": [np.nan] * 2, "centre": ["old", "new"]}
    with pytest.warns(jc.DataWarning, match="No marker has a value"):
        expected = fit.predict_risk(unseen, landmark=0, times=0.8).risk
    found = fit.population_risk(visits, covariate="centre", times=0.8)
    np.testing.assert_allclose(found.estimate[:2], expected, atol=3e-4)
    with pytest.warns(jc.DataWarning, match="outside the follow-up of the stratum 'new'"):
        fit.population_risk(visits, covariate="centre", times=3)


@pytest.mark.slow
def test_a_model_with_both_routes_gives_the_true_total():
    def trial(subjects, arm, **options):
        return jc.simulate(
            subjects,
            ON_SLOPE,
            grid=None,
            baseline=-3,
            association=0.7,
            intercept=0,
            slope=0.2,
            covariance=[1, 0.0625],
            trend_covariate=-0.3,
            covariates={"arm": arm},
            hazard_covariate={"arm": -0.2},
            **options,
        )

    untreated, treated = (
        trial(40_000, lambda rng, n, arm=arm: np.full(n, arm), visits=[0], follow_up=5).event.mean()
        for arm in (0, 1)
    )
    visits = trial(4000, "binary", visits=range(8))
    fit = fit_quietly(jc.JointModel(ON_SLOPE, **COLUMNS, covariates="arm"), visits)
    total = fit.population_risk(visits, covariate="arm", times=5).set_index("quantity").loc["total"]
    assert total.conf_low < treated - untreated < total.conf_high < -0.1
