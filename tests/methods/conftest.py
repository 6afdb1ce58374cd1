import pytest

from jc_jax.methods.calibration import cox


@pytest.fixture
def one_cox_shape(monkeypatch):
    """Give Cox's second stage room for 512 events, so that their number compiles nothing."""
    monkeypatch.setattr(cox, "_EVENT_SLOTS", 512)
