"""What the tests share: the built-in site with changes, a controller on a bench, and real processes."""

import json
import queue
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
import time
import tomllib
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from gridtick.cli.app import app
from gridtick.daemon import Controller
from gridtick.daemon.books.books import Books
from gridtick.daemon.books.records import records_of
from gridtick.daemon.control.flows import FlowRequest, FlowSolver
from gridtick.protocols import Packet, Site
from gridtick.protocols.clock import cycle_at, time_of
from gridtick.protocols.files.trace import Trace
from gridtick.protocols.messages import WindSample
from gridtick.protocols.site.datafiles import controller_schedules
from gridtick.protocols.site.loading import BUILT_IN
from gridtick.protocols.site.sections import StalenessSection

ROOT = Path(__file__).parent.parent
GRIDTICK = [sys.executable, "-m", "gridtick.cli"]
T0 = 1_700_002_800.0  # 2023-11-14T23:00:00Z
M2 = "data/wind/nwtc-m2-2014-03-1min.txt"


def shared(name):
    """A file of the reference material, which is kept beside the checkout and not in it."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"../shared/{name} is absent")
    return path


def program(name):
    return shutil.which(name) or shutil.which(name, path="/usr/sbin") or pytest.skip(f"{name} is not installed")


def site_with(example="ieee33", **tables):
    """A built-in site. A dict updates a table, and anything else replaces it."""
    settings = tomllib.loads(BUILT_IN[example].read_text())
    for name, value in tables.items():
        settings[name] = settings.get(name, {}) | value if isinstance(value, dict) else value
    return Site.model_validate(settings)


def trace_of(speeds, step_s=60.0):
    return Trace(T0 + step_s * np.arange(len(speeds)), np.array(speeds, dtype=float), "test")


class Bench:
    """A controller in virtual time, with its power flows solved at once and its outputs kept."""

    def __init__(self, site, start_s=T0, ageing=False):
        if not ageing:  # Most tests say something once, and mean it to last.
            site = site.model_copy(update={"staleness": StalenessSection(wind_s=0, meter_s=0, pool_s=0)})
        self.site, self.now_s = site, start_s
        self.controller, self.solver = (
            Controller(site, start_s, contracts=controller_schedules(site)),
            FlowSolver(site.grid),
        )
        self.packets, self.records = [], []
        self.run(0.02)

    def send(self, address, message):
        self.controller.receive(Packet(str(address), message), self.now_s)
        self.records += records_of(self.site, Packet(str(address), message), self.now_s)

    def wind(self, **speeds):
        for buyer, speed in speeds.items():
            self.send(buyer, WindSample(speed_m_s=speed))

    def calm(self):
        self.wind(**{buyer.id: 0 for buyer in self.site.buyers})

    def run(self, seconds):
        end = cycle_at(self.now_s + seconds)
        while (cycle := self.controller.due) <= end:
            for output in self.controller.step(cycle):
                if isinstance(output, FlowRequest):
                    self.controller.receive_flow(self.solver.solve(output), time_of(cycle))
                else:
                    (self.packets if isinstance(output, Packet) else self.records).append(output)
        self.now_s = time_of(end)

    def sent(self, address, kind="dispatch"):
        return [body for to, body in self.packets if to == address and body.kind == kind]

    def last(self, address):
        return self.sent(address)[-1]

    @property
    def grid(self):
        return self.sent("", "grid")[-1]

    def close(self):
        return self.records + self.controller.close(cycle_at(self.now_s))


def gridtick(*arguments, **options):
    return subprocess.run([*GRIDTICK, *map(str, arguments)], capture_output=True, text=True, timeout=120, **options)


def invoke(*arguments):
    """Run a command in this process, which is quicker. Bad input is raised as InputError."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def invoke_json(*arguments):
    return json.loads(invoke(*arguments, "--json").stdout)


@contextmanager
def running(command, **options):
    with subprocess.Popen(list(map(str, command)), text=True, **options) as process:
        try:
            yield process
        finally:
            process.send_signal(signal.SIGTERM)
            try:
                process.wait(20)
            finally:
                process.kill()


@contextmanager
def daemon(broker, folder, site="ieee33", *more, **options):
    with (
        (folder / "log").open("w") as log,
        running([*GRIDTICK, "run", site, "--broker", broker, *more], cwd=folder, stderr=log, **options) as process,
    ):
        yield process


def eventually(condition, what, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)
    return result


def descendants(pid):
    """The command line of every live process under this one, by id."""
    listing = subprocess.run([program("ps"), "-eww", "-o", "pid=,ppid=,args="], capture_output=True, text=True).stdout
    rows = [line.split(None, 2) for line in listing.splitlines()]
    found, parents = {}, {pid}
    while children := {int(row[0]): row[2] for row in rows if int(row[1]) in parents}:
        found |= children
        parents = set(children)
    return found


def alive(pid):
    state = subprocess.run([program("ps"), "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout
    return bool(state.strip()) and not state.strip().startswith("Z")


class Console:
    """An operator at a shell, with only mosquitto_pub and mosquitto_sub."""

    def __init__(self, broker, site="ieee33", login=()):
        self.prefix = f"gridtick/{site}/"
        self.address = ["-h", broker.host, "-p", str(broker.port), "-V", "mqttv311", *map(str, login)]
        self.seen, self._lines = [], queue.Queue()

    @contextmanager
    def listening(self, *others):
        command = [program("mosquitto_sub"), *self.address, "-v", "-q", "1", *(f for t in others for f in ("-t", t))]
        for topic in ("dispatch/+", "statement/+", "status", "grid", "plan", "decision", "routing/+", "probe"):
            command += ["-t", self.prefix + topic]
        with running(command, stdout=subprocess.PIPE) as process:
            threading.Thread(target=lambda: [self._lines.put(line) for line in process.stdout], daemon=True).start()
            eventually(lambda: self.publish("probe", {}) or not self._lines.empty(), "the subscription")
            yield self

    def publish(self, topic, payload):
        """A topic that starts with a slash is outside the site's."""
        text = payload if isinstance(payload, str) else json.dumps(payload)
        topic = topic[1:] if topic.startswith("/") else self.prefix + topic
        command = [program("mosquitto_pub"), *self.address, "-q", "1", "-t", topic, "-m", text]
        subprocess.run(command, check=True, timeout=20)

    def until(self, topic, condition=lambda _: True, timeout_s=60):
        """Read on to the next message on `topic` that meets the condition."""
        deadline = time.monotonic() + timeout_s
        while (left := deadline - time.monotonic()) > 0:
            try:
                name, _, payload = self._lines.get(timeout=left).partition(" ")
            except queue.Empty:
                break
            self.seen.append((name.removeprefix(self.prefix), json.loads(payload)))
            if self.seen[-1][0] == topic and condition(self.seen[-1][1]):
                return self.seen[-1][1]
        pytest.fail(f"no such message on {topic}; the last were {self.on(topic)[-3:]}")

    def on(self, topic):
        return [body for name, body in self.seen if name == topic]


def calm(site, start_s, seconds):
    bench = Bench(site, start_s)
    bench.calm()
    bench.run(seconds - 0.02)
    return bench.close()


def query(ledger, sql):
    with closing(sqlite3.connect(ledger.location)) as database, database:
        return database.execute(sql).fetchall()


def keep_books(site, ledger, records, now_s):
    """Post as a daemon that has just started would, and return the statements."""
    outputs = Books(site, ledger).post(records, now_s)
    return [output.body for output in outputs if isinstance(output, Packet) and output.body.kind == "statement"]
