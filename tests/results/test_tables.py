import csv
import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jc_jax as jc
from jc_jax.methods.base import Optimisation
from jc_jax.numerics.status import Status
from jc_jax.results.printing.digits import decimals, number
from tests.results.made_up import hostile_study, made_up, pbc_model

FIXED = ["parameter", "term", "estimate", "std_error", "conf_low", "conf_high"]


def words(thing):
    return " ".join(str(thing).split())


def test_a_sound_fit_has_the_six_columns_its_p_values_and_no_warning():
    fit = made_up()
    assert list(fit.tidy().columns) == [*FIXED, "p_value"]
    assert fit.convergence_warnings == ()
    assert (fit.log_likelihood, fit.aic, fit.bic) == (None, None, None)


def test_each_row_has_the_percentiles_of_its_own_replicates_at_any_level():
    fit = made_up()
    row = fit.tidy(level=0.8).query("parameter == 'var_slope' and term == 'albumin'").iloc[0]
    values = fit._record.replicates.parameters.covariance[:, 3, 3]
    assert [row.conf_low, row.conf_high] == pytest.approx(np.quantile(values, [0.1, 0.9]))
    with pytest.raises(jc.DataError, match="level"):
        fit.tidy(level=95)


def test_changing_a_table_does_not_change_the_fit():
    fit = made_up()
    before, table = str(fit), fit.tidy()
    table.iloc[:, 2:] = 0.0
    assert str(fit) == before


def test_a_fit_can_be_sent_to_another_process():
    fit = made_up()
    assert str(fit) == str(pickle.loads(pickle.dumps(fit)))


def test_the_bootstrap_goes_before_wald_and_wald_before_its_draws():
    assert made_up(std_error=9.0).tidy().std_error[0] == pytest.approx(0.1, rel=0.2)
    row = made_up(std_error=9.0, chains=(1, 50)).tidy().iloc[0]
    assert row.conf_high == pytest.approx(row.estimate + 1.959964 * 9)


def test_with_no_bootstrap_there_are_no_intervals_and_the_table_says_so():
    fit = made_up(replicates=0)
    assert fit.tidy()[FIXED[3:]].isna().all(axis=None)
    assert "no standard errors or intervals" in words(fit)


def test_diverged_replicates_make_a_limit_unbounded_and_are_counted():
    fit = made_up(replicate_limits=[(slice(10), 1, -1)])
    table = fit.tidy()
    assert table.conf_low[1] == -np.inf
    assert np.isfinite(table[FIXED[2:]].to_numpy()).sum() == 4 * len(table) - 1
    assert table.note[1] == "diverged in 10 of 200"
    assert "unbounded to 1." in words(fit)
    assert "central 68%" in words(fit)
    (warning,) = fit.convergence_warnings
    assert "10 of 200" in warning
    assert "unbounded for the association of 'albumin'" in warning


def test_a_baseline_that_diverges_now_and_then_is_counted_and_warns_once_unbounded():
    rare = made_up(replicate_limits=[(slice(2), 2, -1)])
    assert "diverged in 2 of 200" in words(rare.full())
    assert rare.convergence_warnings == ()
    (warning,) = made_up(replicate_limits=[(slice(20), 2, -1)]).convergence_warnings
    assert "baseline '(0, 1]'" in warning


def test_failed_replicates_are_left_out_with_a_count():
    fit = made_up(failed=slice(30))
    assert fit.tidy().conf_high.max() < 3
    assert "30 failed and are left out" in words(fit)
    assert "30 of 200 bootstrap replicates failed" in fit.convergence_warnings[0]


@pytest.mark.parametrize("failed", [101, 200])
def test_there_is_no_interval_once_most_replicates_have_failed(failed):
    fit = made_up(failed=slice(failed))
    assert fit.tidy().conf_low.isna().all()
    assert "No interval is given" in fit.convergence_warnings[0]
    assert f"{failed} failed" in words(fit.diagnostics)
    assert fit.summary()["mean"].isna().all()


