"""The service under faults, on real brokers and databases, against the simulated field."""

import json
import os
import random
import resource
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from paho.mqtt.publish import multiple

from gridtick.daemon.books.ledger import Ledger
from gridtick.daemon.books.metering import metered_kwh
from gridtick.experiments.bench.testbed import play
from gridtick.experiments.offline import replay
from gridtick.experiments.scenario import Scenario
from gridtick.protocols import load_site
from gridtick.protocols.clock import Clock, cycle_at, rfc3339
from gridtick.protocols.mqtt.broker import Broker
from gridtick.protocols.mqtt.link import run_loop
from gridtick.protocols.site.loading import BUILT_IN
from gridtick.simulators import Field
from gridtick.simulators.broker import free_port
from gridtick.simulators.live import LiveField
from rig import T0, Console, alive, daemon, descendants, eventually, invoke_json, running, trace_of
from servers import mosquitto, mosquitto_process, plain_config

pytestmark = pytest.mark.alone

SITE = (
    BUILT_IN["ieee33"]
    .read_text()
    .replace("period_minutes = 60", "period_minutes = 15")
    .replace("valid_for_s = 5 ", "valid_for_s = 2 ")
)


@pytest.fixture(scope="module")
def site_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("site") / "site.toml"
    path.write_text(SITE)
    return path


@pytest.fixture(scope="module")
def hatchery(site_file):
    command = [sys.executable, Path(__file__).parent / "hatchery.py", site_file]
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    with running(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=env) as process:
        process.stdout.readline()
        yield process


@pytest.fixture
def hatch(hatchery, tmp_path):
    """Start a daemon, and return its process id."""
    started = []

    def hatch(broker, clock=None, ledger=tmp_path / "ledger.sqlite"):
        print(json.dumps([str(broker), str(ledger), *vars(clock or Clock()).values()]), file=hatchery.stdin, flush=True)
        started.append(int(hatchery.stdout.readline()))
        return started[-1]

    yield hatch
    for pid in filter(alive, started[-2:]):
        os.kill(pid, signal.SIGKILL)


@contextmanager
def field_on(broker, site_file, clock=None, speeds=(0,)):
    """Yields the field, and the list to which each of its pool's reports is added as (time, busy servers)."""
    clock, reports, live = clock or Clock(), [], []
    field = Field(load_site(site_file), trace_of(speeds, 97), max(clock.start_s, 0) or clock.now(), T0)
    advance = field.advance

    def watched(now_s):
        packets = advance(now_s)
        reports.extend((body.ts, body.busy_servers) for _, body in packets if body.kind == "pool")
        return packets

    async def run_field():
        live.append(LiveField(field, broker, clock))
        await live[0].run()

    field.advance = watched
    thread = threading.Thread(target=lambda: run_loop(run_field()))
    thread.start()
    try:
        yield field, reports
    finally:
        eventually(lambda: live, "the field")[0].stop()
        thread.join()


def selling(reports):
    return eventually(lambda: reports and reports[-1][1] < 8050, "the pool to sell")


def at_full_service(reports):
    return eventually(lambda: reports[-1][1] == 10_000, "the pool to come back")


def degraded(console, cause):
    return console.until(
        "status", lambda status: status["state"] == "degraded" and cause in " ".join(status["reasons"])
    )


def online(console):
    return console.until("status", lambda status: status["state"] == "online")


def never_jumped(console):
    """No dispatch is further from the one before than the ramp allows, unless that one had run out."""
    for a, b in pairwise(console.on("dispatch/dc31")):
        start_kw = 0 if b["ts"] > a["ts"] + a["valid_for_s"] + 0.2 else a["reduction_kw"]
        assert b["cycle"] > a["cycle"]
        assert abs(b["reduction_kw"] - start_kw) <= 10 * (min(b["cycle"] - a["cycle"], 20) if start_kw else 5) + 1e-6, (
            a,
            b,
        )


