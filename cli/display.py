"""What a person sees of a run: its progress on standard error, and its summary on standard output."""

import json
from collections import deque
from datetime import datetime
from pathlib import Path
from typing import Any, Self

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table

from ..settlement import MICRO
from ..simulators.scope import Minute
from .scenario import Scenario

_BARS = "▁▂▃▄▅▆▇█"
_PERIODS_SHOWN = 2


def console(stderr: bool = False) -> Console:
    """Names come from users' files, so nothing is read as markup. Lines are left for the terminal to wrap."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


def print_table(title: str, headings: list[str], rows: list[list[str]]) -> None:
    """The first column is text, and the rest are figures. No figure is cut to fit the terminal."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="right" if index else "left")
    for row in rows:
        table.add_row(*row)
    out = console()
    out.width = 10_000
    out.print(f"\n{title}", style="bold")
    out.print(table)


def figure(value: float | None, digits: int = 2) -> str:
    return "" if value is None else f"{round(value, digits) + 0.0:,.{digits}f}"


class Playing:
    """A progress bar over the last minutes of head power. Where there is no terminal, a line at every tenth."""

    def __init__(self, scenario: Scenario, how: str = "in virtual time") -> None:
        self._scenario, self._console = scenario, console(stderr=True)
        self._console.print(f"Playing {_span(scenario.end_s - scenario.start_s)} of {scenario.site.name} {how}.")
        for notice in scenario.notices:
            self._console.print(notice, style="yellow")
        self._console.soft_wrap = False
        columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
        self._progress = Progress(*columns, console=self._console)
        self._task = self._progress.add_task("starting", total=scenario.end_s - scenario.start_s)
        self._minutes: deque[Minute] = deque(maxlen=max(10, min(60, self._console.width - 34)))
        self._live = Live(console=self._console, get_renderable=self._render, refresh_per_second=4)
        self._reached_s, self._tenths = scenario.start_s, 0

    def __enter__(self) -> Self:
        if self._console.is_terminal:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()

    def show(self, minute: Minute) -> None:
        self._minutes.append(minute)
        self.reach(minute.time + 60)

    def reach(self, time_s: float) -> None:
        start_s, end_s = self._scenario.start_s, self._scenario.end_s
        self._reached_s = min(max(time_s, self._reached_s), end_s)
        moment = f"{datetime.fromtimestamp(self._reached_s, self._scenario.trace.zone):%Y-%m-%d %H:%M:%S}"
        self._progress.update(self._task, completed=self._reached_s - start_s, description=moment)
        tenths = int(10 * (self._reached_s - start_s) / (end_s - start_s))
        if tenths > self._tenths and not self._console.is_terminal:
            self._console.print(f"{10 * tenths:3}%  {moment}")
        self._tenths = tenths

    def _render(self) -> Group:
        if not (minutes := list(self._minutes)):
            return Group(self._progress)
        rows = {
            "Head, no market": [m.baseline_head_kw for m in minutes],
            "Head, with market": [m.head_kw for m in minutes],
        }
        low = min(map(min, rows.values()))
        span = max(max(map(max, rows.values())) - low, 10.0)
        lines = [
            f"{name:18}{values[-1]:9,.1f} kW  {''.join(_BARS[round(7 * (kw - low) / span)] for kw in values)}"
            for name, values in rows.items()
        ]
        last = minutes[-1]
        lines.append(f"{'Wind shortage':18}{last.shortage_kw:9,.1f} kW")
        lines.append(f"{'Pools shed':18}{last.reduction_kw:9,.1f} kW  {last.busy_servers:,} servers busy")
        return Group(self._progress, *lines)


def show_summary(summary: dict[str, Any], as_json: bool, out: Path | None = None) -> None:
    if as_json:
        print(json.dumps(summary, indent=2))
        return
    say, currency = console().print, summary["currency"]
    residual, weighted = summary["residual_fluctuation"], summary["residual_fluctuation_time_weighted"]
    if residual is None or weighted is None:
        say(
            "\nHead power would have been flat without the market, so there was no fluctuation to remove.", style="bold"
        )
    else:
        say(f"\nFluctuation removed: {1 - residual:.2%} ({summary['market']} market)", style="bold")
        left_kw, baseline_kw = figure(summary["std_head_kw"]), figure(summary["baseline"]["std_head_kw"])
        say(f"  Standard deviation of head power: {left_kw} kW, against {baseline_kw} kW with no market.")
        say(f"  Weighted by time, with ramps and delays: {1 - weighted:.2%} removed.")
        if summary.get("speed", 1) > 1:
            say(f"  At this speed, message delays count {summary['speed']:g} times their real length.")
    say(f"  Wind shortage {summary['shortage_kwh']:,.1f} kWh; pools shed {summary['reduction_kwh']:,.1f} kWh.")
    for name, pool in summary["pools"].items():
        profit, alone = figure(pool["profit"]), figure(pool["profit_without_market"])
        say(f"\nProfit of {name}: {profit} {currency}, against {alone} without trading", style="bold")
        say(f"  The market paid it {figure(pool['market_revenue'])} {currency} for idling servers.")
    if timing := summary.get("timing"):
        say(f"\nCycle timing (soft real time), over {timing['ticks']:,} ticks of 10 ms", style="bold")
        for label, key in (("Tick lateness", "lateness"), ("Work in a cycle", "cycle")):
            say(f"  {label}: " + ", ".join(f"{q} {timing[f'{key}_{q}_ms']:.2f} ms" for q in ("median", "p99", "max")))
        say(f"  Ticks over 10 ms late: {timing['ticks_over_10_ms_late']:,}")
    if summary.get("statements"):
        _show_statements(summary)
    if out:
        say(f"\nWrote summary.json, minutes.csv and ledger.sqlite to {out}")


def _show_statements(summary: dict[str, Any]) -> None:
    key = f"{summary['currency']}; positive is paid, negative is received"
    if summary["periods"] > _PERIODS_SHOWN:
        rows = [[account, figure(micro / MICRO)] for account, micro in summary["totals_micro"].items()]
        print_table(f"Totals of {summary['periods']:,} statements each ({key})", ["Account", "Total"], rows)
        return
    for start in dict.fromkeys(statement["period_start"] for statement in summary["statements"]):
        statements = [statement for statement in summary["statements"] if statement["period_start"] == start]
        lines = list(dict.fromkeys(line for statement in statements for line in statement["lines"]))
        rows = [
            [
                s["account"] + "*" * s.get("estimated", False),
                *(figure(s.get(name), 1) for name in ("traded_kwh", "deviation_kwh")),
                *(figure(s["lines"].get(line)) for line in lines),
                figure(s["total"]),
            ]
            for s in statements
        ]
        headings = ["Account", "Bought kWh", "Deviation kWh", *map(str.capitalize, lines), "Total"]
        print_table(f"Statements for {_span(statements[0]['covered_s'])} of the period from {start}", headings, rows)
        estimates = " * Settled on estimates." * any(s.get("estimated") for s in statements)
        console().print(f"In {key}.{estimates}")


def _span(seconds: float) -> str:
    size, unit = (3600, "h") if seconds % 3600 == 0 else (60, "min") if seconds % 60 == 0 else (1, "s")
    return f"{seconds / size:g} {unit}"
