"""A run's progress, on standard error."""

from collections import deque
from datetime import datetime, tzinfo
from typing import Any, Self

from rich.console import Group
from rich.live import Live
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from ..simulators.head_power import Minute
from .blocks import span
from .terminal import console

_BARS = "▁▂▃▄▅▆▇█"


class Playing:
    """A progress bar over the last minutes of head power. Where there is no terminal, a line at every tenth."""

    def __init__(
        self, facts: dict[str, Any], start_s: float, end_s: float, zone: tzinfo, how: str = "in virtual time"
    ) -> None:
        """`facts` has the run's `site` and `notices`."""
        self._start_s, self._end_s, self._zone = start_s, end_s, zone
        self._console = console(stderr=True)
        self._console.print(f"Playing {span(round(end_s - start_s, 2))} of {facts['site']} {how}.")
        for notice in facts["notices"]:
            self.say(notice)
        self._console.soft_wrap = False
        columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
        self._progress = Progress(*columns, console=self._console)
        self._task = self._progress.add_task("starting", total=end_s - start_s)
        self._minutes: deque[Minute] = deque(maxlen=max(10, min(60, self._console.width - 34)))
        self._live = Live(console=self._console, get_renderable=self._render, refresh_per_second=4)
        self._reached_s = start_s
        self._tenths = 0
        self._is_terminal = self._console.is_terminal

    def __enter__(self) -> Self:
        if self._is_terminal:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()

    def say(self, notice: str) -> None:
        self._console.print(notice, style="yellow", soft_wrap=True)

    def show(self, minute: Minute) -> None:
        self._minutes.append(minute)
        self.reach(minute.time + 60)

    def reach(self, time_s: float) -> None:
        start_s, end_s = self._start_s, self._end_s
        self._reached_s = min(max(time_s, self._reached_s), end_s)
        tenths = int(10 * (self._reached_s - start_s) / (end_s - start_s))
        if not (self._is_terminal or tenths > self._tenths):
            return
        self._tenths = tenths
        moment = f"{datetime.fromtimestamp(self._reached_s, self._zone):%Y-%m-%d %H:%M:%S}"
        if self._is_terminal:
            self._progress.update(self._task, completed=self._reached_s - start_s, description=moment)
        else:
            self._console.print(f"{10 * tenths:3}%  {moment}")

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
        lines.append(f"{'Shortage':18}{last.shortage_kw:9,.1f} kW")
        lines.append(f"{'Pools shed':18}{last.reduction_kw:9,.1f} kW  {last.busy_servers:,} servers busy")
        return Group(self._progress, *lines)
