"""The estimates, against nlme and under changes that should not matter."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jc_jax as jc

STORED = (Path(__file__).parents[1] / "reference/nlme.json").read_text()
NLME = json.loads(STORED.replace(":quadratic", ":time^2"))["marginal"]
ALBUMIN = jc.Marker("log(albumin)", random="intercept")
MODELS = {
    "bili": ["log(bili)"],
    "bili_albumin": ["log(bili)", ALBUMIN],
    "bili_albumin_slopes": ["log(bili)", "log(albumin)"],
    "bili_chol_slopes": ["log(bili)", "log(chol)"],
    "bili_albumin_covariates": [jc.Marker("log(bili)", covariates=["age", "sex"]), ALBUMIN],
    "bili_quadratic": [jc.Marker("log(bili)", trend="quadratic", random="all")],
}
SEVEN = [
    f"log({name})"
    for name in ["bili", "albumin", "protime", "chol", "ast", "platelet", "`alk.phos`"]
]


@pytest.fixture(scope="module")
def pbc():
    return jc.datasets.pbc().assign(time=lambda table: table.day / 365.25)


@pytest.mark.filterwarnings("ignore:The covariance of the random effects is singular")
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * ("quadratic" in n)) for n in MODELS]
)
def test_one_or_two_markers_match_nlme(name, pbc, fit):
    expected, found = NLME[name], fit(MODELS[name], pbc.query("time <= 4 and day <= futime"))
    table = found.tidy()
    fixed = {
        f"{term}:{kind}" if kind in ("intercept", "slope") else term.replace(": ", ":"): value
        for kind, term, value in table.iloc[: len(expected["fixed"]), :3].to_numpy()
    }
    assert fixed == pytest.approx(expected["fixed"], abs=2e-5)
    assert list(map(":".join, found.random_covariance.index)) == expected["random"]
    assert_allclose(found.random_covariance, expected["covariance"], rtol=1e-3, atol=1e-5)
    noise = table.query("parameter == 'residual_sd'").estimate
    assert_allclose(noise, expected["residual_sd"], rtol=1e-4)
    assert found.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-4)
    assert sum(found.usage.measurements) == expected["measurements"]


@pytest.fixture(scope="module")
def seven(pbc, fit):
    with pytest.warns(jc.ConvergenceWarning, match="do not fit together"):
        return fit(SEVEN, pbc)


def test_an_indefinite_average_is_mended_and_the_change_is_reported(seven, pbc, fit):
    mended = seven.random_covariance
    total, count = mended * 0, mended * 0
    for names in seven.pairs.markers:
        of_pair = fit(names.split(" and "), pbc).random_covariance
        total.loc[of_pair.index, of_pair.index] += of_pair
        count.loc[of_pair.index, of_pair.index] += 1
    raw = total / count
    scale = np.sqrt(np.outer(np.diag(raw), np.diag(raw)))

    assert np.linalg.eigvalsh(mended / scale)[0] > -1e-10
    for marker in SEVEN:
        assert_allclose(mended.loc[marker, marker], raw.loc[marker, marker], rtol=1e-3)
    assert seven.projection == pytest.approx(
        {
            "smallest_eigenvalue": np.linalg.eigvalsh(raw / scale)[0],
            "largest_change_in_a_correlation": np.abs((mended - raw) / scale).max(axis=None),
        },
        abs=1e-3,
    )
    assert set(seven.tidy().query("note == 'projected'").parameter) == {"correlation"}
    assert "positive semidefinite" in " ".join(str(seven).split())


@pytest.mark.filterwarnings("ignore:The pairs' covariances")
def test_the_unit_and_origin_of_time_change_slopes_only_by_that_unit(seven, pbc, fit):
    moved = fit(SEVEN, pbc.assign(time=2000 + 12 * pbc.time)).tidy()
    table, numbers = seven.tidy(), ["estimate", "std_error"]
    between_slopes = table.term.str.fullmatch(".*: slope ~ .*: slope")
    for rows, factor in (
        (table.parameter == "slope", 12),
        (table.parameter == "var_slope", 144),
        (between_slopes | (table.parameter == "residual_sd"), 1),
    ):
        assert_allclose(factor * moved.loc[rows, numbers], table.loc[rows, numbers], rtol=1e-4)


def test_row_order_identifiers_memory_and_threads_change_nothing(study, fit):
    visits = study(400, jitter=0.3, missing=0.1, seed=2)
    shuffled = visits.sample(frac=1, random_state=0).assign(id=lambda t: "p" + t.id.astype(str))
    before = shuffled.copy()
    whole = fit(["x1", "x2", "x3"], visits, workers=1)
    pieces = fit(["x1", "x2", "x3"], shuffled, memory="1MB", workers=3)
    pd.testing.assert_frame_equal(pieces.tidy(), whole.tidy(), rtol=1e-6)
    pd.testing.assert_frame_equal(pieces.fixed_covariance, whole.fixed_covariance, rtol=1e-6)
    pd.testing.assert_frame_equal(shuffled, before)


def test_copies_of_every_subject_divide_the_variance_by_their_number(study, fit):
    visits = study(200, 2, seed=3)
    copies = pd.concat([visits.assign(id=visits.id + 1000 * k) for k in range(25)])
    once, often = fit(["x1", "x2"], visits).tidy(), fit(["x1", "x2"], copies).tidy()
    assert_allclose(often.estimate, once.estimate, atol=1e-5)
    assert_allclose(5 * often.std_error, once.std_error, rtol=1e-4)
