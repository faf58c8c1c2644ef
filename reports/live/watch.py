"""What the page knows of the daemon, from its messages. This is the JSON API's `state` and `history`."""

import math
import time
from collections import deque
from typing import Any

from ...daemon.control.flows import is_of_feeder
from ...protocols import Packet, Site
from ...protocols.messages import BatteryReport, Dispatch, GridState, HeadReading, Message, Metrics, Status
from .last_minute import LastMinute

OLD_S = 3.0  # The daemon sends its status every second.
_FLOWS_KEPT = 1440
_SUMS = ("ts", "baseline_head_kw", "wind_kw", "shortage_kw", "reduction_kw", "busy_servers")


class Watch:
    def __init__(self, site: Site) -> None:
        self.site = site
        self.status: Status | None = None
        self.grid: GridState | None = None
        self.metrics: Metrics | None = None
        self.dispatch: dict[str, Dispatch] = {}
        self.history: deque[dict[str, Any]] = deque(maxlen=_FLOWS_KEPT)
        self.last_minute = LastMinute(site)
        self._stored_kwh: dict[str, float] = {}
        self._head_kw = 0.0
        self._head_heard_at = -math.inf
        self._heard_at = -math.inf

    def receive(self, packet: Packet[Message]) -> None:
        self.last_minute.receive(packet)
        match body := packet.body:
            case Status():
                self.status = body
                self._heard_at = self._heard_at if body.state == "offline" else time.monotonic()
            case Metrics():
                self.metrics = body
            case Dispatch():
                self.dispatch[packet.address] = body
            case BatteryReport():
                self._stored_kwh[packet.address] = body.stored_kwh
            case HeadReading():
                self._head_kw = body.p_kw
                self._head_heard_at = time.monotonic()
            case GridState() if self._is_of_this_feeder(body):
                self.grid = body
                if self.history and self.history[-1]["ts"] > (body.ts or 0):  # Another run, on its own clock.
                    self.history.clear()
                if not self.history or self.history[-1]["ts"] != body.ts:
                    price = {bus.bus: bus.price_per_mwh for bus in body.buses}
                    prices = {str(trader.bus): price.get(trader.bus) for trader in self.site.traders}
                    row = {name: getattr(body, name) for name in _SUMS}
                    self.history.append(row | {"head_kw": body.best_head_kw, "price_per_mwh": prices})

    def _is_of_this_feeder(self, flow: GridState) -> bool:
        """The broker may have kept one from before the site file changed."""
        return flow.ts is not None and is_of_feeder(flow, self.site.grid)

    @property
    def age_s(self) -> float:
        return time.monotonic() - self._heard_at

    @property
    def alive(self) -> bool:
        return self.age_s < OLD_S and self.status is not None and self.status.state != "offline"

    @property
    def flow_age_s(self) -> float | None:
        """By the site's clock, which may be a testbed's."""
        if not (self.grid and self.status and self.status.ts is not None):
            return None
        return max(0.0, self.status.ts - (self.grid.ts or 0))

    def state(self) -> dict[str, Any]:
        def dump(body: Message | None) -> dict[str, Any] | None:
            return body and body.model_dump()

        return {
            "site": self.site.name,
            "currency": self.site.currency,
            "alive": self.alive,
            "age_s": round(self.age_s, 1) if self.age_s < math.inf else None,
            "flow_age_s": self.flow_age_s,
            "head_kw": self._head_kw if time.monotonic() - self._head_heard_at < OLD_S else None,
            "stored_kwh": self._stored_kwh,
            "status": dump(self.status),
            "grid": dump(self.grid),
            "dispatch": {name: order.model_dump(exclude_unset=True) for name, order in self.dispatch.items()},
            "metrics": dump(self.metrics),
        }
