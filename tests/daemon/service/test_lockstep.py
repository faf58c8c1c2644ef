import json
import subprocess
from contextlib import closing

import pytest

from gridtick.daemon.books.ledger import Ledger
from rig import GRIDTICK, Console, daemon, invoke, invoke_json, running
from servers import mosquitto

pytestmark = pytest.mark.slow


def statements(path, site):
    with closing(Ledger(path, reader=True)) as ledger, ledger.pages(site, write=False) as pages:
        return [one for revision in pages.revisions(0, 4e9) for one in revision.statements]


def test_a_lock_step_run_gives_the_statements_of_replay_and_of_its_recording(broker, tmp_path):
    """On the site with a cluster, so that an event is called, routed and settled as well."""
    invoke("init", site := tmp_path / "site.toml", "--example", "cluster")
    text = (
        site.read_text().replace("after_minutes = 15", "after_minutes = 6").replace("\nminutes = 30", "\nminutes = 5")
    )
    site.write_text(text)
    stretch = ["--start", "2025-01-01T00:50", "--duration", "14m"]
    expected = invoke_json("replay", site, *stretch, "--out", tmp_path / "replay")
    with daemon(broker, tmp_path, site, "--lock-step", "--record", "run.jsonl") as process:
        command = [*GRIDTICK, "simulate", site, "--broker", broker, "--lock-step", "--json", *stretch]
        with running(command, stdout=subprocess.PIPE) as field:
            measured = json.loads(field.communicate(timeout=100)[0])
        assert process.wait(30) == 0
    found = statements(tmp_path / "cluster.sqlite", "cluster")
    assert found == statements(tmp_path / "replay/ledger.sqlite", "cluster")
    assert (len({one.period_start for one in found}), expected["events"][0]["shifted"]) == (2, True)
    assert measured["pools"] == expected["pools"]
    assert measured["reduction_kwh"] > 1

    invoke_json("replay", "--recording", tmp_path / "run.jsonl", "--out", tmp_path / "again")
    assert statements(tmp_path / "again/ledger.sqlite", "cluster") == found


def test_a_testbed_by_hand(tmp_path):
    def tick(ts, **more):
        console.publish("clock", {"ts": ts} | more)
        return console.until("ack")

    with mosquitto(tmp_path) as broker, Console(broker).listening("gridtick/ieee33/ack") as console:
        with daemon(broker, tmp_path, "ieee33", "--lock-step") as process:
            console.until("status", lambda status: status["state"] == "online")
            assert tick(100) == {"ts": 100, "due": 100.01}
            console.publish("wind/wind2", {"ts": 130, "speed_m_s": 0})  # Ahead of the clock, so it waits.
            tick(129)
            assert {order["covered_kw"] for order in console.on("dispatch/wind2")} == {0}
            tick(130.03)
            assert [(o["cycle"], o["covered_kw"]) for o in console.on("dispatch/wind2")[-3:]] == [
                (13_001, 10), (13_002, 20), (13_003, 30)
            ]  # fmt: skip
            console.publish("clock", {"ts": 50})
            console.until("status", lambda status: status["dropped"] == {"bad_clock": 1})
            tick(200, final=True)
            assert (console.on("statement/wind2")[0]["covered_s"], process.wait(30)) == (100, 0)
        console.until("status", lambda status: status["state"] == "offline")
        with daemon(broker, tmp_path, "ieee33", "--lock-step") as process:
            console.until("status", lambda status: status["state"] == "online")
            console.publish("clock", {"ts": 100})
            assert process.wait(30) == 2
    assert "Give each run a --ledger of its own" in (tmp_path / "log").read_text()
