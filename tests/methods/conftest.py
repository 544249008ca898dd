import pytest


@pytest.fixture(autouse=True)
def _reports_drawn_once(drawn_once):
    """Most of a method's report is every method's."""
