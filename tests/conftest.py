import os
from contextlib import closing

import pytest
from hypothesis import HealthCheck, settings

from browser import chromium
from gridtick.daemon.books.ledger import Ledger
from gridtick.protocols import load_site
from gridtick.simulators.broker import embedded_broker
from servers import mosquitto, postgresql

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("EXAMPLES", "100")),
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"A skip is a failure in CI. {report.longrepr[-1]}"
    return report


@pytest.fixture(scope="session")
def site():
    return load_site()


@pytest.fixture
def ledger(tmp_path):
    with closing(Ledger(tmp_path / "ledger.sqlite")) as opened:
        yield opened


@pytest.fixture(params=["mosquitto", "embedded"])
def broker(request, tmp_path):
    with mosquitto(tmp_path) if request.param == "mosquitto" else embedded_broker() as started:
        yield started


@pytest.fixture
def browser():
    with chromium() as started:
        yield started


@pytest.fixture(scope="session")
def postgres_server():
    with postgresql() as server:
        yield server


@pytest.fixture
def postgres(postgres_server):
    """The URL of a new, empty database."""
    return postgres_server.new_database()
