import warnings

import pytest

import jc_jax as jc


@pytest.fixture(scope="session")
def fit_pbc():
    """Fit PBC, or a changed copy of it, and leave the warnings in the result."""

    def fit(markers, method, visits=None):
        model = jc.JointModel(
            markers,
            id="id",
            time="day / 365.25",
            event_time="futime / 365.25",
            event="status > 0",
            grid=[0, 0.5, 1, 2, 3, 4],
        )
        with warnings.catch_warnings(action="ignore"):
            visits = jc.datasets.pbc() if visits is None else visits
            return model.fit(visits, method=method, bootstrap=0)

    return fit


@pytest.fixture(scope="session")
def fit_drawn():
    """The same for a table with the columns of `jc.simulate`."""

    def fit(visits, method, markers="x1", **options):
        columns = {name: name for name in ("id", "time", "event_time", "event")}
        model = jc.JointModel(markers, grid=range(5), **columns, **options)
        with warnings.catch_warnings(action="ignore"):
            return model.fit(visits, method=method, bootstrap=0)

    return fit
