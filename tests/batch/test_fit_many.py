import multiprocessing
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest

import jc_jax as jc
from jc_jax.batch import work
from jc_jax.methods.observed.estimator import ObservedEstimator
from jc_jax.runtime import cache
from tests.resampling.toy import COLUMNS, MODEL, stored_numbers

PBC = jc.datasets.pbc()
fit_many = partial(jc.fit_many, method="observed", bootstrap=10)


def model_of(marker):
    return jc.JointModel(marker, grid=MODEL.grid, **COLUMNS)


SOUND = model_of("log(bili)")
"""The risk is not linear in bilirubin itself, and a fit of MODEL says so."""


def part(k):
    """Four fifths of the patients."""
    return PBC[PBC.id % 5 != k]


def assert_is_fit(rows, fit):
    tidy = fit.tidy()
    pd.testing.assert_frame_equal(rows[tidy.columns].reset_index(drop=True), tidy, rtol=1e-9)
    assert set(rows.subjects) == {fit.usage.subjects}
    assert rows.log_likelihood.iloc[0] == pytest.approx(fit.log_likelihood)


@pytest.fixture
def fitted(monkeypatch):
    """The seed of each fit that is really made."""
    seeds, fit = [], work.fit_quietly

    def spy(*arguments, **options):
        seeds.append(options["seed"])
        return fit(*arguments, **options)

    monkeypatch.setattr(work, "fit_quietly", spy)
    return seeds


def test_each_data_set_and_model_gets_the_rows_of_its_own_fit():
    models = {name: model_of(name) for name in ["log(bili)", "albumin"]}
    table = fit_many(models, [part(0), part(1)], seed=7, level=0.8)
    groups = table.groupby(["data", "model"], sort=False)
    assert list(groups.groups) == [(k, name) for k in (0, 1) for name in ("log(bili)", "albumin")]
    for (k, name), rows in groups:
        assert set(rows.seed) == {7 + k}
        options = {"method": "observed", "bootstrap": 10, "seed": 7 + k, "level": 0.8}
        assert_is_fit(rows, models[name].fit(part(k), **options))
    assert set(table.status) == {"ok"}
    assert set(table.method) == {"observed"}


@pytest.mark.parametrize(
    "wrap",
    [
        lambda make: (make(k) for k in range(5)),
        lambda make: [partial(make, k) for k in range(5)],
        lambda make: iter([partial(make, k) for k in range(5)]),
        lambda make: {k: (make(k), None) for k in range(5)},
    ],
)
def test_data_sets_may_be_made_lazily_and_each_is_made_once(wrap):
    made = []

    def make(k):
        made.append(k)
        return part(k)

    models = [MODEL, model_of("albumin")]
    table = fit_many(models, wrap(make), bootstrap=0, workers=2)
    assert sorted(made) == list(range(5))
    pd.testing.assert_frame_equal(table, fit_many(models, list(map(part, range(5))), bootstrap=0))


def test_an_iterator_is_not_read_far_ahead(fitted):
    ahead = []

    def data():
        for k in range(12):
            ahead.append(k - len(fitted))
            yield PBC

    fit_many(MODEL, data(), bootstrap=0, workers=1)
    assert max(ahead) <= 2


def test_an_iterator_may_refill_one_table():
    def refilled():
        table = PBC.copy()
        for marker in ("bili", "albumin", "ast"):
            table["bili"] = PBC[marker]
            yield table

    expected = fit_many(MODEL, [table.copy() for table in refilled()])
    pd.testing.assert_frame_equal(fit_many(MODEL, refilled()), expected)


