"""`observed` with no grid, against lifelines' Cox model for covariates that change."""

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, CoxTimeVaryingFitter
from numpy.testing import assert_allclose

import jc_jax as jc
from jc_jax.fitting import fit_quietly
from jc_jax.methods.subsets import draw_counts
from tests.continuous.brute_force import values

COLUMNS = {"id": "id", "time": "day", "event_time": "end", "event": "status == 2"}


@pytest.fixture(scope="module")
def pbc():
    """Ends are rounded up to 100 days, so that many events are tied."""
    table = jc.datasets.pbc()
    end = np.ceil(table.futime / 100) * 100
    return table.assign(end=end, entry=table.id % 3 * 30, weight=1 + table.id % 4 / 2)


def spells(pbc, code=2):
    stop = pbc.groupby("id").day.shift(-1).fillna(pbc.end)
    table = pbc.assign(stop=stop, died=(pbc.status == code) & (stop == pbc.end))
    return table.assign(x=np.log(pbc.bili))[table.day < stop]


def cox(table, columns, **options):
    kept = ["id", "day", "stop", "died", *columns, *options.values()]
    fitter = CoxTimeVaryingFitter()
    return fitter.fit(table[kept], "died", "day", "stop", id_col="id", **options)


def observed(table, markers="log(bili)", bootstrap=0, **options):
    model = jc.JointModel(markers, **COLUMNS | options)
    return fit_quietly(model, table, method="observed", bootstrap=bootstrap)


def effects(fit):
    return np.r_[values(fit, "association"), values(fit, "hazard_covariate")]


def test_it_is_coxs_model_on_the_last_values(pbc):
    fit = observed(pbc, ["log(bili)", "albumin"], covariates="age", time_varying="edema")
    theirs = cox(spells(pbc), ["x", "albumin", "age", "edema"])
    assert_allclose(effects(fit), theirs.params_, rtol=1e-5)
    assert fit.log_likelihood == pytest.approx(theirs.log_likelihood_, abs=1e-6)


def test_entry_strata_and_weights(pbc):
    fit = observed(pbc, entry="entry", strata="trt", weights="weight")
    table = spells(pbc).assign(day=lambda own: np.maximum(own.day, own.entry))
    theirs = cox(table.query("day < stop"), ["x"], strata="trt", weights_col="weight")
    assert_allclose(effects(fit), theirs.params_, rtol=1e-5)


def test_an_association_by_pieces_is_a_covariate_split_at_the_knot(pbc):
    marker = jc.Marker("log(bili)", association=jc.Association(over_time=jc.Piecewise([1500])))
    table = spells(pbc)
    early = table.assign(stop=table.stop.clip(upper=1500), died=table.died & (table.stop <= 1500))
    late = table.assign(day=table.day.clip(lower=1500))
    both = pd.concat([early.eval("a = x\nb = 0"), late.eval("a = 0\nb = x")]).query("day < stop")
    assert_allclose(effects(observed(pbc, marker)), cox(both, ["a", "b"]).params_, rtol=1e-5)


def test_each_cause_is_a_cox_model_of_its_own(pbc):
    causes = {"transplant": jc.Cause("status == 1", covariates=[]), "death": "status == 2"}
    fit = observed(pbc, event=causes, covariates="age")
    first, second = cox(spells(pbc, 1), ["x"]), cox(spells(pbc), ["x", "age"])
    assert_allclose(effects(fit), [*first.params_, *second.params_], rtol=1e-5)


def test_a_replicate_is_the_fit_to_repeated_subjects(pbc):
    fit = observed(pbc, bootstrap=2)
    ids = np.repeat(fit._study.histories.ids, draw_counts(0, 1, 312))
    again = pd.concat([pbc[pbc.id == name].assign(id=k) for k, name in enumerate(ids)])
    assert fit._rows.sample[0, 0] == pytest.approx(effects(observed(again))[0], rel=1e-7)


def test_time_before_the_first_value_is_left_out_and_counted(pbc):
    late = pbc.assign(bili=pbc.bili.where((pbc.id > 20) | (pbc.day > 0)))
    fit = observed(late)
    assert any("person-time" in text and "20 subjects" in text for text in fit.data_warnings)
    assert [one.count for one in fit.usage.left_out if one.what == "periods"] == [20]
    assert_allclose(effects(fit), cox(spells(late).dropna(subset="x"), ["x"]).params_, rtol=1e-5)


def test_a_marker_that_decides_the_event_diverges(pbc):
    fit = observed(pbc.assign(sign=(pbc.status == 2) - pbc.end / 1e4 + pbc.day / 1e9), "sign")
    assert values(fit, "association")[0] == np.inf


def test_a_loaded_fit_predicts_as_breslows_estimate_does(pbc, tmp_path):
    first = pbc.query("day == 0").assign(end=pbc.futime)
    observed(first, "albumin").save(tmp_path / "cox.jcfit")
    theirs = CoxPHFitter().fit(first.eval("died = status == 2"), "end", "died", formula="albumin")
    times = [1000, 2000, 3000]
    with pytest.warns(jc.DataWarning, match="carrying each last value"):
        ours = jc.load(tmp_path / "cox.jcfit").predict(first[:20], landmark=0, times=times)
    expected = theirs.predict_survival_function(first[:20], times).T.to_numpy().ravel()
    assert_allclose(ours.survival, expected, atol=0.03)


def test_a_window_is_refused(pbc):
    with pytest.raises(jc.DataError, match="cannot take event_after"):
        observed(pbc, event_after="end - 50")
