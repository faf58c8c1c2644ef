import json
import os
import signal
import subprocess
from urllib.request import urlopen

import pandas as pd
import pytest

from rig import GRIDTICK, M2, alive, descendants, eventually, gridtick, invoke_json, running, shared

pytestmark = pytest.mark.alone


def test_the_demo_agrees_with_replay(tmp_path):
    """At 30 times real speed, 10 ms of delay is 0.3 s. The bounds allow a busy machine ten times that."""
    wind = ["--wind", shared(M2), "--start", "2014-03-16T11:00", "--duration", "8m"]
    live = gridtick("demo", *wind, "--speed", "30", "--out", tmp_path / "demo", "--record", tmp_path / "run.jsonl")
    assert live.returncode == 0, live.stderr
    assert gridtick("replay", *wind, "--out", tmp_path / "replay").returncode == 0
    for heading in ("Fluctuation removed", "Profit of dc31", "Cycle timing", "Statements for 8 min"):
        assert heading in live.stdout

    demo, replay = (pd.read_csv(tmp_path / run / "minutes.csv", index_col="time") for run in ("demo", "replay"))
    pd.testing.assert_frame_equal(demo, replay, atol=1.0, rtol=0)
    assert replay.reduction_kw.std() > 5
    demo, replay = (json.loads((tmp_path / run / "summary.json").read_text()) for run in ("demo", "replay"))
    assert demo["dropped"] == {}
    assert demo["reduction_kwh"] == pytest.approx(replay["reduction_kwh"], rel=0.05)
    assert demo["totals_micro"] == pytest.approx(replay["totals_micro"], rel=0.05, abs=10_000)

    again = invoke_json("replay", "--recording", tmp_path / "run.jsonl", "--out", tmp_path / "again")
    assert (again["statements"], again["against_recording"]["cycles_that_differ"]) == (demo["statements"], 0)


def test_ctrl_c_stops_every_process():
    command = [*GRIDTICK, "demo", "--duration", "10m"]
    with running(command, stderr=subprocess.PIPE, start_new_session=True) as demo:
        url = demo.stderr.readline().removeprefix("Live page: ").strip()
        assert any(line.startswith(" 10%") for line in demo.stderr)
        assert urlopen(f"{url}readyz").read() == b"online\n"
        started = descendants(demo.pid)
        os.killpg(demo.pid, signal.SIGINT)
        assert demo.wait(40) == 130
        assert "Traceback" not in demo.stderr.read()
    assert any("nats-server" in command for command in started.values())
    assert len(started) >= 6
    eventually(lambda: not any(map(alive, started)), "the children to end", timeout_s=10)
