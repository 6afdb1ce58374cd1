import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jc_jax as jc
from jc_jax.checks import influence, outliers
from tests.methods.studies import GRID, covariate_model, quiet_fit

README = [
    "log(bili)",
    *(jc.Marker(f"log({m})", random="intercept") for m in ("albumin", "protime")),
]


def changed(rows, factor, column="albumin"):
    visits = jc.datasets.pbc()
    visits.loc[rows, column] *= factor
    return visits


def association(fit):
    return fit.tidy().estimate[0]


def named_rows(warning):
    return {int(row) for row in re.findall(r"row (\d+) of subject", warning)}


@pytest.mark.parametrize("method", ["exact", "calibration", "naive"])
def test_a_slipped_decimal_is_named_with_what_it_does(fit_pbc, method):
    fit = fit_pbc("albumin", method, changed([1676], 10))
    emptied = fit_pbc("albumin", method, changed([1676], np.nan))
    (warning,) = fit.data_warnings
    assert named_rows(warning) == {1676}
    before, after = map(float, re.search(r"goes from (\S+) to (\S+)", warning).groups())
    assert_allclose([before, after], [association(fit), association(emptied)], rtol=0.006)
    assert "far measurements" in fit.tidy().note[0]


def test_observed_is_warned_only_of_a_value_that_it_carries_forward(fit_pbc):
    # Row 1 is the last before its subject's event.
    (warning,) = fit_pbc("albumin", "observed", changed([1], 10)).data_warnings
    assert named_rows(warning) == {1}
    clean, unused = (fit_pbc("albumin", "observed", changed([1676], f)) for f in (1, 10))
    assert abs(association(unused) - association(clean)) < 0.01
    assert unused.data_warnings == ()
    assert unused.diagnostics.far_measurements.row[0] == 1676


@pytest.mark.parametrize(
    ("rows", "factor"), [([1676], 1000), ([3, 700, 1676], 10), ([3, 700], 100)], ids=str
)
def test_gross_values_hide_neither_themselves_nor_each_other(fit_pbc, rows, factor):
    (warning,) = fit_pbc("albumin", "naive", changed(rows, factor)).data_warnings
    assert named_rows(warning) == set(rows)


def test_a_twentieth_of_the_values_in_another_unit_are_all_found(fit_pbc):
    rows = jc.datasets.pbc().query("day < 1400").index[::20]
    fit = fit_pbc("albumin", "naive", changed(rows, 10))
    assert set(rows) <= set(fit.diagnostics.far_measurements.row)
    assert "check their units" in fit.data_warnings[0]


def test_a_row_is_named_by_its_label_whatever_the_order(fit_pbc):
    visits = changed([1676], 10).rename(index="r{}".format).sample(frac=1, random_state=0)
    assert "row 'r1676' of subject" in fit_pbc("albumin", "naive", visits).data_warnings[0]


def test_a_row_of_joined_tables_is_named_in_its_own(fit_pbc):
    visits = changed([1676], 10)
    tables = [visits.drop(columns="albumin"), visits[["id", "day", "albumin"]].rename("r{}".format)]
    assert "row 'r1676' in table 2" in fit_pbc("albumin", "naive", tables).data_warnings[0]


@pytest.mark.parametrize("markers", ["albumin", README], ids=["albumin", "three markers"])
def test_far_values_that_move_little_are_listed_without_a_warning(fit_pbc, markers):
    fit = fit_pbc(markers, "exact")
    far = fit.diagnostics.far_measurements.set_index("row")
    assert fit.data_warnings == ()
    assert far.id[1138] == jc.datasets.pbc().id[1138]
    assert far.distance.max() > 13
    assert "1138" in str(fit.diagnostics)


def test_a_saved_fit_keeps_the_count_and_the_flag_but_no_row(fit_pbc, tmp_path):
    fit = fit_pbc("albumin", "naive", changed([1676], 10))
    fit.save(tmp_path / "fit.jcfit")
    loaded = jc.load(tmp_path / "fit.jcfit")
    assert loaded.diagnostics.far_measurements is None
    assert loaded.diagnostics.details["far_measurements"] == len(fit.diagnostics.far_measurements)
    assert "far measurements" in loaded.tidy().note[0]
    assert "1676" not in str(loaded.diagnostics)


def test_clean_data_cost_no_refit_and_heavy_tails_at_most_four(fit_drawn, monkeypatch):
    refits, refit = [], influence._Refit
    monkeypatch.setattr(influence, "_Refit", lambda *given: refits.append(1) or refit(*given))
    visits = jc.simulate(markers=1)
    assert fit_drawn(visits, "observed").diagnostics.far_measurements.empty
    assert not refits
    visits["x1"] += np.random.default_rng(0).standard_cauchy(len(visits))
    assert len(fit_drawn(visits, "observed").diagnostics.far_measurements) > 20
    assert 1 <= len(refits) <= 4


def test_the_distance_is_that_from_the_normal_law_given_the_other_values():
    time, value = np.array([0, 0.4, 1.1, 2, 3.2]), np.array([0.3, 0.1, 6.0, 0.9, 1.2])
    basis = np.vander(time, 3, increasing=True)
    model = outliers._WorkingModel(
        np.array([0.2, 0.1, 0]), stats.wishart(5, np.eye(3) / 9).rvs(1, 0), 0.1
    )
    (found,) = outliers._peel_off(outliers._Values(np.zeros(5, int), basis.T, value), model, 5)
    joint = basis @ model.covariance @ basis.T + 0.1 * np.eye(5)
    mean, rest = basis @ model.mean, [0, 1, 3, 4]
    weights = np.linalg.solve(joint[np.ix_(rest, rest)], joint[rest, 2])
    expected = mean[2] + weights @ (value - mean)[rest]
    sd = np.sqrt(joint[2, 2] - weights @ joint[rest, 2])
    assert_allclose(found, (2, expected, (6 - expected) / sd))


@pytest.mark.slow
def test_a_sampled_fit_is_checked_by_the_maximum_of_its_likelihood():
    # The model and the sampler are those of tests/test_faults.py, so they are compiled once.
    visits = jc.simulate(200, 2, grid=GRID, covariates={"z": "binary"})
    visits.loc[100, "x1"] = 60
    method = jc.Bayes(chains=1, warmup=150, draws=150)
    (warning,) = quiet_fit(covariate_model(), visits, method=method).data_warnings
    assert named_rows(warning) == {100}
    assert "by exact likelihood" in warning