def verifies(ledger):
    return invoke_json("ledger", "verify", "--ledger", ledger)["differences"] == []


def test_kills_lose_no_period_and_no_more_than_the_bound(hatch, site_file, tmp_path):
    """`make soak` sets KILLS to 50."""
    speed, kills, dice = 60, int(os.environ.get("KILLS", "10")), random.Random(5)
    speeds = [dice.choice([0, 2, 3.5, 5, 9]) for _ in range(200)]
    ledger, site, trading = tmp_path / "ledger.sqlite", load_site(site_file), []

    def recorded_s():
        with closing(Ledger(ledger, reader=True)) as books, books.pages(site.name, write=False) as pages:
            return pages.recorded_until() / 100

    with mosquitto(tmp_path) as broker, Console(broker).listening() as console:
        clock = Clock(T0, speed, time.time() + 3)
        pid, born_s = hatch(broker, clock), T0
        online(console)
        with field_on(broker, site_file, clock, speeds) as (_, reports):
            eventually(lambda: clock.now() > T0, "the clock to start")
            for kill in range(kills):
                # A third of them come while it is starting.
                if kill % 3 != 2:
                    console.until("dispatch/dc31", lambda order, since=born_s: order["ts"] > since)
                time.sleep(dice.uniform(0, 0.8))
                os.kill(pid, signal.SIGKILL)
                killed_s = clock.now()
                eventually(lambda dead=pid: not alive(dead), "the daemon to die")
                trading.append((born_s, recorded_s(), killed_s))
                born_s, pid = clock.now(), hatch(broker, clock)
            console.until("dispatch/dc31", lambda order: order["ts"] > max(born_s, T0 + 900))
            end_s = clock.now() // 900 * 900
            last = rfc3339(end_s - 900)
            eventually(lambda: last in str(invoke_json("ledger", "list", "--ledger", ledger)), "the last period")
            os.kill(pid, signal.SIGTERM)
            eventually(lambda: not alive(pid), "the daemon to stop")
        console.until("status", lambda status: status["reasons"] == ["stopped"])

    assert verifies(ledger)
    with closing(Ledger(ledger, reader=True)) as books, books.pages(site.name, write=False) as pages:
        revisions = pages.revisions(T0, end_s)
    assert [(r.sheet.heading.start_s, r.number, r.sheet.heading.covered_s) for r in revisions] == [
        (start_s, 0, 900) for start_s in range(int(T0), int(end_s), 900)
    ]
    assert {statement["period_start"] for statement in console.on("statement/dc31")} >= {
        rfc3339(r.sheet.heading.start_s) for r in revisions
    }

    undisturbed = []
    with closing(Ledger(tmp_path / "replay.sqlite")) as books:
        replay(Scenario(site, trace_of(speeds, 97), T0, end_s), books, on_posted=undisturbed.append)
        with books.pages(site.name) as pages:
            drawn = pages.readings(["pool/dc31"], T0, end_s)

    def total(statements, account, key):
        return sum(getattr(s, key) for s in statements if s.kind == "statement" and s.account == account)

    disturbed = [statement for revision in revisions for statement in revision.statements]
    for buyer in site.buyers:
        assert total(disturbed, buyer.id, "metered_kwh") == pytest.approx(
            total(undisturbed, buyer.id, "metered_kwh"), abs=1e-3
        )
    assert not any(statement.estimated for statement in disturbed)
    # The ledger has the pool's energy as the field had it, so no reading was lost.
    held = [(ts, busy) for ts, busy in reports if ts < end_s] + [(end_s, 0)]
    shed_kwh = sum((10_000 - busy) / 10 * (until - ts) for (ts, busy), (until, _) in pairwise(held)) / 3600
    assert total(disturbed, "dc31", "metered_kwh") == pytest.approx(2400 * (end_s - T0) / 3600 - shed_kwh, abs=0.01)
    # From its first dispatch until it was last recorded, each daemon sold what the undisturbed one did.
    spans, unrecorded_s = [], [0.0]
    for born, recorded, killed in [*trading, (born_s, end_s, end_s)]:
        if sent := [order["ts"] for order in console.on("dispatch/dc31") if born <= order["ts"] <= killed]:
            spans.append((min(sent[0], end_s), min(max(sent[0], recorded), end_s)))
            unrecorded_s.append((killed - max(sent[0], recorded)) / speed)
    starts, ends = np.array(spans).T
    due_kwh = (2400 * (ends - starts) / 3600 - np.nan_to_num(metered_kwh(drawn, starts, ends, 180))).sum()
    paid_kwh = -total(disturbed, "dc31", "traded_kwh")
    print(f"{len(revisions)} periods; paid {paid_kwh:.2f} of {due_kwh:.2f} kWh; unrecorded {max(unrecorded_s):.2f} s")
    assert max(unrecorded_s) < 1
    assert paid_kwh == pytest.approx(due_kwh, rel=0.05)
    assert 1 < paid_kwh <= shed_kwh


