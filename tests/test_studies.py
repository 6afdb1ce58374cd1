"""The simulation studies: their arithmetic, their checkpoint, and the paper's Table 1."""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jc_jax as jc
from benchmarks.studies import extensions, methods, pbc, report, runs, table1
from benchmarks.studies.design import CLINIC, TABLE_1
from jc_jax.numerics.uncertainty import percentile_spread


def flags(checkpoint=None):
    return argparse.Namespace(checkpoint=checkpoint, workers=1)


def printed(capsys):
    """The tables of a command, by their titles."""
    tables = {}
    for section in capsys.readouterr().out.split("### ")[1:]:
        title, head, _, *body = filter(None, section.splitlines())
        head, *body = ([cell.strip() for cell in row.split("|")[1:-1]] for row in (head, *body))
        tables[title] = pd.DataFrame(body, columns=head)
    return tables


def figures(cells):
    return cells.str.split().str[0].astype(float).to_numpy()


@pytest.mark.parametrize(("replicates", "rank"), [(39, 1), (79, 2), (199, 5), (999, 25)])
def test_the_bootstrap_limits_are_the_order_statistics_of_a_95_interval(replicates, rank):
    values = np.arange(1.0, replicates + 1)[:, None]
    spread = percentile_spread(values, runs.percentile_level(replicates))
    assert (spread.low[0], spread.high[0]) == (rank, replicates + 1 - rank)


def test_too_few_replicates_for_a_95_interval_are_refused():
    with pytest.raises(ValueError, match="at least 39"):
        runs.percentile_level(38)


def test_failed_and_diverged_runs_are_counted_and_in_no_mean():
    table = pd.DataFrame(
        [
            (0, "association", 0.3, 0.2, 0.5, "ok"),
            (1, "association", 0.7, 0.6, 0.8, "ok"),
            (2, "association", np.inf, 0.1, np.inf, "warning"),
            (3, "", np.nan, np.nan, np.nan, "failed"),
        ],
        columns=["data", "parameter", "estimate", "conf_low", "conf_high", "status"],
    )
    assert report.trouble(table) == {"runs": 4, "failed": 1, "diverged": 1, "warned": 1}
    assert report.mean(report.estimates(table)[0]) == pytest.approx((0.5, 0.2))
    assert report.covered(table, [0.4])[0].tolist() == [100, 0, 100]


def test_the_monte_carlo_error_of_an_rmse_is_its_sd_over_repeats():
    errors = np.random.default_rng(0).normal(0.1, 0.2, (400, 200))
    found = np.array([report.rmse(pd.Series(own)) for own in errors])
    assert found[:, 0].mean() == pytest.approx(np.hypot(0.1, 0.2), rel=0.01)
    assert found[:, 1].mean() == pytest.approx(found[:, 0].std(), rel=0.1)


def test_the_second_design_censors_a_quarter_early():
    subjects = replace(CLINIC, subjects=20_000).draw(0).groupby("id").first()
    early = (subjects.event == 0) & (subjects.event_time < 4)
    assert early.mean() == pytest.approx(0.25, abs=0.015)


def test_the_truth_column_sees_the_true_values_of_the_same_subjects():
    noisy = jc.simulate(truth=True, seed=TABLE_1.seed)
    true = TABLE_1.without_noise().draw(0)
    assert true.x1.equals(noisy.true_x1)
    assert true.event_time.equals(noisy.event_time)


@pytest.mark.slow
def test_a_resumed_study_fits_only_what_is_missing(tmp_path, monkeypatch):
    arm = runs.Arm(TABLE_1, "observed", jc.Observed(), 12, bootstrap=39, bootstrapped=11)
    (whole,) = runs.fit_arms([arm], flags())
    assert len(report.covered(whole, TABLE_1.association)) == 11
    runs.fit_arms([replace(arm, runs=10)], flags(tmp_path))

    fitted, fit_many = [], jc.fit_many

    def watched(model, data, **options):
        fitted.extend(data)
        return fit_many(model, data, **options)

    monkeypatch.setattr(jc, "fit_many", watched)
    (resumed,) = runs.fit_arms([arm], flags(tmp_path))
    assert fitted == [10, 11]
    pd.testing.assert_frame_equal(resumed, whole, check_dtype=False, rtol=1e-9)
    runs.fit_arms([replace(arm, design=replace(TABLE_1, subjects=301), runs=10)], flags(tmp_path))
    assert fitted[2:] == list(range(10))


