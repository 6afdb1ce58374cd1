import numpy as np
import pandas as pd
import pytest
from lifelines import CoxTimeVaryingFitter
from numpy.testing import assert_allclose

import jc_jax as jc
from tests.methods import dense
from tests.methods.studies import (
    COX,
    GRID,
    analyse,
    bind,
    complete_series,
    covariate_model,
    estimates,
    people_of,
    quiet_fit,
    simulated_model,
)

pytestmark = pytest.mark.usefixtures("one_cox_shape")


def study(subjects=120, **options):
    truth = {"association": [0.6, -0.4], "hazard_covariate": {"z": 0.4}, **options}
    return complete_series(
        subjects=subjects, markers=2, covariates={"z": "binary"}, link="cloglog", **truth
    )


@pytest.mark.filterwarnings("ignore:::lifelines")
@pytest.mark.parametrize("step", [1e-6, 0.25], ids=["no ties", "ties"])
def test_the_stage_equals_lifelines_on_the_empirical_bayes_paths(step):
    visits, values = study(censoring=0.3, censor_at="anywhere")
    visits["event_time"] = np.ceil(visits.event_time / step) * step
    # Some events fall past the grid, where they count as censoring.
    visits.loc[(visits.event_time == 4) & (visits.id % 3 == 0), ["event_time", "event"]] = 4.5, 1
    estimator = bind(simulated_model(["x1", "x2"], covariates="z"), visits, COX)
    people = people_of(visits, estimator)
    values = values[:, people.id - 1]
    found, _ = analyse(estimator, values)

    line = dense.powers(np.tile(GRID, (len(people), 1)), 2)
    blocks = [dense.Block(series, line, line) for series in values]
    lines = found.fixed + dense.laird_ware(blocks, dense.Model.of(found))[0]
    end, failed = people.event_time.to_numpy(), people.event.to_numpy() > 0
    times = np.unique(end[failed & (end <= 4)])
    who, when = np.nonzero(end[:, None] >= times)
    rows = pd.DataFrame(
        {
            "x1": lines[who, 0] + lines[who, 1] * times[when],
            "x2": lines[who, 2] + lines[who, 3] * times[when],
            "z": people.z.to_numpy()[who],
            "id": who,
            "start": when,
            "stop": when + 1,
            "event": failed[who] & (end[who] == times[when]),
        }
    )
    options = {"precision": 1e-10, "r_precision": 1e-14}
    expected = CoxTimeVaryingFitter().fit(rows, "event", id_col="id", fit_options=options).params_
    assert_allclose(found.hazard[[0, 1, 7]], expected, atol=2e-5)

    # Each baseline makes the expected events of its interval equal to those seen.
    start, stop = np.array(GRID[:-1]), np.array(GRID[1:])
    middle = lines[:, None, ::2] + lines[:, None, 1::2] * (start + stop)[:, None] / 2
    predictor = (
        middle @ found.hazard[:2] + found.hazard[2:7] + found.hazard[7] * people[["z"]].values
    )
    exposure = ((end[:, None] - start) / (stop - start)).clip(0, 1)
    assert_allclose((exposure * np.exp(predictor)).sum(axis=0), estimator.usage.interval_events)


def test_a_change_of_the_unit_of_time_breaks_no_tie():
    visits, _ = study()
    visits["event_time"] = np.ceil(visits.event_time * 10) / 10
    # The same times by two routes, which round differently.
    rounded = visits.event_time.where(visits.id % 2 == 0, visits.event_time * 3.7 / 3.7 + 1e-14)
    plain, other = (
        estimates(quiet_fit(covariate_model(), table, method=COX), "association")
        for table in (visits, visits.assign(event_time=rounded))
    )
    assert_allclose(other, plain, atol=1e-6)


@pytest.mark.parametrize("safe_level", [0, 1])
def test_a_level_with_no_event_moves_the_baseline_only_if_it_is_the_reference(safe_level):
    visits, _ = study()
    safe = (visits.event == 0) & (visits.id % 4 == 0)
    fit = quiet_fit(covariate_model(), visits.assign(z=(safe == safe_level) * 1), method=COX)
    assert np.isfinite(estimates(fit, "association")).all()
    assert estimates(fit, "hazard_covariate") == [-np.inf if safe_level else np.inf]
    baseline = estimates(fit, "baseline")
    assert np.isfinite(baseline).all() if safe_level else np.isneginf(baseline).all()


@pytest.mark.slow
def test_precise_measurements_recover_the_log_hazard_ratio():
    # With flat paths, the complementary log-log's coefficients are those of Cox's model.
    markers = [jc.Marker(name, random="intercept") for name in ("x1", "x2")]
    truth = {"association": [0.6, -0.4], "baseline": -3, "residual_sd": 0.05}
    visits = jc.simulate(6000, markers, grid=GRID, link="cloglog", covariance=1, **truth)
    fit = quiet_fit(simulated_model(markers), visits, method=COX)
    assert_allclose(estimates(fit, "association"), [0.6, -0.4], atol=0.07)
    assert_allclose(estimates(fit, "baseline"), -3, atol=0.2)