def test_a_kill_loses_under_a_second_and_the_pool_is_picked_up_where_it_is(broker, hatch, site_file, tmp_path):
    with Console(broker).listening() as console:
        pid = hatch(broker)
        online(console)
        with field_on(broker, site_file) as (_, reports):
            selling(reports)
            console.until("dispatch/dc31", lambda order: order["ts"] > reports[-1][0] + 0.5)
            os.kill(pid, signal.SIGKILL)
            killed_s = time.time()
            console.until("status", lambda status: status["state"] == "offline")
            with closing(Ledger(tmp_path / "ledger.sqlite")) as books, books.pages("ieee33") as pages:
                assert pages.recorded_until() > cycle_at(killed_s - 1)
            pid = hatch(broker)
            console.until("dispatch/dc31", lambda order: order["ts"] > killed_s and order["reduction_kw"] > 195)
            never_jumped(console)

            # With the daemon dead, the pool is back within the command's validity and the ramp.
            selling(reports)
            os.kill(pid, signal.SIGKILL)
            killed_s = time.time()
            at_full_service(reports)
            assert reports[-1][0] <= killed_s + 2 + 0.2 + 0.1


def test_a_broker_that_restarts_or_freezes(hatch, site_file, tmp_path):
    port = free_port()
    broker, config = Broker("127.0.0.1", port), plain_config(tmp_path, port)
    with mosquitto_process(config, port) as first, Console(broker).listening() as console:
        hatch(broker)
        online(console)
        with field_on(broker, site_file) as (_, reports):
            selling(reports)
            first.send_signal(signal.SIGSTOP)
            at_full_service(reports)
            time.sleep(1.5)  # Past the time-out, so that the daemon must connect anew.
            thawed_s = time.time()
            first.send_signal(signal.SIGCONT)
            console.until("dispatch/dc31", lambda order: order["ts"] > thawed_s and order["reduction_kw"] > 195)
            selling(reports)

            first.kill()
            first.wait()
            at_full_service(reports)
            with mosquitto_process(config, port), Console(broker).listening() as again:
                restarted_s = time.time()
                again.until("dispatch/dc31", lambda order: order["reduction_kw"] > 195)
                selling(reports)
    assert min(order["ts"] for order in again.on("dispatch/dc31")) > restarted_s - 1
    assert max(abs(b - a) for (_, a), (_, b) in pairwise(reports)) <= 500
    assert verifies(tmp_path / "ledger.sqlite")


