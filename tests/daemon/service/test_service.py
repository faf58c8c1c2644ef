"""The daemon as a process, on real brokers, with only mosquitto_pub and mosquitto_sub as the field."""

import json
import os
import signal
import sqlite3
import subprocess
import time
from contextlib import closing
from itertools import pairwise

import pytest

from gridtick.daemon.books.ledger import Ledger
from gridtick.protocols.clock import rfc3339
from gridtick.simulators.broker import embedded_broker, free_port
from rig import GRIDTICK, Console, alive, calm, daemon, descendants, eventually, invoke, keep_books, running

pytestmark = pytest.mark.alone

BAD = [
    ("wind/wind2", "{not json"),
    ("wind/wind2", '{"speed_m_s": NaN}'),
    ("meter/2", '{"p_kw": Infinity}'),
    ("wind/nobody", '{"speed_m_s": 0}'),
    ("meter/34", '{"p_kw": 1}'),
]


def blow(console, speed):
    for turbine in ("wind2", "wind4", "wind6"):
        console.publish(f"wind/{turbine}", {"speed_m_s": speed})


def test_wind_in_dispatch_out_whatever_else_arrives(broker, tmp_path):
    with Console(broker).listening() as console, daemon(broker, tmp_path) as process:
        console.until("status", lambda status: status["state"] == "online")
        for topic, payload in BAD * 2:
            console.publish(topic, payload)
        blow(console, 0)
        down = console.until("dispatch/dc31", lambda order: order["reduction_kw"] >= 195)
        assert down["reduction_kw"] <= 200
        assert down["price_per_mwh"] == 233
        blow(console, 12)
        assert console.until("dispatch/dc31", lambda order: order["reduction_kw"] == 0)["busy_servers"] == 10_000

        # Stopped in the middle of a trade, it ramps the pool back and stores what was traded.
        blow(console, 0)
        console.until("dispatch/dc31", lambda order: order["reduction_kw"] >= 195)
        process.terminate()
        status = console.until("status", lambda status: status["state"] == "offline")
        assert process.wait(30) == 0
        if console.on("dispatch/dc31")[-1]["reduction_kw"]:
            console.until("dispatch/dc31", lambda order: order["reduction_kw"] == 0, timeout_s=5)

    orders = console.on("dispatch/dc31")
    assert all(
        abs(b["reduction_kw"] - a["reduction_kw"]) <= 10 * (b["cycle"] - a["cycle"]) + 1e-9 for a, b in pairwise(orders)
    )
    assert all(order["cycle"] == round(order["ts"] * 100) for order in orders)
    assert status["dropped"] == {"malformed": 2, "not_finite": 4, "unknown_participant": 4}
    assert len(console.on("grid")[0]["buses"]) == 33
    logged = [json.loads(line) for line in (tmp_path / "log").read_text().splitlines()]
    assert [line["reason"] for line in logged if line["event"] == "message dropped"] == list(status["dropped"])
    with closing(sqlite3.connect(tmp_path / "ieee33.sqlite")) as ledger:
        (sold_kwh,) = ledger.execute("select -sum(traded_kwh) from slices where member = 'dc31'").fetchone()
    dispatched_kwh = sum(a["reduction_kw"] * (b["cycle"] - a["cycle"]) for a, b in pairwise(orders)) / 360_000
    assert sold_kwh == pytest.approx(dispatched_kwh, rel=0.1)


def test_it_waits_for_the_broker_and_a_kill_leaves_a_last_will_and_no_worker(tmp_path):
    port = free_port()
    with daemon(f"mqtt://127.0.0.1:{port}", tmp_path) as process:
        eventually(lambda: "no connection to" in (tmp_path / "log").read_text(), "the first try")
        with embedded_broker(port) as broker, Console(broker).listening() as console:
            console.until("status", lambda status: status["state"] == "online")
            workers = descendants(process.pid)
            os.kill(process.pid, signal.SIGKILL)
            assert console.until("status", lambda status: status["state"] == "offline")["reasons"] == ["lost"]
    assert len(workers) >= 2
    eventually(lambda: not any(map(alive, workers)), "the workers to end")


def test_a_late_price_and_a_contract_over_the_broker(broker, site, tmp_path):
    """The ledger holds trades from a run three hours ago, which this one settles, with the hours that were missed."""
    start_s = time.time() // 3600 * 3600 - 3 * 3600
    with closing(Ledger(tmp_path / "ieee33.sqlite")) as ledger:
        keep_books(site, ledger, calm(site, start_s, 360), start_s + 360)
    with Console(broker).listening() as console, daemon(broker, tmp_path):
        first = console.until("statement/wind4")
        console.publish("price", {"start": first["period_start"], "shortfall_per_mwh": 129, "surplus_per_mwh": 9})
        second = console.until("statement/wind4", lambda statement: statement["revision"])
        console.publish("contract/wind4", {"contract_kw": 45, "start": start_s, "end": start_s + 86_400})
        console.publish("wind/wind4", {"speed_m_s": 0})
        console.until("dispatch/wind4", lambda order: order["covered_kw"] == 75)
    assert (second["period_start"], second["revision"]) == (first["period_start"], 1)
    missed = [(s["period_start"], s["covered_s"]) for s in console.on("statement/wind4") if not s["revision"]]
    assert missed[:2] == [(rfc3339(start_s), 3600), (rfc3339(start_s + 3600), 3600)]
    assert len(set(missed)) == len(missed)
    assert second["change_micro"] == pytest.approx(-first["deviation_kwh"] / 1000 * 100 * 1e6, abs=2)
    assert invoke("ledger", "verify", "--ledger", tmp_path / "ieee33.sqlite").exit_code == 0


def test_run_and_simulate_close_the_loop(broker, tmp_path):
    (tmp_path / "calm.csv").write_text("time,speed\n2024-01-01T00:00Z,0\n")
    with Console(broker).listening() as console, daemon(broker, tmp_path):
        console.until("status", lambda status: status["state"] == "online")
        command = [*GRIDTICK, "simulate", "--broker", broker, "--wind", tmp_path / "calm.csv", "--json"]
        with running(command, stdout=subprocess.PIPE) as field:
            console.until("dispatch/dc31", lambda order: order["verified"] and order["reduction_kw"] >= 195)
            console.until("dispatch/dc31")
            field.terminate()
            pool = json.loads(field.stdout.read())["pools"]["dc31"]
    assert pool["reduction_kwh"] > 0
    assert pool["market_revenue"] == pytest.approx(pool["reduction_kwh"] * 0.233, abs=1e-4)
