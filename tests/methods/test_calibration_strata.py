import numpy as np
import pytest

import jc_jax as jc
from jc_jax.methods.calibration.strata import FEWEST, UNKNOWN
from jc_jax.runtime.places import padded
from tests.methods.studies import (
    GRID,
    POOLED,
    bind,
    compiled,
    covariate_model,
    pbc_model,
    pbc_shaped_model,
    people_of,
    quiet_fit,
    simulated_model,
)


@pytest.fixture(scope="module")
def visits():
    return jc.simulate(500, grid=GRID)


@pytest.fixture(scope="module")
def strata(visits):
    return bind(simulated_model(), visits).strata


def _share(counts, strata):
    return strata.share(counts)


def share(strata, counts):
    return compiled(_share, counts, strata)


def counts_of(strata, sizes):
    """A resample with this many subjects of each stratum."""
    counts = np.zeros(len(strata.stratum), dtype=int)
    for s, size in enumerate(sizes):
        counts[np.flatnonzero(strata.stratum == s)[:size]] = 1
    return counts


def test_a_stratum_is_the_interval_of_the_event_and_unknown_after_early_censoring():
    visits = jc.simulate(grid=GRID, censoring=0.4, censor_at="anywhere", event_at="end")
    estimator = bind(simulated_model(), visits)
    people = people_of(visits, estimator)
    without_event = np.where(people.event_time >= 4, 5, UNKNOWN)
    expected = np.where(people.event, np.searchsorted(GRID, people.event_time) - 1, without_event)
    assert estimator.strata.stratum[: len(people)].tolist() == expected.tolist()


SHARING = {
    "the first stratum always joins the second": ([20, 20, 20, 20, 20, 20], [0, 0, 2, 3, 4, 5]),
    "a tiny stratum joins the next": ([20, 20, FEWEST - 1, 20, 20, 20], [0, 0, 2, 2, 4, 5]),
    "one that is just large enough stays": ([20, 20, FEWEST, 20, 20, 20], [0, 0, 2, 3, 4, 5]),
    "an empty stratum joins the next": ([20, 20, 20, 0, 20, 20], [0, 0, 2, 3, 3, 5]),
    "tiny strata add up": ([20, 20, 3, 3, 20, 20], [0, 0, 2, 2, 4, 5]),
    "the last events join those before": ([20, 20, 20, 20, 2, 20], [0, 0, 2, 3, 3, 5]),
    "single visits do not count": ([20, 2, 20, 20, 20, 20], [0, 0, 0, 3, 4, 5]),
    "few survivors join the last events": ([20, 20, 20, 20, 20, 2], [0, 0, 2, 3, 4, 4]),
    "few events join the survivors": ([20, 1, 1, 1, 1, 20], [0] * 6),
}


@pytest.mark.parametrize("case", SHARING)
def test_strata_share_by_the_stated_rule(strata, case):
    sizes, expected = SHARING[case]
    sharing = share(strata, counts_of(strata, sizes)[None])
    assert sharing.size[0].tolist() == sizes
    assert sharing.leader[0].tolist() == expected


def test_each_resample_of_a_batch_shares_on_its_own(strata):
    counts = np.stack([counts_of(strata, sizes) for sizes, _ in SHARING.values()])
    assert share(strata, counts).leader.tolist() == [leader for _, leader in SHARING.values()]


def test_an_empty_stratum_takes_the_intercept_of_its_nearest_neighbour(strata):
    sharing = share(strata, counts_of(strata, [0, 20, 0, 20, 0, 0])[None])
    assert sharing.intercept[0].tolist() == [[1, 1, 3, 3, 3, 3]] * 3


def test_visits_that_cover_little_of_the_grid_do_not_make_a_slope():
    visits = jc.simulate(500, grid=GRID, visits=[0, 0.02, 1, 2, 3, 4])
    sharing = share(bind(simulated_model(), visits).strata, padded(np.ones((1, 500)), int))
    assert sharing.leader[0].tolist() == [0, 0, 0, 3, 4, 5]


def test_the_fit_reports_its_strata():
    details = quiet_fit(pbc_model(), jc.datasets.pbc()).diagnostics.details
    assert list(details["stratum_sizes"].values()) == [9, 13, 12, 33, 19, 225]
    assert details["shared_strata"] == ["event in (0, 0.5] + event in (0.5, 1]"]
    assert details["subjects_with_drawn_stratum"] == 1
    assert details["projections"][0]["smallest_eigenvalue"] < -0.1


def test_a_marker_that_a_stratum_lacks_is_borrowed_and_reported(visits):
    gaps = visits.assign(x2=visits.x2.mask(visits.event_time < 0.5))
    fit = quiet_fit(pbc_shaped_model(), gaps)
    assert fit.diagnostics.converged
    (borrowed,) = fit.diagnostics.details["borrowed_intercepts"]
    assert borrowed == "x2: event in (0, 0.5] from event in (0.5, 1]"


def test_survivors_who_cannot_stand_alone_get_a_warning(visits):
    early = visits.assign(event_time=visits.event_time.where(visits.event == 1, 3.5))
    fit = quiet_fit(pbc_shaped_model(), early[early.time <= early.event_time])
    assert any("0 of them reach the end of the grid" in text for text in fit.convergence_warnings)


def test_a_seldom_measured_marker_that_makes_most_events_share_gets_a_warning(visits):
    seldom = visits.assign(x2=visits.x2.where((visits.time == 0) | (visits.time >= 2)))
    warned = [
        any("Most events share" in text for text in fit.convergence_warnings)
        for fit in (quiet_fit(pbc_shaped_model(), table) for table in (visits, seldom))
    ]
    assert warned == [False, True]


def test_a_stratum_that_is_small_beside_the_random_effects_gets_a_warning():
    # Both models have four random effects.
    visits = jc.simulate(100, grid=GRID, covariates={"z": "binary"})
    fits = (
        quiet_fit(pbc_shaped_model(), visits),
        quiet_fit(covariate_model(), visits, method=POOLED),
    )
    warned = [
        any("inflate the variances" in text for text in fit.convergence_warnings) for fit in fits
    ]
    assert warned == [True, False]


@pytest.mark.parametrize(
    ("association", "warned"),
    [("value", False), ("slope", False), (jc.Association(lag=1), True)],
)
def test_an_association_that_calibration_misses_gets_a_warning(visits, association, warned):
    fit = quiet_fit(pbc_shaped_model(jc.Marker("x1", association=association)), visits)
    assert warned == any(
        "biased for the association of 'x1'" in w for w in fit.convergence_warnings
    )


def test_a_marker_repeated_only_in_those_censored_early_is_refused():
    visits = jc.simulate(grid=GRID, censoring=0.5)
    early = (visits.event == 0) & (visits.event_time < 4)
    visits["x2"] = visits.x2.where(early | (visits.time == 0))
    with pytest.raises(jc.DataError, match=r"path of 'x2'.*fewer than two.*method='exact'"):
        quiet_fit(pbc_shaped_model(), visits)


def test_a_level_seen_only_in_those_censored_early_is_refused():
    visits = jc.simulate(grid=GRID, censoring=0.5)
    visits["moved"] = (visits.event == 0) & (visits.event_time < 3)
    with pytest.raises(jc.DataError, match=r"say nothing about 'x1: moved.*method='exact'"):
        quiet_fit(simulated_model(jc.Marker("x1", covariates="moved")), visits)
