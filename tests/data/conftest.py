from dataclasses import replace

import pytest

import jc_jax as jc
from jc_jax.data.prepare.pipeline import prepare

README = jc.JointModel(
    ["log(bili)", "albumin", "chol"],
    id="id",
    time="day / 365.25",
    event_time="futime / 365.25",
    event="status > 0",
    grid=[0, 0.5, 1, 2, 3, 4],
    covariates=["age", "sex"],
)


@pytest.fixture(scope="session")
def _pbc():
    return jc.datasets.pbc()


@pytest.fixture
def pbc(_pbc):
    return _pbc.copy()


@pytest.fixture(scope="session")
def model():
    """A model of the PBC data, with any of its options changed."""
    return lambda **changes: replace(README, **changes)


@pytest.fixture(scope="session")
def study(model):
    """The checked study that such a model makes of the tables."""
    return lambda *tables, **changes: prepare(model(**changes), *tables)


@pytest.fixture(scope="session")
def clean(study, _pbc):
    return study(_pbc)