def test_an_iterator_that_fails_costs_no_finished_fit():
    with pytest.warns(jc.DataWarning, match="read no further: ZeroDivisionError"):
        table = fit_many(SOUND, (part(2 // k) for k in [2, 1, 0, 3]))
    assert table.groupby("data").status.first().tolist() == ["ok", "ok", "failed"]


def test_subjects_may_be_shared_or_come_with_their_visits():
    visits, subjects = PBC[["id", "day", "bili"]], PBC.groupby("id")[["futime", "status"]].first()
    expected = fit_many(MODEL, PBC)
    pd.testing.assert_frame_equal(fit_many(MODEL, visits, subjects), expected)
    pd.testing.assert_frame_equal(fit_many(MODEL, lambda: (visits, subjects)), expected)


def test_a_failure_is_one_row_with_its_reason():
    data = {"sound": PBC, "lacking": PBC.drop(columns="bili"), "broken": lambda: 1 / 0, "no": 3}
    with pytest.warns(jc.DataWarning, match="3 of 4 fits failed.*'lacking'"):
        table = fit_many(MODEL, data)
    failed = table[table.status == "failed"].set_index("data")
    assert failed.index.tolist() == ["lacking", "broken", "no"]
    assert "no column 'bili'" in failed.error["lacking"]
    assert failed.error["broken"] == "ZeroDivisionError: division by zero"
    assert failed.estimate.isna().all()
    assert_is_fit(table[table.data == "sound"], MODEL.fit(PBC, method="observed", bootstrap=10))


def test_the_columns_are_the_same_when_every_fit_fails():
    with pytest.warns(jc.DataWarning):
        failed = fit_many(model_of("absent"), PBC)
    pd.testing.assert_series_equal(failed.dtypes, fit_many(MODEL, PBC).dtypes)


def test_each_fit_has_its_own_warnings():
    empty_interval = PBC.assign(status=PBC.status.where(PBC.futime > 365, 0))
    data = {"sound": PBC, "twice": pd.concat([PBC, PBC[:1]]), "empty": empty_interval}
    with pytest.warns(jc.DataWarning), pytest.warns(jc.ConvergenceWarning, match="1 of 3 fits"):
        fits = fit_many(SOUND, data).groupby("data").first()
    assert fits.status.to_dict() == {"sound": "ok", "twice": "warning", "empty": "warning"}
    assert "diverged" in fits.warnings["empty"]
    assert "diverged" not in fits.warnings["twice"]


def test_screening_markers_compiles_nothing_more(monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("compiled again")

    fit_many(MODEL, PBC)
    monkeypatch.setattr(cache, "compiled", refuse)
    table = fit_many([model_of(x) for x in ["albumin", "protime", "ast"]], [part(0), PBC[:1700]])
    assert set(table.error) == {""}


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((PBC, MODEL), {}, "visits must be|models come first"),
        (([], PBC), {}, "models is empty"),
        ((MODEL, iter([])), {}, "visits is empty"),
        ((MODEL, "visits.csv"), {}, "read_table"),
        ((MODEL, (PBC, PBC)), {}, "tuple of two tables"),
        ((MODEL, {1: PBC, "1": PBC}), {}, "more than once"),
        ((MODEL, PBC), {"method": ["observed", "guess"]}, "Unknown method"),
        ((MODEL, PBC), {"method": ["observed", "observed"]}, "Two methods"),
        ((MODEL, PBC), {"bootstrap": -1}, "bootstrap"),
        ((MODEL, PBC), {"executor": 2}, "executor"),
    ],
)
def test_a_mistake_in_the_call_is_an_error_and_no_row(arguments, options, message):
    with pytest.raises(jc.DataError, match=message):
        fit_many(*arguments, **options)


def test_a_checkpoint_gives_the_same_table_and_fits_only_what_is_new(tmp_path, fitted):
    late = PBC[(PBC.id != 2) | (PBC.day > 0)].assign(id=lambda t: "patient-" + t.id.astype(str))
    no_early_event = PBC.assign(status=PBC.status.where(PBC.futime > 365, 0))
    data = [late, no_early_event, PBC]
    with pytest.warns((jc.DataWarning, jc.ConvergenceWarning)):
        expected, _, _, found = (
            fit_many(MODEL, data),
            fit_many(MODEL, data[:2], checkpoint=tmp_path),
            fitted.clear(),
            fit_many(MODEL, data, checkpoint=tmp_path),
        )
    assert fitted == [2]
    assert np.isinf(found.estimate).any()
    assert "patient-2" in found.warnings[0]
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
    assert not any(b"patient" in path.read_bytes() for path in tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"visits": part(0)}, "made with other data"),
        ({"models": model_of("albumin")}, "made with another model"),
        ({"seed": 1}, r"another seed \(0, not 1\)"),
        ({"bootstrap": 11}, r"another bootstrap \(10, not 11\)"),
    ],
)
def test_a_checkpoint_of_another_batch_is_refused(tmp_path, change, message):
    call = {"models": MODEL, "visits": PBC, "checkpoint": tmp_path}
    fit_many(**call)
    with pytest.raises(jc.DataError, match=message):
        fit_many(**call | change)


