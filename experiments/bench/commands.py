"""Whole commands, start-up included, each in a process of its own."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence

from ...protocols import InputError
from .rows import Row, Setting

_GRIDTICK = ["-m", "gridtick.cli"]
_POWER_FLOWS = """
import math, pandapower, pandapower.networks
net = pandapower.networks.case33bw()
for minute in range({count}):
    net.load["scaling"] = 1 + 0.05 * math.sin(minute)
    pandapower.runpp(net, numba=False)
"""


def timed(*arguments: object) -> tuple[float, float]:
    """Python with these arguments."""
    return timed_command([sys.executable, *arguments])


def timed_command(command: Sequence[object]) -> tuple[float, float]:
    """Its seconds, and its peak memory in MB."""
    with tempfile.TemporaryFile("w+") as errors:
        began = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            errors.seek(0)
            raise InputError(errors.read().strip().rpartition("\n")[2].removeprefix("error: "))
    return seconds, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def _replay(setting: Setting, minutes: int) -> tuple[float, float]:
    start = ["--start", setting.start] if setting.start else []
    return timed(*_GRIDTICK, "replay", *setting.wind, *start, "--duration", f"{minutes}m", "--out", setting.folder)


def replay_day(setting: Setting) -> Iterator[Row]:
    minutes = setting.size(1440, 20)
    runs = [
        (_replay(setting, minutes)[0], timed("-c", _POWER_FLOWS.format(count=minutes))[0])
        for _ in range(setting.size(3, 1))
    ]
    ours, theirs = map(statistics.median, zip(*runs, strict=True))
    yield Row(f"Replay of {minutes:,} minutes", ours, f"{minutes:,} runpp", theirs, "s", "0.4", ours <= 0.4 * theirs)


def replay_month(setting: Setting) -> Iterator[Row]:
    minutes = setting.size(1440, 5)
    (day_s, day_mb) = _replay(setting, minutes)
    (month_s, month_mb) = _replay(setting, 29 * minutes)
    summary = json.loads((setting.folder / "summary.json").read_text(encoding="utf-8"))
    left = {key: value for key, value in summary.items() if key.startswith("residual")}
    work, peer = ("Replay of 29 x 5 minutes", "5 minutes") if setting.quick else ("Replay of 29 days", "one day")
    yield Row(work, month_s, peer, day_s, "s", "29", month_s <= 29 * day_s, left)
    yield Row("Its memory", month_mb, peer, day_mb, "MB", "1.5", month_mb <= 1.5 * day_mb)


def help_time(setting: Setting) -> Iterator[Row]:
    runs = [(timed(*_GRIDTICK, "--help")[0], timed("-c", "pass")[0]) for _ in range(setting.size(15, 2))]
    ours, theirs = map(statistics.median, zip(*runs, strict=True))
    yield Row("gridtick --help", ours, "python -c pass", theirs, "s", "under 0.3 s more", ours < theirs + 0.3)
