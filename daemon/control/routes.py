"""The routes of demand-response events that have not ended."""

from ...protocols import Packet
from ...protocols.clock import cycle_at
from ...protocols.messages import Message, Route
from .book import NEVER


class Routes:
    """`due` is the next cycle in which one starts or ends."""

    def __init__(self) -> None:
        self._routes: dict[tuple[str, float], Route] = {}
        self.due = NEVER

    def add(self, name: str, route: Route) -> None:
        self._routes[name, route.start] = route
        self.due = 0

    def advance(self, cycle: int) -> None:
        self._routes = {key: route for key, route in self._routes.items() if cycle_at(route.end) > cycle}
        edges = [cycle_at(time_s) for route in self._routes.values() for time_s in (route.start, route.end)]
        self.due = min((edge for edge in edges if edge > cycle), default=NEVER)

    def in_force(self, name: str, cycle: int) -> Route | None:
        started = [
            route for (own, start_s), route in self._routes.items() if own == name and cycle_at(start_s) <= cycle
        ]
        return started[-1] if started else None

    def packets(self) -> list[Packet[Message]]:
        return [Packet(name, route) for (name, _), route in self._routes.items()]
