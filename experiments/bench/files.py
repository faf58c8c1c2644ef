"""Reading a long data file beside pandas, and refusing one that is too large. Each runs in a process of its own."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...protocols import InputError
from ...protocols.files.text import MAX_FILE_BYTES
from .rows import Row, Setting

_TEN_YEARS_MINUTES = 3652 * 1440
_MOST_MB = 600
_CAP_BYTES = 10**9

# The time leaves out the imports, and the memory does not.
_READING = """
import json, resource, sys, time
import pandas
{imports}
began = time.perf_counter()
values = {call}
seconds = time.perf_counter() - began
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(json.dumps({{"seconds": seconds, "mb": peak / 1e6, "samples": len(values), "mean": round(values.mean(), 9)}}))
"""
_OURS = _READING.format(
    imports="from gridtick.protocols.files.wind import read_wind", call="read_wind(sys.argv[1]).values"
)
_PANDAS = _READING.format(imports="", call="pandas.read_csv(sys.argv[1], parse_dates=[0], index_col=0).iloc[:, 0]")
_CAPPED = f"""
import resource
resource.setrlimit(resource.RLIMIT_AS, ({_CAP_BYTES}, {_CAP_BYTES}))
from gridtick.cli import main
main()
"""


def write_minutes(path: Path, count: int) -> None:
    """Seeded wind with a row for each minute, of 25 bytes on average."""
    random = np.random.default_rng(0)
    with path.open("w", encoding="utf-8") as file:
        file.write("time,speed (m/s)\n")
        for start in range(0, count, 100_000):
            minutes = np.arange(start, min(start + 100_000, count))
            stamps = np.datetime_as_string(np.datetime64("2014-01-01T00:00:00") + minutes * 60).tolist()
            speeds = (7 * random.weibull(2, len(minutes))).tolist()
            file.writelines(f"{stamp},{speed:.2f}\n" for stamp, speed in zip(stamps, speeds, strict=True))


def _run(code: str, *arguments: object) -> subprocess.CompletedProcess[str]:
    return subprocess.run([sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True)


def _reading(code: str, path: Path) -> dict[str, float]:
    done = _run(code, path)
    if done.returncode:
        raise InputError(done.stderr.strip().rpartition("\n")[2])
    return json.loads(done.stdout)


def long_file(setting: Setting) -> Iterator[Row]:
    path = setting.folder / "minutes.csv"
    count = setting.size(_TEN_YEARS_MINUTES, 20_000)
    write_minutes(path, count)
    ours, theirs = [], []
    for _ in range(setting.size(3, 1)):
        ours.append(_reading(_OURS, path))
        theirs.append(_reading(_PANDAS, path))
    agree = ours[0]["samples"] == theirs[0]["samples"] == count and ours[0]["mean"] == theirs[0]["mean"]
    our_s, their_s = (statistics.median(run["seconds"] for run in runs) for runs in (ours, theirs))
    our_mb, their_mb = (max(run["mb"] for run in runs) for runs in (ours, theirs))
    details = {"file_mb": path.stat().st_size / 1e6, "same_values": agree}
    work = f"Reading {count:,} minutes"
    yield Row(work, our_s, "pandas.read_csv", their_s, "s", "1", agree and our_s <= their_s, details)
    yield Row("Its memory", our_mb, "pandas.read_csv", their_mb, "MB", f"under {_MOST_MB} MB", our_mb < _MOST_MB)


def oversize_file(setting: Setting) -> Iterator[Row]:
    """The file is sparse, so it takes no room."""
    path = setting.folder / "oversize.csv"
    with path.open("wb") as file:
        file.write(b"time,speed\n")
        file.truncate(MAX_FILE_BYTES + 1)
    seconds = []
    refused = True
    for _ in range(setting.size(5, 1)):
        began = time.perf_counter()
        done = _run(_CAPPED, "trace", path)
        seconds.append(time.perf_counter() - began)
        refused = refused and done.returncode == 2 and "GiB unpacked" in done.stderr
    began = time.perf_counter()
    _run(_CAPPED, "--help")
    help_s = time.perf_counter() - began
    ours = statistics.median(seconds)
    work = "Refusing an oversize file, within 1 GB"
    yield Row(work, ours, "gridtick --help", help_s, "s", "under 1 s", refused and ours < 1, {"refused": refused})


def large_files(setting: Setting) -> Iterator[Row]:
    yield from long_file(setting)
    yield from oversize_file(setting)
