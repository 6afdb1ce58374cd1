import warnings

import pytest

import jc_jax as jc
from tests.methods.studies import pbc_model


@pytest.fixture(scope="session")
def fit_pbc():
    """Fit PBC, or a changed copy of it, and leave the warnings in the result.

    For `naive` and `observed`, a single marker is joined by two others. The model then has the
    shape of `pbc_model()`, whose programs the tests of the methods compile anyway.
    """

    def fit(markers, method, visits=None):
        if isinstance(markers, str) and method in ("naive", "observed"):
            others = [jc.Marker(f"log({name})", random="intercept") for name in ("bili", "ast")]
            markers = [markers, *others]
        with warnings.catch_warnings(action="ignore"):
            visits = jc.datasets.pbc() if visits is None else visits
            return pbc_model(markers).fit(visits, method=method, bootstrap=0)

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
