import pytest

from rig import T0, calm


@pytest.fixture(scope="session")
def hour(site):
    """The built-in site's slices for an hour with no wind."""
    return calm(site, T0, 3600)
