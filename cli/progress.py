"""A run's progress, on standard error."""

from collections import deque
from datetime import datetime
from typing import Self

from rich.console import Group
from rich.live import Live
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from ..experiments.scenario import Scenario
from ..reports.blocks import span
from ..reports.terminal import console
from ..simulators.head_power import Minute

_BARS = "▁▂▃▄▅▆▇█"


class Playing:
    """A progress bar over the last minutes of head power. Where there is no terminal, a line at every tenth."""

    def __init__(self, scenario: Scenario, how: str = "in virtual time") -> None:
        self._scenario, self._console = scenario, console(stderr=True)
        self._console.print(f"Playing {span(scenario.end_s - scenario.start_s)} of {scenario.site.name} {how}.")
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
        height = max(max(map(max, rows.values())) - low, 10.0)
        lines = [
            f"{name:18}{values[-1]:9,.1f} kW  {''.join(_BARS[round(7 * (kw - low) / height)] for kw in values)}"
            for name, values in rows.items()
        ]
        last = minutes[-1]
        lines.append(f"{'Wind shortage':18}{last.shortage_kw:9,.1f} kW")
        lines.append(f"{'Pools shed':18}{last.reduction_kw:9,.1f} kW  {last.busy_servers:,} servers busy")
        return Group(self._progress, *lines)