@pytest.mark.slow
def test_table_1_is_reproduced():
    arms = table1.columns(TABLE_1, 250)
    found = dict(zip(table1.PAPER, runs.fit_arms(arms, flags()), strict=True))
    for label, table in found.items():
        ours = report.estimates(table)
        means, sds = np.transpose(table1.PAPER[label]["association"])
        assert len(ours) == 250
        target = means if label == "observed" else TABLE_1.association
        np.testing.assert_allclose(ours.mean(), target, atol=0.02)
        np.testing.assert_allclose(ours.std(), sds, rtol=0.15)


@pytest.mark.slow
def test_the_table_1_command_prints_both_designs(capsys):
    table1.main(["--runs", "2"])
    first, second, counts = printed(capsys).values()
    assert first["calibration, paper"][1] == "0.405 (0.089)"
    for table, column in ((first, "calibration"), (second, "exact")):
        np.testing.assert_allclose(figures(table[column]), figures(table["true"]), atol=0.35)
    assert set(counts.failed) == {"0"}


@pytest.mark.slow
def test_the_methods_command_gives_every_method_intervals(capsys):
    chosen = ["calibration", "exact", "naive", "observed"]
    methods.main(["--runs", "2", "--designs", "table1", "heavy", "--methods", *chosen])
    tables = printed(capsys)
    assert tables["Heavy tails"].method.tolist() == chosen * 3
    assert (figures(tables["Table 1"].RMSE) < 0.3).all()
    assert tables["Runs"]["with intervals"].tolist() == ["2"] * 8


@pytest.mark.slow
def test_a_study_like_pbc_gives_back_the_exact_fit():
    design = replace(methods.like_pbc(), subjects=500)
    real = pbc.PBC.fit(jc.datasets.pbc(), method="exact").tidy()
    drawn = design.model.fit(design.draw(0), method="exact").tidy()
    assert (abs(drawn.estimate - real.estimate) < 4 * drawn.std_error).all()


@pytest.mark.slow
def test_the_pbc_command_prints_the_papers_tables(capsys, monkeypatch):
    monkeypatch.setattr(pbc, "ANALYSES", {"Table 3": pbc.PBC})
    pbc.main(["--bootstrap", "4", "--imputations", "20"])
    observed, calibration = printed(capsys).values()
    np.testing.assert_allclose(figures(observed.observed)[:3], [0.5514, -2.363, 1.934])
    np.testing.assert_allclose(figures(calibration.exact)[:3], [0.515, -4.40, 2.98], rtol=0.01)


@pytest.mark.slow
def test_the_cox_stage_shrinks_as_the_noise_grows(capsys):
    extensions.main(["--parts", "cox", "--runs", "10"])
    (table,) = printed(capsys).values()
    found = figures(table["log hazard ratio (0.7)"])
    # The stage is 8% short even with no noise, and the mean of ten runs has an error of 0.02.
    assert found[0] == pytest.approx(0.7, abs=0.14)
    assert found[-1] < found[0]


@pytest.mark.parametrize("part", extensions.PARTS)
def test_every_design_of_the_extensions_draws_events_that_its_model_reads(part):
    for arm in extensions.PARTS[part]().arms[::2]:
        visits = replace(arm.design, subjects=200).draw(0)
        assert 0.15 < visits.groupby("id").event.first().mean() < 0.75
        assert {marker.expression for marker in arm.design.model.markers} <= set(visits)
