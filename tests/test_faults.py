"""The faults that users of joint models meet, from the table to the result, for every method."""

import re
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jc_jax as jc
from tests.methods.studies import GRID, covariate_model

STUDY = {"subjects": 200, "markers": 2, "grid": GRID, "association": [0.4, -0.3], "baseline": -1.2}
TABLE = jc.simulate(**STUDY, covariates={"site": ["north", "south"]})
SUBJECTS = TABLE.drop_duplicates("id")[["id", "event_time", "event", "site"]]
SURVIVORS = SUBJECTS.id[SUBJECTS.event == 0].to_numpy()
CASES = SUBJECTS.id[SUBJECTS.event == 1].to_numpy()
MODEL = covariate_model("site")
METHODS = {
    "observed": lambda: {"method": "observed", "bootstrap": 20},
    "naive": lambda: {"method": "naive", "bootstrap": 20},
    "calibration": lambda: {"method": jc.Calibration(imputations=4), "bootstrap": 20},
    "exact": lambda: {"method": "exact"},
    "bayes": lambda: {"method": jc.Bayes(chains=1, warmup=150, draws=150)},
}
NUMBERS = ["estimate", "std_error", "conf_low", "conf_high"]


@pytest.fixture(
    scope="module",
    params=[pytest.param(name, marks=[pytest.mark.slow] * (name == "bayes")) for name in METHODS],
)
def method(request):
    return request.param


@pytest.fixture(scope="module")
def fit(method):
    """Fit a changed table or model. Give the fit, and the text of each class of warning."""

    def fit(*tables, options=None, **changes):
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = replace(MODEL, **changes).fit(*tables, **METHODS[method]() | (options or {}))
        said = {jc.DataWarning: "", jc.ConvergenceWarning: ""}
        for warning in caught:
            assert warning.category in said, warning
            said[warning.category] += f"{warning.message}\n"
        return result, *said.values()

    return fit


@pytest.fixture(scope="module")
def clean(fit):
    table = TABLE.copy()
    result, doubts, _ = fit(table)
    assert not doubts
    assert_frame_equal(table, TABLE)
    return result


def rows(result, parameter):
    return result.tidy().query("parameter == @parameter").set_index("term")


def left_out(result, what):
    return sum(omission.count for omission in result.usage.left_out if omission.what == what)


def assert_near(result, clean):
    ours, theirs = rows(result, "association"), rows(clean, "association")
    assert (abs(ours.estimate - theirs.estimate) < 1.5 * theirs.std_error).all()
    assert np.isfinite(result.tidy()[NUMBERS]).all(axis=None)


def assert_not_shown_as_sound(result, parameter, term):
    """A number of the row is not finite or, where priors or drawn series bound it, it says so."""
    row = rows(result, parameter).loc[term]
    flagged = re.search("prior|near separation", row.get("note", ""))
    assert flagged or not np.isfinite(row[NUMBERS].astype(float)).all()


def test_row_order_identifiers_and_index_change_no_number(fit, clean):
    table = TABLE.assign(id="P" + (500 - TABLE.id).astype(str)).sample(frac=1, random_state=0)
    assert_frame_equal(fit(table.set_axis(["row"] * len(table)))[0].tidy(), clean.tidy())


def lasting_warnings(fit):
    """How many there are, but for those of short chains, which come and go with the draws."""
    chance = ("R-hat is above", "The effective sample size is below")
    return sum(not text.startswith(chance) for text in fit.convergence_warnings)


def test_new_units_give_the_same_fit_on_the_new_scale(fit, clean, method):
    table = TABLE.assign(x1=TABLE.x1 * 1000, x2=TABLE.x2 + 10_000)
    table[["time", "event_time"]] *= 365.25
    result, doubts, _ = fit(table, grid=np.array(GRID) * 365.25)
    assert not doubts
    assert lasting_warnings(result) == lasting_warnings(clean)
    size = np.array([1000, 1])
    changes = {
        "association": (1 / size, 0),
        "hazard_covariate": (1, 0),
        "intercept": (size, [0, 10_000]),
        "slope": (size / 365.25, 0),
        "var_slope": ((size / 365.25) ** 2, 0),
        "residual_sd": (size, 0),
    }
    for parameter in changes.keys() & set(clean.tidy().parameter):
        scale, shift = changes[parameter]
        ours, theirs = rows(result, parameter), rows(clean, parameter)
        for column in ("estimate", "conf_low", "conf_high"):
            error = ((ours[column] - shift) / scale - theirs[column]) / theirs.std_error
            # A Markov chain magnifies rounding, and agrees only within its Monte Carlo error. With
            # 100 effective draws, two chains' means differ by 0.14 SDs, and their limits by 0.38.
            sampled = 0.5 if column == "estimate" else 1.5
            assert_allclose(error, 0, atol=sampled if method == "bayes" else 0.005)


