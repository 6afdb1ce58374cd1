"""What a reader meets with many markers: the table, the report, a screen and the command."""

import functools
import json

import numpy as np
import pytest
from scipy import stats

import jc_jax as jc
from jc_jax.cli import run
from tests.many.studies import draw, model, quietly

REAL = np.r_[np.zeros(60), 0.7, -0.7]


@functools.cache
def wide():
    """Seventy markers, with most values missing."""
    visits = draw(70, 500, REAL, missing=0.6)
    return quietly(
        model(70, factors=1), visits, method=jc.Exact(penalty=jc.Penalty(0.5, 30, resamples=10))
    ), visits


@pytest.mark.slow
def test_the_table_leads_with_the_strongest_and_sums_up_the_rest():
    fit, _ = wide()
    lines = str(fit).splitlines()
    first = lines.index("Associations, per unit of the marker") + 1
    assert {line.split()[0] for line in lines[first : first + 2]} == {"x61", "x62"}
    assert len(lines) < 90
    assert "Of the 70 associations" in str(fit)
    assert (fit.tidy().parameter == "association").sum() == 70
    assert (fit.tidy().parameter == "correlation").sum() == 70
    assert fit.covariance(["x1", "x61"]).shape == (4, 4)


@pytest.mark.slow
def test_a_saved_fit_predicts_for_a_patient_with_two_of_the_columns(tmp_path):
    fit, visits = wide()
    fit.save(tmp_path / "fit.jcfit")
    patient = visits.query("id <= 20")[["id", "time", "x61", "x62"]]
    with pytest.warns(jc.DataWarning, match="no column for 68 of the 70 markers"):
        found = jc.load(tmp_path / "fit.jcfit").predict(patient, landmark=1)
    blank = patient.reindex(columns=visits.columns)
    np.testing.assert_allclose(found.survival, fit.predict(blank, landmark=1).survival)
    assert found.groupby("time").survival.std().max() > 0.05
    with pytest.raises(jc.DataError, match="no column 'x1'"):
        fit.predict(patient[["id", "time"]], landmark=1)


@pytest.mark.slow
def test_the_report_draws_every_plot_for_the_strongest(tmp_path):
    names = {path.name for path in wide()[0].export(tmp_path)}
    assert {"penalty-path.png", "correlations.png", "residuals.png", "simulated.png"} <= names
    page = (tmp_path / "report.html").read_text()
    assert "Not drawn" not in page
    assert "the 6 strongest of the 70 markers" in page
    assert "elastic net penalty (mixture 0.5)" in page
    assert "through 1 common factor" in page


def test_a_screen_is_ranked_and_adjusted_and_shares_its_warnings():
    visits = draw(6, real=[0, 0, 0.6])
    visits.loc[visits.index[-1], "time"] = np.nan
    models = model([jc.Panel()]).each_marker(visits)
    with pytest.warns(jc.DataWarning, match="Of every fit.*no time") as caught:
        table = jc.fit_many(models, visits, method="exact")
    assert len(caught) == 1
    ranked = table.query("parameter == 'association'").sort_values("p_value")
    assert ranked.model.iloc[0] == "x3"
    assert ranked["rank"].tolist() == [1, 2, 3, 4, 5, 6]
    stepped = np.minimum.accumulate((ranked.p_value * 6 / stats.rankdata(ranked.p_value))[::-1])[
        ::-1
    ]
    np.testing.assert_allclose(ranked.p_adjusted, stepped)
    assert table.query("parameter != 'association'").p_adjusted.isna().all()
    assert (table.status == "ok").all()
    assert table.shared_warnings.str.contains("no time").all()


def test_the_command_takes_a_panel_factors_and_a_penalty(tmp_path, capsys):
    draw().assign(constant=1, note=2.0).to_csv(path := tmp_path / "visits.csv", index=False)
    flags = "--id id --time time --event-time event_time --event event --grid 0,1,2,3,4 --panel *"
    flags += " --exclude note --no-cache --format json"
    assert not run(
        [
            "fit",
            str(path),
            *flags.split(),
            *["--factors", "1", "--penalty", "0.5", "--strength", "40"],
        ]
    )
    found = json.loads(capsys.readouterr().out)
    direct = quietly(
        model(factors=1), draw(), method=jc.Exact(penalty=jc.Penalty(0.5, 40, resamples=0))
    )
    estimates = [row["estimate"] for row in found["estimates"]]
    np.testing.assert_allclose(estimates, direct.tidy().estimate, atol=1e-4)
    assert "1 constant" in found["warnings"][0]
    assert not run(["batch", str(path), *flags.split(), "--each-marker", "--method", "exact"])
    ranks = {
        row["model"]: row["rank"] for row in json.loads(capsys.readouterr().out) if row["rank"]
    }
    assert {ranks["x1"], ranks["x2"]} == {1, 2}
