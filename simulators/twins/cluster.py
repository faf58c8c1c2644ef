"""The cluster's side of an event: retailers who call it, and the data centers that follow their routes."""

import math
from collections.abc import Callable

from ...protocols import Packet, Site
from ...protocols.messages import EventCall, Message, PoolReport, Route

_WARNING_S = 300.0  # How far ahead the simulated retailers call an event.


class SimulatedCluster:
    """`due_s` is when it next acts. A site runs at its baseline unless a route is in force.

    `on_routes` is called with the time whenever the routes in force may have changed.
    """

    def __init__(self, site: Site, start_s: float, on_routes: Callable[[float], None]) -> None:
        self._on_routes = on_routes
        self._remote = {own.name: own for own in site.remote_sites}
        self._routes: dict[tuple[str, float], Route] = {}
        self._calls: list[tuple[float, Packet[Message]]] = []
        for rehearsal in site.cluster.rehearsals if site.cluster else ():
            begins_s = start_s + 60 * rehearsal.after_minutes
            for name, fields in rehearsal.instructions.items():
                call = EventCall(
                    start=begins_s, end=begins_s + 60 * rehearsal.minutes, **fields.model_dump(exclude_unset=True)
                )
                self._calls.append((max(start_s, begins_s - _WARNING_S), Packet(name, call)))
        self._reported: dict[str, Route | None] = {}
        self.due_s = start_s if self._calls else math.inf

    def receive(self, name: str, route: Route, now_s: float) -> None:
        self._routes[name, route.start] = route
        self.due_s = min(self.due_s, now_s)

    def route(self, name: str, now_s: float) -> Route | None:
        return next(
            (route for (own, _), route in self._routes.items() if own == name and route.start <= now_s < route.end),
            None,
        )

    def act(self, now_s: float) -> list[Packet[Message]]:
        packets = [packet for due_s, packet in self._calls if due_s <= now_s]
        self._calls = [call for call in self._calls if call[0] > now_s]
        self._routes = {key: route for key, route in self._routes.items() if route.end > now_s}
        times = [time_s for route in self._routes.values() for time_s in (route.start, route.end) if time_s > now_s]
        self.due_s = min([*times, *(due_s for due_s, _ in self._calls)], default=math.inf)
        self._on_routes(now_s)
        changed = any(self.route(name, now_s) != self._reported.get(name) for name in self._remote)
        return packets + (self.reports(now_s) if changed else [])

    def reports(self, now_s: float) -> list[Packet[Message]]:
        """From the sites that are not on the feeder. Each works out its own draw from its servers and requests."""
        packets: list[Packet[Message]] = []
        for name, site in self._remote.items():
            route = self.route(name, now_s)
            self._reported[name] = route
            if route:
                busy = sum(route.requests_per_s) / site.requests_per_server_s
                kw = site.power_kw(sum(route.active_servers), sum(route.requests_per_s))
            else:
                kw = site.baseline_kw or 0.0
                busy = kw / (site.kw_per_active + site.kw_per_busy)
            packets.append(Packet(name, PoolReport(ts=now_s, busy_servers=round(busy, 3), p_kw=round(kw, 6))))
        return packets