def test_a_level_missing_from_resamples_is_named_and_costs_its_own_row_alone():
    model = pbc_model(covariates=["sex"])
    fit = made_up(model, replicate_limits=[(slice(3), 5, np.nan)])
    assert fit.tidy().note[5] == "no value in 3 of 200"
    assert "the covariate 'sex[m]'" in fit.convergence_warnings[0]
    mostly = made_up(model, replicate_limits=[(slice(150), 5, np.nan)]).tidy()
    assert list(mostly.term[mostly.conf_low.isna()]) == ["sex[m]"]


def test_few_replicates_are_called_rough():
    assert "only a rough 95% interval" in words(made_up(replicates=20))
    assert "rough" not in words(made_up(replicates=100))


@pytest.mark.parametrize("options", [{}, {"replicates": 0, "std_error": 0.1}, {"chains": (2, 20)}])
@pytest.mark.parametrize(("limit", "note"), [(1, "diverged"), (np.nan, "not determined")])
def test_the_stand_in_of_a_diverged_estimate_is_never_shown(options, limit, note):
    fit = made_up(pbc_model(link="logit"), limits=[(0, limit)], **options)
    row = fit.tidy().iloc[0]
    np.testing.assert_equal([row.estimate, row.std_error], [limit * np.inf, np.nan])
    assert row.note == note
    assert "1234" not in f"{fit.full()}{fit.diagnostics}{fit.summary()}"
    assert "'log(bili)'" in fit.convergence_warnings[0]
    assert not fit.diagnostics.converged


@pytest.mark.parametrize("status", [Status.STALLED, Status.NOT_FINITE, Status.DIVERGED])
def test_an_optimisation_that_did_not_converge_is_named_and_marks_every_row(status):
    ends = [("markers", "a ~ b", status, 500), ("hazard", "", Status.CONVERGED, 9)]
    fit = made_up(optimisations=tuple(Optimisation(*end) for end in ends))
    assert f"markers, a ~ b, {status.label}" in fit.convergence_warnings[0]
    assert set(fit.tidy().note) == {"not converged"}
    assert list(fit.diagnostics.optimisations.status) == [status.label, "converged"]
    assert f"1 {status.label} (a ~ b)" in words(fit.diagnostics)


def test_a_large_monte_carlo_error_warns_with_the_imputations_that_would_mend_it():
    assert made_up(monte_carlo_error=0.03).convergence_warnings == ()
    fit = made_up(monte_carlo_error=0.06)
    needed = int(fit.convergence_warnings[0].split("imputations=")[1].split(")")[0])
    share = 0.06 * np.sqrt(10 / needed) / fit.tidy().std_error[:2].min()
    assert 0.18 < share <= 0.2
    assert "MC error" in words(fit)
    assert "one imputation" in made_up(method=jc.Calibration(imputations=1)).convergence_warnings[0]


@pytest.mark.parametrize(("link", "name"), [("logit", "odds_ratio"), ("cloglog", "hazard_ratio")])
def test_ratios_are_given_for_associations_and_covariates_alone(link, name):
    fit = made_up(pbc_model(link=link, covariates=["age"]), method=jc.Observed())
    table = fit.tidy()
    ratios = table[[name, f"{name}_low", f"{name}_high"]].dropna()
    assert list(table.term[ratios.index]) == ["log(bili)", "albumin", "age"]
    np.testing.assert_allclose(np.log(ratios), table.loc[ratios.index, ["estimate", *FIXED[4:]]])
    assert f"age {table[name].iloc[-1]:.2f} " in words(fit).split(name.replace("_", " "))[-1]
    assert name in fit.summary()


def test_a_form_other_than_the_value_is_shown():
    fit = made_up(pbc_model([jc.Marker("bili", association="slope"), "albumin"]))
    assert list(fit.tidy().form[:3]) == ["slope", "value", ""]
    assert "(marker units per unit of 'day / 365.25') bili: slope" in words(fit)
    assert "Associations, per unit of the marker albumin" in words(fit)


def test_the_methods_own_notes_flags_warnings_and_details_reach_the_user():
    details = {"shared_strata": [[0, 1]], "pairs": [{"pair": "a ~ b", "change": 0.25}]}
    fit = made_up(notes=("A note.",), warnings=("Beware.",), flags={6: "boundary"}, details=details)
    assert "A note." in words(fit)
    assert fit.convergence_warnings == ("Beware.",)
    assert fit.tidy().note[6] == "boundary"
    assert fit.diagnostics.details == details
    assert "Shared strata: [0, 1]" in words(fit.diagnostics)
    assert "a ~ b 0.25" in words(fit.diagnostics)


