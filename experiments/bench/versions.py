"""Whole replays beside those of another version, whose `gridtick` command is named by GRIDTICK_BESIDE."""

import csv
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...protocols.clock import rfc3339
from .commands import timed_command
from .rows import Row, Setting

GRIDTICK = [sys.executable, "-m", "gridtick.cli"]
BESIDE = "GRIDTICK_BESIDE"
_START_S = 1_735_689_600


def other_version() -> list[str] | None:
    command = os.environ.get(BESIDE)
    return [command] if command else None


def _write_gusts(path: Path, seconds: int) -> None:
    """Seeded wind at 1 Hz, of 4 m/s and 20% turbulence, with a time constant of 30 s."""
    kept = np.exp(-1 / 30)
    gust_m_s = 0.0
    lines = ["time,speed_m_s"]
    for second, shock in enumerate(np.random.default_rng(0).normal(0, 0.8, seconds).tolist()):
        gust_m_s = kept * gust_m_s + np.sqrt(1 - kept**2) * shock
        lines.append(f"{rfc3339(_START_S + second)},{max(4 + gust_m_s, 0):.2f}")
    path.write_text("\n".join(lines))


def _replay_s(command: list[str] | None, out: Path, *flags: object) -> float | None:
    return timed_command([*command, "replay", *flags, "--out", out])[0] if command else None


def _busy_servers(out: Path) -> np.ndarray:
    with (out / "minutes.csv").open() as file:
        return np.array([int(row["busy_servers"]) for row in csv.DictReader(file)])


def _row(work: str, ours: float | None, theirs: float | None, times: int, **details: int) -> Row:
    assert ours is not None
    met = None if theirs is None else ours * times <= theirs
    return Row(work, ours, BESIDE, theirs, "s", f"1/{times}" if times > 1 else "1", met, details)


def replays(setting: Setting) -> Iterator[Row]:
    ours = setting.folder / "ours"
    theirs = setting.folder / "theirs"
    gusts = setting.folder / "gusts.csv"
    hour = setting.size(60, 1)
    _write_gusts(gusts, 3 * 60 * hour)
    start = ["--start", setting.start] if setting.start else []
    cases = [
        ("minute wind", 72 * hour, [*setting.wind, *start], 3),
        ("1 Hz wind", 3 * hour, ["--wind", gusts], 5),
    ]
    for name, minutes, wind, times in cases:
        flags = [*wind, "--duration", f"{minutes}m"]
        our_s = _replay_s(GRIDTICK, ours, *flags)
        their_s = _replay_s(other_version(), theirs, *flags)
        details = {}
        if their_s:
            details["most_servers_apart"] = int(abs(_busy_servers(ours) - _busy_servers(theirs)).max())
        yield _row(f"Replay of {minutes:,} minutes of {name}", our_s, their_s, times, **details)

    our_s = _replay_s(GRIDTICK, ours, "field33", "--duration", f"{hour}m")
    their_s = _replay_s(other_version(), theirs, "--wind", gusts, "--duration", f"{hour}m")
    yield _row(f"{hour} minutes of field33, beside as many of 1 Hz wind", our_s, their_s, 1)
