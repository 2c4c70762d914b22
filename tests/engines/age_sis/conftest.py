import pytest

from fem_epi.engines.age_sis.scheme import AgeSISScheme


@pytest.fixture(autouse=True)
def without_error_estimates(monkeypatch):
    """These tests are of the discrete problem. The estimates have their own, and would treble the time."""
    monkeypatch.setattr(AgeSISScheme, "estimates_error", False)