def test_markers_measured_on_different_days_are_used(fit, clean):
    earlier = TABLE.assign(x1=np.nan, time=TABLE.time - 0.01)
    result, doubts, _ = fit(pd.concat([TABLE.assign(x2=np.nan), earlier]))
    assert (doubts, result.usage.left_out) == ("", ())
    assert result.usage.measurements == clean.usage.measurements
    assert_near(result, clean)


def test_a_subject_with_one_visit_is_used(fit, clean):
    result, doubts, _ = fit(TABLE[~TABLE.id.isin(SURVIVORS[:3]) | (TABLE.time == 0)])
    assert (doubts, result.usage.at_risk) == ("", clean.usage.at_risk)
    assert_near(result, clean)


def test_a_subject_without_a_marker_is_used_or_else_counted_and_named(fit, clean, method):
    lacks_one, lacks_all = SURVIVORS[:2]
    table = TABLE.assign(x1=TABLE.x1.mask(TABLE.id == lacks_one))
    result, doubts, _ = fit(table[table.id != lacks_all], SUBJECTS)
    lost = 2 * (len(GRID) - 1) if method == "observed" else 0
    assert result.usage.person_periods == clean.usage.person_periods - lost
    assert left_out(result, "person-periods") == lost
    named = set(map(int, re.findall(r"\d+", doubts)))
    assert named >= {lacks_one, lacks_all} if lost else not doubts
    assert_near(result, clean)


def test_what_follows_an_event_or_precedes_the_start_is_left_out_and_counted(fit, clean):
    late = TABLE[TABLE.id == CASES[0]].head(1).assign(time=4.0, x1=50.0)
    early = TABLE.head(1).assign(id=777, event_time=0.0, event=1)
    result, doubts, _ = fit(pd.concat([TABLE, late, early]))
    assert re.search(rf"after the subject's event.*subject {CASES[0]}\)", doubts)
    assert "(777) with an event at or before the start" in doubts
    assert (left_out(result, "visits"), left_out(result, "subjects")) == (2, 1)
    assert_frame_equal(result.tidy(), clean.tidy())


def test_repeated_rows_are_named(fit, clean):
    result, doubts, _ = fit(pd.concat([TABLE, TABLE.head(1)]))
    assert re.search("repeated identical rows.*subject 1", doubts)
    assert_near(result, clean)


def changed(column, value):
    """The table with a new value in the second visit of a survivor, whose index is then -1."""
    row = TABLE.index[TABLE.id == SURVIVORS[0]][1]
    cells = TABLE[column].astype(object).mask(TABLE.index == row, value)
    return TABLE.assign(**{column: cells}).rename(index={row: -1})


