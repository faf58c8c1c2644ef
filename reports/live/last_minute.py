"""The last minute at full resolution: head power, the target, and what each pool or battery was told and did."""

import math
import time
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

from ...protocols import Packet, Site
from ...protocols.clock import CYCLES_PER_MINUTE, cycle_at
from ...protocols.messages import BatteryReport, Dispatch, HeadReading, Message, PoolReport, Status
from ...settlement import OPERATOR
from ..blocks import Block, choice, section, text
from ..charts import axis, chart, line

_SPAN_S = 60.0
_MOST_SELLERS = 4
_ON_THE_WALL_CLOCK_S = 5.0
_RESOLUTIONS = {"": "Ten points a second", "all": "Every sample"}


class _Point(NamedTuple):
    ts: float
    kw: float | None


class _Trace:
    """It keeps one point for each cycle, the newest."""

    def __init__(self) -> None:
        self.points: deque[_Point] = deque(maxlen=CYCLES_PER_MINUTE + 100)

    def add(self, ts: float, kw: float | None) -> None:
        if self.points and cycle_at(ts) == cycle_at(self.points[-1].ts):
            self.points.pop()
        self.points.append(_Point(ts, kw))

    def until(self, end_s: float) -> list[list[float | None]]:
        """The minute's points, after the one that held at its start."""
        points = sorted((point for point in self.points if point.ts <= end_s + 1), key=lambda point: point.ts)
        earlier = sum(point.ts < end_s - _SPAN_S for point in points)
        return [list(point) for point in points[max(earlier - 1, 0) :]]


class LastMinute:
    """It goes by the daemon's clock, which may be a testbed's. It follows the largest pools and batteries."""

    def __init__(self, site: Site) -> None:
        self._pools = {pool.id: pool.model for pool in site.pools}
        sizes = {pool.id: pool.flexible_kw for pool in site.pools} | {one.id: one.power_kw for one in site.batteries}
        self._sellers = sorted(sizes, key=lambda name: -sizes[name])[:_MOST_SELLERS]
        self._clear()

    def _clear(self) -> None:
        self._now_s = -math.inf
        self._head = _Trace()
        self._target = _Trace()
        self._told = {name: _Trace() for name in self._sellers}
        self._did = {name: _Trace() for name in self._sellers}

    def receive(self, packet: Packet[Message]) -> None:
        address, body = packet
        if isinstance(body, Dispatch | Status) and body.ts is not None:
            if body.ts < self._now_s - _SPAN_S:  # Another run, on its own clock.
                self._clear()
            self._now_s = max(self._now_s, body.ts)
        ts = self._time_of_arrival() if body.ts is None else body.ts
        if isinstance(body, HeadReading):
            self._head.add(ts, body.p_kw)
        elif isinstance(body, PoolReport | BatteryReport) and address in self._did:
            self._did[address].add(ts, body.p_kw)
        elif isinstance(body, Dispatch) and address == OPERATOR:
            self._target.add(ts, body.target_kw)
        elif isinstance(body, Dispatch) and address in self._told:
            pool = self._pools.get(address)
            self._told[address].add(ts, pool.power_kw(body.busy_servers or 0) if pool else body.p_kw)

    def _time_of_arrival(self) -> float:
        on_a_testbeds_clock = math.isfinite(self._now_s) and abs(time.time() - self._now_s) > _ON_THE_WALL_CLOCK_S
        return self._now_s if on_a_testbeds_clock else time.time()

    def document(self) -> dict[str, Any]:
        """The JSON API's `minute`. Each series is a list of times and kW."""
        end_s = self._now_s
        return {
            "end": end_s if math.isfinite(end_s) else None,
            "head_kw": self._head.until(end_s),
            "target_kw": self._target.until(end_s),
            "told_kw": {name: trace.until(end_s) for name, trace in self._told.items()},
            "did_kw": {name: trace.until(end_s) for name, trace in self._did.items()},
        }


def last_minute_section(minute: dict[str, Any], resolution: str) -> Block:
    blocks = [choice("minute", "Show", _RESOLUTIONS, resolution), *_charts(minute, every_sample=resolution == "all")]
    return section("The last minute", blocks, wide=True)


def _charts(minute: dict[str, Any], every_sample: bool) -> Iterator[Block]:
    if (end_s := minute["end"]) is None:
        yield text("Nothing has been dispatched yet.", "note")
        return

    def drawing(title: str, series: dict[str, list[list[Any]]]) -> Block:
        data = []
        for index, (name, points) in enumerate(series.items()):
            if not every_sample:
                points = list({point[0] * 10 // 1: point for point in points}.values())
            if any(kw is not None for _, kw in points):
                held = [*points, [max(end_s, points[-1][0]), points[-1][1]]]
                seconds = [round(max(ts - end_s, -_SPAN_S), 3) for ts, _ in held]
                data.append(line(name, index, seconds, [kw and round(kw, 2) for _, kw in held], width=1.3))
        return chart(
            title,
            data,
            height=190,
            xaxis=axis("Seconds before now", range=[-_SPAN_S, 0]),
            yaxis=axis("kW", separatethousands=True),
            showlegend=True,
            hovermode="x unified",
            margin={"l": 72, "r": 8, "t": 8, "b": 8},  # So that the charts share their time axis.
        )

    if minute["head_kw"]:
        yield drawing("Head power, as measured", {"Head meter": minute["head_kw"], "Target": minute["target_kw"]})
    else:
        yield text("No meter reports on the topic head, so head power is known only from each power flow.", "note")
    for name, told in minute["told_kw"].items():
        yield drawing(f"What {name} draws", {"Reported": minute["did_kw"][name], "Told": told})
