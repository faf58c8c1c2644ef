"""Runs the chosen benchmarks one after another, and prints their rows."""

import os
import platform
import sys
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import asdict, replace
from pathlib import Path

from ...protocols import InputError
from ...protocols.errors import suggest
from ...protocols.extras import require_extra
from ...reports.terminal import console, print_json, print_table
from . import commands, cycles, daemons, features, feeders, files, messages, punctuality, testbed, versions
from .rows import Row, Setting

BENCHMARKS: dict[str, Callable[[Setting], Iterable[Row]]] = {
    "cycle": cycles.built_in,
    "large": cycles.thousand_bidders,
    "feedback": features.feedback,
    "steps": features.stepped_bids,
    "scaling": feeders.scaling,
    "opendss": lambda setting: feeders.opendss(setting, setting.feeder),
    "lateness": punctuality.lateness,
    "latency": messages.latency,
    "meters": messages.meter_rate,
    "testbed": testbed.kilohertz,
    "rate": testbed.highest_rate,
    "lockstep": daemons.lock_step,
    "start": daemons.start_up,
    "bidders": daemons.bidders,
    "pages": punctuality.open_pages,
    "replay": commands.replay_day,
    "month": commands.replay_month,
    "versions": versions.replays,
    "files": files.large_files,
    "help": commands.help_time,
}


def run_bench(names: list[str], setting: Setting, as_json: bool) -> None:
    for name in names:
        if name not in BENCHMARKS:
            raise InputError(f"there is no benchmark '{name}'; {suggest(name, BENCHMARKS)}")
    try:
        require_extra("opendss", "The benchmark opendss")
        every = list(BENCHMARKS)
    except InputError:
        if "opendss" in names:
            raise
        every = [name for name in BENCHMARKS if name != "opendss"]
    rows = []
    for name in names or every:
        print(f"Running {name}", file=sys.stderr, flush=True)
        with tempfile.TemporaryDirectory(prefix="gridtick-bench-") as folder:
            rows += [(name, row) for row in BENCHMARKS[name](replace(setting, folder=Path(folder)))]
    machine = f"{os.cpu_count()} cores, {platform.system()} {platform.machine()}, Python {platform.python_version()}"
    if as_json:
        listed = [{"benchmark": name, **asdict(row), "ratio": row.ratio} for name, row in rows]
        print_json({"machine": machine, "quick": setting.quick, "rows": listed})
    else:
        show([row for _, row in rows], f"{machine}. Quick runs prove nothing" if setting.quick else machine)


def show(rows: list[Row], title: str) -> None:
    def amount(value: float | None, unit: str) -> str:
        return "did not run" if value is None else f"{value:,.{0 if value >= 100 else 3}f} {unit}"

    def ratio(row: Row) -> str:
        return "" if not row.ratio else f"1/{1 / row.ratio:,.1f}" if row.ratio < 0.1 else f"{row.ratio:.2f}"

    verdicts = {True: "met", False: "MISSED", None: ""}
    cells = [
        [
            row.work,
            amount(row.ours, row.unit),
            row.peer,
            amount(row.theirs, row.unit),
            ratio(row),
            row.target,
            verdicts[row.met],
        ]
        for row in rows
    ]
    print_table(title, ["Work", "gridtick", "Beside", "Peer", "Ratio", "Target", ""], cells)
    for row in (row for row in rows if row.details):
        said = (f"{key} {f'{value:.4g}' if isinstance(value, float) else value}" for key, value in row.details.items())
        console().print(f"{row.work}: {', '.join(said)}")