REFUSED = {
    rf"'event_time' differs.*\({SURVIVORS[0]}\)": ([changed("event_time", 3.5)], {}),
    rf"'site' differs.*\({SURVIVORS[0]}\)": ([changed("site", "east")], {}),
    "more than one row for the 'id' 1": ([TABLE, pd.concat([SUBJECTS, SUBJECTS.head(1)])], {}),
    "subjects lacks: 'id' 1": ([TABLE, SUBJECTS.iloc[1:]], {}),
    "as in 'event == 2'": ([TABLE.assign(event=TABLE.event + 1)], {}),
    "as in 'event > 0' or": ([TABLE.assign(event=TABLE.event * (1 + TABLE.id % 2))], {}),
    "'<LOD'.*row -1": ([changed("x1", "<LOD")], {}),
    "'x2' is infinite.*row -1": ([changed("x2", np.inf)], {}),
    "'x2' is constant": ([TABLE.assign(x2=1)], {}),
    "'x1' and 'x2' are collinear": ([TABLE.assign(x2=1 - 2 * TABLE.x1)], {}),
    "'id' and 'id / 2' are collinear": ([TABLE], {"covariates": ["id", "id / 2"]}),
    "grid in years with times in days": (
        [TABLE],
        {"time": "time * 365", "event_time": "(event_time + 0.1) * 365"},
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_fault_is_refused_by_name(fit, message):
    tables, changes = REFUSED[message]
    with pytest.raises(jc.DataError, match=message):
        fit(*tables, **changes)


def test_an_interval_with_no_event_is_named_and_spoils_only_its_baseline(fit):
    moved = TABLE.event_time + (TABLE.event_time.between(2, 3) & (TABLE.event == 1))
    result, doubts, concerns = fit(TABLE.assign(event_time=moved))
    # A prior keeps the estimate finite. Otherwise the warning that it diverged is the only one.
    is_finite = result.method.name == "bayes"
    assert ("no event in the interval (2, 3]" in doubts) == is_finite
    assert ("diverged for the baseline '(2, 3]', where there is no event" in concerns) != is_finite
    baselines = rows(result, "baseline")
    assert_not_shown_as_sound(result, "baseline", "(2, 3]")
    assert np.isfinite(baselines.drop("(2, 3]")[NUMBERS]).all(axis=None)
    assert np.isfinite(rows(result, "association")[NUMBERS]).all(axis=None)


def test_separation_by_a_covariate_is_named(fit):
    site = np.where(TABLE.id.isin(SURVIVORS[:20]), "south", "north")
    result, doubts, concerns = fit(TABLE.assign(site=site))
    is_finite = result.method.name == "bayes"
    assert ("no event among the subjects with 'site[south]'" in doubts) == is_finite
    assert ("diverged for the covariate 'site[south]'" in concerns) != is_finite
    assert_not_shown_as_sound(result, "hazard_covariate", "site[south]")


def test_separation_by_a_marker_is_named(fit):
    # The event comes as soon as x1 passes 1.5, and x1 is measured almost without error.
    sharp = {"association": [1e6, 0], "baseline": -1.5e6, "residual_sd": [1e-3, 0.75]}
    result, doubts, concerns = fit(jc.simulate(**STUDY | sharp, covariates={"site": ["a", "b"]}))
    assert "'x1' separate the events from the rest" in doubts
    if result.method.name == "bayes":  # A note on the short chains may take the row's place.
        assert "'x1' is so large" in concerns
    else:
        assert_not_shown_as_sound(result, "association", "x1")


@pytest.mark.parametrize("method", ["observed", "naive", "calibration", "exact"], indirect=True)
def test_a_rare_level_missing_from_a_resample_is_named(fit):
    site = np.where(TABLE.id.isin([CASES[0], SURVIVORS[0]]), "south", "north")
    result, _, concerns = fit(TABLE.assign(site=site), options={"bootstrap": 20})
    assert "site[south]" in concerns
    assert_not_shown_as_sound(result, "hazard_covariate", "site[south]")
    assert np.isfinite(rows(result, "association")[NUMBERS]).all(axis=None)


SETTINGS = """
import sys
import jax, matplotlib, numpy as np, pandas as pd
from pandas._config.config import _global_config

def settings():
    drawing = {key: repr(value) for key, value in dict.items(matplotlib.rcParams)}
    del drawing["backend"]  # matplotlib chooses it at the first figure
    numpy = {"errors": np.geterr(), "print": np.get_printoptions(), "seed": np.random.get_state()}
    pandas = {"pandas": _global_config}
    return {k: repr(v) for k, v in (jax.config.values | drawing | numpy | pandas).items()}

before = settings()
import jc_jax as jc
model = jc.JointModel("x1", id="id", time="time", event_time="event_time", event="event", grid=2)
for name in sys.argv[1:]:
    method = jc.Bayes(chains=2, warmup=20, draws=20) if name == "bayes" else name
    fit = model.fit(jc.simulate(60, 1), method=method, bootstrap=0 if name == "bayes" else 4)
    str(fit), fit.plot()
after = settings()
print([key for key in before if before[key] != after[key]], jax.numpy.ones(1).dtype)
"""


@pytest.mark.parametrize(
    "methods", [["observed"], pytest.param(list(METHODS), marks=pytest.mark.slow)], ids="+".join
)
def test_importing_and_fitting_change_no_global_setting(methods):
    done = subprocess.run(
        [sys.executable, "-c", SETTINGS, *methods], capture_output=True, text=True
    )
    assert done.stdout == "[] float32\n", done.stderr
