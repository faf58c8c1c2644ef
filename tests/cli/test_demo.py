import json
import os
import signal
import subprocess
from contextlib import suppress
from urllib.error import HTTPError
from urllib.request import urlopen

import pandas as pd
import pytest

from gridtick.experiments import replay
from gridtick.simulators.broker import embedded_broker
from rig import GRIDTICK, M2, ROOT, alive, descendants, eventually, gridtick, invoke_json, running, shared


def readiness(url):
    with suppress(HTTPError):
        return urlopen(f"{url}readyz").read()


@pytest.mark.slow
def test_speeding_up_the_demo_changes_no_figure(tmp_path):
    wind = ["--wind", shared(M2), "--start", "2014-03-16T11:00", "--duration", "8m"]
    live = gridtick("demo", *wind, "--speed", "300", "--out", tmp_path / "demo", "--record", tmp_path / "run.jsonl")
    assert live.returncode == 0, live.stderr
    replay = invoke_json("replay", *wind, "--out", tmp_path / "replay")
    for heading in ("Fluctuation removed", "Profit of dc31", "Cycle timing", "Statements for 8 min", "Who gains"):
        assert heading in live.stdout

    assert (tmp_path / "demo/minutes.csv").read_text() == (tmp_path / "replay/minutes.csv").read_text()
    assert pd.read_csv(tmp_path / "replay/minutes.csv").reduction_kw.std() > 5
    demo = json.loads((tmp_path / "demo/summary.json").read_text())
    assert (demo["dropped"], demo["speed"]) == ({}, 300)
    assert {key: demo[key] for key in replay} == replay

    again = invoke_json("replay", "--recording", tmp_path / "run.jsonl", "--out", tmp_path / "again")
    assert (again["statements"], again["against_recording"]["cycles_that_differ"]) == (demo["statements"], 0)


@pytest.mark.slow
def test_a_site_too_rough_for_the_speed_goes_as_fast_as_it_can_and_ends_with_its_gains(tmp_path):
    done = gridtick("demo", "field33", "--duration", "3m", "--speed", "600", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    demo = json.loads((tmp_path / "summary.json").read_text())
    assert ("as fast as this machine could go" in done.stdout) == (demo["speed_reached"] < 540)
    ending = done.stdout.partition("Who gains")[2]
    assert "The prices are synthetic" in ending
    assert "The operator" in ending
    assert demo["gain"] == replay("field33", duration="3m").figures["gain"]


@pytest.mark.slow
def test_a_bidder_on_the_broker_takes_part_in_a_sped_up_demo(tmp_path):
    """The built-in bid gains the pool nothing, so any gain comes from the bidder's."""
    strategy = f"{ROOT / 'examples/own_strategy.py'}:greedy"
    with embedded_broker() as broker:
        command = [*GRIDTICK, "bidder", "ieee33", "dc31", strategy, "--broker", broker]
        with running(command, stderr=subprocess.PIPE) as bidder:
            next(line for line in bidder.stderr if "connected" in line)
            flags = ["--broker", broker, "--duration", "5m", "--record", tmp_path / "run.jsonl", "--json"]
            done = gridtick("demo", *flags, "--out", tmp_path / "demo")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["gain"]["dc31"] > 0.1
    again = invoke_json("replay", "--recording", tmp_path / "run.jsonl", "--out", tmp_path / "again")
    assert again["against_recording"]["cycles_that_differ"] == 0


@pytest.mark.alone
def test_at_real_speed_the_demo_runs_the_service_and_agrees_with_replay(tmp_path):
    """The start takes the service about 0.5 s, and the bounds allow a busy machine three times that."""
    wind = ["--wind", shared(M2), "--start", "2014-03-16T11:00", "--duration", "30s"]
    live = gridtick("demo", *wind, "--speed", "1", "--out", tmp_path / "demo", "--record", tmp_path / "run.jsonl")
    assert live.returncode == 0, live.stderr
    assert "Tick lateness" in live.stdout
    replayed = invoke_json("replay", *wind, "--out", tmp_path / "replay")
    minutes = [pd.read_csv(tmp_path / run / "minutes.csv", index_col="time") for run in ("demo", "replay")]
    pd.testing.assert_frame_equal(*minutes, atol=1.0, rtol=0)
    demo = json.loads((tmp_path / "demo/summary.json").read_text())
    assert demo["dropped"] == {}
    assert demo["reduction_kwh"] == pytest.approx(replayed["reduction_kwh"], rel=0.05)
    assert demo["totals_micro"] == pytest.approx(replayed["totals_micro"], rel=0.05, abs=10_000)
    assert demo["gain"] == pytest.approx(replayed["gain"], rel=0.05, abs=0.01)

    again = invoke_json("replay", "--recording", tmp_path / "run.jsonl", "--out", tmp_path / "again")
    assert (again["statements"], again["against_recording"]["cycles_that_differ"]) == (demo["statements"], 0)


@pytest.mark.alone
@pytest.mark.parametrize(("speed", "duration", "processes"), [(60, "10m", 2), (1, "20s", 6)])
def test_ctrl_c_stops_every_process(speed, duration, processes):
    command = [*GRIDTICK, "demo", "--speed", speed, "--duration", duration]
    with running(command, stderr=subprocess.PIPE, start_new_session=True) as demo:
        url = demo.stderr.readline().removeprefix("Live page: ").strip()
        assert any(line.startswith(" 10%") for line in demo.stderr)
        assert eventually(lambda: readiness(url), "the page") == b"online\n"
        started = descendants(demo.pid)
        os.killpg(demo.pid, signal.SIGINT)
        assert demo.wait(40) == 130
        assert "Traceback" not in demo.stderr.read()
    assert any("nats-server" in command for command in started.values())
    assert len(started) >= processes
    eventually(lambda: not any(map(alive, started)), "the children to end", timeout_s=10)