def test_two_batches_with_one_checkpoint_both_finish(tmp_path, monkeypatch):
    expected, replicates, tables = fit_many(MODEL, PBC), ObservedEstimator.replicates, []

    def overtaken(self, numbers, counts):
        """A second batch starts and ends while the first is inside its bootstrap."""
        monkeypatch.undo()
        tables.append(fit_many(MODEL, PBC, checkpoint=tmp_path))
        return replicates(self, numbers, counts)

    monkeypatch.setattr(ObservedEstimator, "replicates", overtaken)
    tables.append(fit_many(MODEL, PBC, checkpoint=tmp_path, workers=1))
    assert len(tables) == 2
    for table in tables:
        pd.testing.assert_frame_equal(table, expected)
    assert not any(path.is_dir() for path in tmp_path.iterdir())


def test_a_damaged_fit_is_made_again(tmp_path, fitted):
    expected = fit_many(MODEL, PBC, checkpoint=tmp_path)
    (path,) = tmp_path.glob("fit-*.json")
    for damaged in [path.read_text().replace("312", "313"), path.read_text()[:100], "[]"]:
        path.write_text(damaged)
        pd.testing.assert_frame_equal(fit_many(MODEL, PBC, checkpoint=tmp_path), expected)
    assert len(fitted) == 4


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs signals")
def test_ctrl_c_stops_the_bootstrap_inside_a_batch_and_keeps_its_chunks(tmp_path, monkeypatch):
    replicates, done = ObservedEstimator.replicates, []

    def interrupt(self, numbers, counts):
        if 30 in numbers:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.01)
        found = replicates(self, numbers, counts)
        done.extend(numbers)
        return found

    monkeypatch.setattr(ObservedEstimator, "replicates", interrupt)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            fit_many(MODEL, PBC, bootstrap=100_000, checkpoint=tmp_path)
    finally:
        signal.signal(signal.SIGINT, handler)
    (folder,) = (path for path in tmp_path.iterdir() if path.is_dir())
    assert 30 <= len(done) < 100_000
    assert stored_numbers(folder) == sorted(done)


@pytest.mark.slow
def test_processes_give_the_local_table():
    data = [lambda k=k: jc.datasets.pbc().query(f"id % 5 != {k}") for k in range(5)]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        table = fit_many(MODEL, data, executor=executor)
    pd.testing.assert_frame_equal(table, fit_many(MODEL, data), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jc_jax.ConvergenceWarning")
def test_methods_with_different_columns_share_a_table():
    methods = ["observed", jc.Calibration(imputations=2), jc.Calibration(imputations=3)]
    table = fit_many(MODEL, PBC, method=methods, bootstrap=0)
    assert table.method.unique().tolist() == ["observed", *(m.describe() for m in methods[1:])]
    assert table[table.method == "observed"].monte_carlo_error.isna().all()
    alone = MODEL.fit(PBC, method=methods[2], bootstrap=0).tidy()
    np.testing.assert_allclose(
        table[table.method == methods[2].describe()].estimate, alone.estimate
    )