def test_each_fault_degrades_with_its_reason_and_passes(hatch, site_file, tmp_path):
    with mosquitto(tmp_path) as broker, Console(broker).listening() as console:
        pid = hatch(broker)
        online(console)
        with field_on(broker, site_file) as (_, reports):
            selling(reports)

            # A full disk, as a limit on the size of the files that the workers may write.
            workers = descendants(pid)
            for worker in workers:
                resource.prlimit(worker, resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
            degraded(console, "ledger: disk I/O error")
            at_full_service(reports)
            for worker in workers:
                resource.prlimit(worker, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
            online(console)
            selling(reports)

            for worker in workers:
                os.kill(worker, signal.SIGKILL)
            degraded(console, "its worker process died")
            online(console)
            selling(reports)

            os.kill(pid, signal.SIGSTOP)
            at_full_service(reports)
            os.kill(pid, signal.SIGCONT)
            degraded(console, "clock: the daemon was paused")
            online(console)
            console.until("dispatch/dc31", lambda order: order["reduction_kw"] > 195)
    never_jumped(console)
    assert verifies(tmp_path / "ledger.sqlite")


def test_a_stepped_clock_pays_for_no_time_that_did_not_pass_and_trades_none_twice(hatch, tmp_path):
    with mosquitto(tmp_path) as broker, Console(broker).listening() as console:
        pid = hatch(broker, Clock(T0 + 10, 1, time.time()))
        online(console)
        console.publish("wind/wind6", {"speed_m_s": 0})
        console.until("dispatch/dc31", lambda order: order["reduction_kw"] > 40)
        os.kill(pid, signal.SIGUSR1)
        degraded(console, "clock: the wall clock stepped by +3600.0 s")
        assert online(console)["stale"] == ["wind/wind6"]
        first = console.until("statement/dc31")
        console.publish("wind/wind6", {"speed_m_s": 0})
        console.until("dispatch/dc31", lambda order: order["reduction_kw"] > 40)

        os.kill(pid, signal.SIGUSR2)
        degraded(console, "the wall clock is behind")
        os.kill(pid, signal.SIGUSR1)
        online(console)
        console.until("dispatch/dc31", lambda order: order["reduction_kw"] > 40)
    assert 0 < -first["traded_kwh"] < 47 * 20 / 3600
    never_jumped(console)


def test_a_power_flow_that_does_not_converge_passes_when_the_load_does(hatch, tmp_path):
    with mosquitto(tmp_path) as broker, Console(broker).listening() as console:
        hatch(broker, Clock(T0, 30, time.time()))
        online(console)
        for kw, until in (
            (990, lambda: degraded(console, "power flow: the power flow does not converge")),
            (60, lambda: online(console)),
        ):
            for bus in range(10, 19):
                console.publish(f"meter/{bus}", {"p_kw": kw})
            until()


@pytest.mark.parametrize("broker", ["mosquitto"], indirect=True)
def test_a_second_daemon_refuses_to_start(broker, hatch, site_file, tmp_path):
    with Console(broker).listening() as console:
        hatch(broker)
        online(console)
        for ledger, said in (
            ("ledger.sqlite", "another daemon is using it"),
            ("other.sqlite", "another daemon is running the site"),
        ):
            with daemon(broker, tmp_path, site_file, "--ledger", ledger) as second:
                assert second.wait(60) == 2
            assert said in (tmp_path / "log").read_text()
        console.publish("wind/wind6", {"speed_m_s": 0})
        console.until("dispatch/dc31", lambda order: order["reduction_kw"] > 40)
    assert "offline" not in [status["state"] for status in console.on("status")]


def test_on_postgresql_through_a_restart_of_the_server(postgres, postgres_server, hatch, site_file, tmp_path):
    with mosquitto(tmp_path) as broker, Console(broker).listening() as console:
        clock = Clock(T0 + 840, 20, time.time() + 6)
        hatch(broker, clock, postgres)
        online(console)
        with field_on(broker, site_file, clock) as (_, reports):
            selling(reports)
            postgres_server.control("stop")
            degraded(console, "ledger: ")
            at_full_service(reports)
            postgres_server.control("start")
            selling(reports)
            statement = console.until("statement/dc31")
    assert (statement["estimated"], statement["covered_s"], statement["traded_kwh"] < 0) == (False, 60, True)
    assert verifies(postgres)


@contextmanager
def held_to_a_fifth(pid):
    """The daemon and its workers run for 20 ms of every 100."""
    processes, done = [pid, *descendants(pid)], threading.Event()

    def hold():
        while not done.is_set():
            for sent, seconds in ((signal.SIGSTOP, 0.08), (signal.SIGCONT, 0.02)):
                for process in processes:
                    os.kill(process, sent)
                time.sleep(seconds)

    thread = threading.Thread(target=hold)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@pytest.mark.parametrize("run", range(int(os.environ.get("FLOODS", "1"))))
def test_ten_thousand_bad_messages_and_a_flood_starve_nobody(broker, hatch, run):
    """With the daemon held to a fifth of a core. FLOODS=10 runs it ten times."""
    dice = random.Random(run)
    topics = [
        "wind/wind2",
        "wind/x",
        "meter/2",
        "meter/31",
        "meter/99",
        "bid/dc31",
        "pool/dc31",
        "price",
        "contract/wind4",
    ]
    payloads = [b"", b"\xff\xfe", b"[" * 999, b'{"p_kw": NaN}', b"null", b'{"p_kw": "1"}', b'{"ts": 4e9, "p_kw": 1}']
    bad = [(dice.choice(topics), dice.choice([*payloads, dice.randbytes(20)])) for _ in range(10_000)]
    flood = [("wind/wind2", b'{"speed_m_s": 12}')] * 10_000
    flood.insert(5000, ("wind/wind6", b'{"speed_m_s": 0}'))

    def publish(messages):
        multiple([(console.prefix + topic, payload) for topic, payload in messages], broker.host, broker.port)

    with Console(broker).listening() as console:
        pid = hatch(broker)
        online(console)
        console.seen.clear()
        with held_to_a_fifth(pid):
            for start in range(0, len(bad), 500):  # In step with the daemon, or the broker would drop some itself.
                publish(bad[start : start + 500])
                time.sleep(0.05)
            status = console.until("status", lambda status: sum(status["dropped"].values()) == 10_000)
            assert status["losing"]
            assert not any(order["reduction_kw"] for order in console.on("dispatch/dc31"))

            publish(flood)
            console.until("dispatch/wind6", lambda order: order["covered_kw"] == 60)
            status = console.until(
                "status", lambda status: status["merged"].get("wind/wind2", 0) > 9000 and status["state"] == "online"
            )
    assert sum(status["dropped"].values()) == 10_000
    assert not [reason for one in console.on("status") for reason in one["reasons"] if not reason.startswith("ledger")]


def test_of_two_daemons_that_start_at_the_same_moment_exactly_one_dispatches(hatch, tmp_path):
    with mosquitto(tmp_path) as broker, Console(broker).listening() as console:
        pids = [hatch(broker, ledger=tmp_path / f"{name}.sqlite") for name in "ab"]
        eventually(lambda: sum(map(alive, pids)) == 1, "one to give way")
        console.publish("wind/wind6", {"ts": time.time(), "speed_m_s": 0})
        console.until("dispatch/wind6", lambda order: order["covered_kw"] == 60)
        assert sum(map(alive, pids)) == 1
    assert all(a["cycle"] < b["cycle"] for a, b in pairwise(console.on("dispatch/wind6")))
    assert "offline" not in [status["state"] for status in console.on("status")]


@pytest.mark.parametrize("vectorize", [1, 10])
def test_a_testbed_at_a_kilohertz_is_answered_and_billed(vectorize, tmp_path):
    """KILOHERTZ_S=60 runs it for a minute. At the two ends, the time that a sample takes to arrive moves the bill."""
    seconds = int(os.environ.get("KILOHERTZ_S", "10"))
    with mosquitto(tmp_path) as broker:
        played = play(broker, tmp_path / "ledger.sqlite", 1000, vectorize, seconds, step_every_s=0.5)
    assert (played.unanswered, played.states, played.status.dropped) == (0, {"online"}, {})
    assert played.energy_error < 0.001
    assert played.status.merged["wind/a"] > 800 * seconds
