"""Identifiers, levels and dates that are written in more than one way."""

import numpy as np
import pandas as pd
import pytest

import jc_jax as jc
from jc_jax.data.prepare.pipeline import prepare
from jc_jax.data.study import CodedCovariate, Coding
from jc_jax.data.tables.records import Records


@pytest.mark.parametrize(
    ("visited", "listed", "shown"),
    [
        (["007", "1e3"], ["1e3", "007"], ["007", "1e3"]),
        (["007", "1e3"], [1000, 7], ["007", "1e3"]),
        (["007", "1e+05"], ["100000", "7"], ["007", "1e+05"]),
        ([7.0, 8.0], ["008", "007"], ["007", "008"]),
        (["7", "8"], [8, 7], [7, 8]),
        (["12345678901234567890", "1"], [1, 12345678901234567890], [12345678901234567890, 1]),
        ([10**25, 10**25 + 1], [str(10**25 + 1), str(10**25)], [str(10**25), str(10**25 + 1)]),
    ],
)
def test_identifiers_join_and_keep_their_spelling(visited, listed, shown):
    records = Records({"id": visited}, {"id": listed}, "id")
    assert records.subject.tolist() == [1, 0]
    assert records.ids[records.subject].tolist() == shown


def test_a_whole_number_stored_as_a_float_is_shown_whole():
    records = Records({"id": [7.0, 8.0]}, None, "id")
    assert records.name_subjects(np.array([True, True])) == "2 subjects (7 and 8)"
    assert Records({"id": [7.0, 7.5]}, None, "id").ids.tolist() == [7.0, 7.5]


def test_two_spellings_in_one_table_are_never_one_subject():
    with pytest.raises(jc.DataError, match="lacks: 'id' '007'"):
        Records({"id": ["7", "007"]}, {"id": ["7"]}, "id")


@pytest.mark.filterwarnings("ignore")
def test_future_covariates_join_text_to_numbers(model, pbc):
    fit = model(markers="albumin", covariates=[], time_varying="edema").fit(
        pbc, method="naive", bootstrap=0
    )

    def predict(visited, planned):
        plan = {"id": [planned], "day": [400], "edema": [1.0]}
        visits = pbc[pbc.id == 2].assign(id=visited)
        return fit.predict(visits, landmark=1, time_varying=plan)["survival"].tolist()

    assert predict(2, "2") == predict("002", 2) == predict(" 2", "2") == predict(2, 2)
    assert predict(2, 2) != fit.predict(pbc[pbc.id == 2], landmark=1)["survival"].tolist()


@pytest.fixture
def arms(pbc):
    return pbc.assign(arm=np.where(pbc.trt == 1, "high dose", "no dose"))


@pytest.mark.parametrize("odd", ["high\u00a0dose", "high\u202fdose\u00a0", "\u200bhigh dose"])
@pytest.mark.parametrize("dtype", [object, str, "category"])
def test_a_space_that_only_looks_ordinary_makes_no_level(study, arms, odd, dtype):
    spoilt = arms.assign(arm=arms.arm.mask((arms.trt == 1) & (arms.id < 50), odd).astype(dtype))
    for covariate in ("arm", "arm == 'high\u00a0dose'"):
        expected = study(arms, covariates=covariate)
        result = study(spoilt, covariates=covariate)
        assert (result.fingerprint, result.coding) == (expected.fingerprint, expected.coding)
        assert result.histories.covariates.std() > 0


def test_a_stored_level_with_a_no_break_space_is_still_found(model, study, arms):
    expected = study(arms, covariates="arm")
    coding = Coding(
        expected.coding.grid, (CodedCovariate("arm", ("high\u00a0dose", "no dose")),), ()
    )
    result = prepare(model(covariates="arm"), arms, coding=coding)
    np.testing.assert_array_equal(result.histories.covariates, expected.histories.covariates)


def test_a_stored_level_with_a_decimal_comma_is_still_found(model, study, pbc):
    table = pbc.assign(band=np.where(pbc.trt == 1, "<0.5", "high"))
    expected = study(table, covariates="band")
    coding = Coding(expected.coding.grid, (CodedCovariate("band", ("<0,5", "high")),), ())
    result = prepare(model(covariates="band"), table, coding=coding)
    np.testing.assert_array_equal(result.histories.covariates, expected.histories.covariates)


DATED = {"time": "seen", "event_time": "left", "origin": "entered", "unit": "years"}


@pytest.fixture
def serials(pbc):
    """43831 is 1 January 2020."""
    return pbc.assign(entered=43831, seen=43831 + pbc.day, left=43831 + pbc.futime)


def test_serial_dates_are_read_on_request(study, clean, serials):
    mixed = serials.assign(seen=serials.seen.astype(object).mask(serials.day == 0, "2020-01-01"))
    dated = {"time": "date(seen, 'excel')", "event_time": "date(left, 'excel')"}
    assert study(mixed, **DATED | dated | {"origin": "2020-01-01"}).fingerprint == clean.fingerprint
    with pytest.raises(jc.DataError, match=r"mixes dates and numbers.*'excel'"):
        study(mixed, **DATED)


@pytest.mark.parametrize(
    "options",
    [
        DATED,
        DATED | {"unit": "days"},
        DATED | {"time": "date(seen, 'dmy')"},
        DATED | {"time": "date(seen, 'excel')"},
        {"time": "seen - start"},
    ],
)
def test_serial_dates_are_named_as_the_cause(study, serials, options):
    with pytest.raises(jc.DataError, match=r"serial dates.*date\(column, 'excel'\)"):
        study(serials.assign(start=pd.Timestamp("2020-01-01")), **options)
