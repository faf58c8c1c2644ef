import os
import socket
import subprocess
from contextlib import closing, contextmanager

import pytest
from hypothesis import HealthCheck, settings

from gridtick.daemon.ledger import Ledger
from gridtick.protocols import load_site
from gridtick.protocols.link import Broker
from gridtick.simulators.broker import embedded_broker, free_port
from rig import eventually, program, running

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


@contextmanager
def mosquitto(folder):
    port, config = free_port(), folder / "mosquitto.conf"
    config.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n")

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with running([program("mosquitto"), "-c", config], stderr=subprocess.DEVNULL):
        eventually(listens, "Mosquitto")
        yield Broker("127.0.0.1", port)


@pytest.fixture(params=["mosquitto", "embedded"])
def broker(request, tmp_path):
    with mosquitto(tmp_path) if request.param == "mosquitto" else embedded_broker() as started:
        yield started