def test_diagnostics_count_replicates_overall_and_by_row():
    limits = [(slice(4), 0, 1), (slice(4, 6), 1, np.nan)]
    diagnostics = made_up(replicate_limits=limits, failed=slice(199, None)).diagnostics
    assert list(vars(diagnostics.replicate_counts).values()) == [200, 195, 4, 1]
    assert diagnostics.estimates[["diverged", "no_value"]][:2].to_numpy().tolist() == [
        [4, 0],
        [0, 2],
    ]
    assert diagnostics.replicates.iloc[-1].tolist() == [200, "stalled", 1]
    assert made_up(replicates=0).diagnostics.replicates.empty


def test_fifty_markers_print_in_about_two_lines_each():
    visits, names = jc.datasets.pbc(), [f"x{i}" for i in range(50)]
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(visits), 50)), columns=names)
    lines = str(made_up(pbc_model(names), visits.join(noise), replicates=20).full()).splitlines()
    assert len(lines) < 160
    assert max(map(len, lines)) <= 100
    assert "The 10 strongest of 4,950. The tidy table has all." in lines


@pytest.mark.parametrize("seed", range(5))
def test_rounding_loses_little_of_a_standard_error_in_any_unit(seed):
    rng = np.random.default_rng(seed)
    for std_error in 10 ** rng.uniform(-15, 15, 200):
        estimate = std_error * rng.normal() * 10 ** rng.uniform(-2, 5)
        shown = number(estimate, decimals(estimate, std_error))
        assert abs(float(shown) - estimate) <= 0.051 * std_error
        assert len(shown) <= 16


def test_names_stay_text_in_the_terminal_and_in_a_notebook():
    fit = made_up(*hostile_study(), limits=[(3, 1)], monte_carlo_error=0.01)
    for thing in (fit, fit.full(), fit.diagnostics):
        assert "\x1b" not in str(thing)
        assert r"_a\x1b[31m" in str(thing)
        page = thing._repr_html_()
        assert "<script" not in page
        assert "<img" not in page
        assert "&lt;script&gt;" in page
        assert page.count("$") == page.count("<span>$</span>") > 0


@pytest.mark.parametrize("delimiter", [",", ";"])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_no_text_in_a_csv_starts_a_formula(delimiter, dtype):
    texts = ["=1+1", "+A1", "-log(x)", "@SUM(1)", " =1", "\t=1", "\r=1", "a\n=1", "a;=1", 'a;"=1']
    text = jc.safe_csv(pd.DataFrame({"=name": pd.Series([*texts, None], dtype=dtype), "n": 1}))
    rows = list(csv.reader(io.StringIO(text), delimiter=delimiter))
    assert len(rows) == len(texts) + 2
    assert not [cell for row in rows for cell in row if cell.strip().startswith(tuple("=+-@"))]


def test_a_csv_keeps_ordinary_names_and_every_digit():
    table = made_up(limits=[(0, -1)]).tidy().drop(columns="note")
    header, *rows = csv.reader(io.StringIO(jc.safe_csv(table)))
    assert header == [*FIXED, "p_value"]
    assert [(row[1], float(row[2])) for row in rows] == list(
        zip(table.term, table.estimate, strict=True)
    )
    assert jc.safe_csv(pd.DataFrame({"id": ["-5", "007"]})) == "id\n-5\n007\n"


def test_printing_a_fit_imports_no_heavy_library():
    code = (
        "import sys; from tests.results.made_up import made_up; fit = made_up();"
        "str(fit), fit.tidy(), str(fit.diagnostics); import jc_jax.plots;"
        "print({'scipy', 'xarray', 'arviz', 'matplotlib', 'jax'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_sparse_piece_of_cox_baseline_is_not_blamed_on_a_grid():
    visits = jc.datasets.pbc().query("id <= 30")
    model = jc.JointModel("log(bili)", id="id", time="day", event_time="futime", event="status > 0")
    with pytest.warns(jc.ConvergenceWarning, match="unbounded for the baseline.*not affected"):
        model.fit(visits, method="observed", bootstrap=50)
