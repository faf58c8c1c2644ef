"""Each pool's operating level: the servers that are busy before it sells anything. An event moves it."""

import numpy as np

from ...market.positions import lots_per_cycle
from ...protocols import Site
from ...protocols.clock import cycle_at
from ...protocols.messages import Route


class Levels:
    """The arrays go by pool. `routes` are those that have not ended, by site and start."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._kw_per_server = np.array([pool.model.kw_per_server for pool in site.pools])
        self._ramp = lots_per_cycle(site.market.ramp_kw_per_cycle, self._kw_per_server)
        self._usual = np.array([pool.full_service for pool in site.pools], dtype=float)
        self.busy = self._target = self._usual
        self._usual_kw = self._usual * self._kw_per_server
        self.routes: dict[tuple[str, float], Route] = {}
        self.moving = False

    @property
    def as_usual(self) -> bool:
        return self.busy is self._usual is self._target

    @property
    def for_sale_kw(self) -> np.ndarray:
        """What an event is about to take away is not for sale, and nor is what it has yet to bring."""
        return self._usual_kw if self.as_usual else np.minimum(self.busy, self._target) * self._kw_per_server

    @property
    def shift_kw(self) -> np.ndarray:
        return (self.busy - self._usual) * self._kw_per_server

    def edges(self, after: int) -> list[int]:
        """The cycles at which a route starts or ends."""
        if not self.routes:
            return []
        cycles = (cycle_at(time_s) for route in self.routes.values() for time_s in (route.start, route.end))
        return [cycle for cycle in cycles if cycle > after]

    def aim(self, cycle: int, at_once: bool) -> bool:
        """Whether the target has changed. It is taken `at_once` while the pools follow their routes by themselves."""
        before, self._target = self._target, self._usual
        if self.routes:
            self.routes = {key: route for key, route in self.routes.items() if cycle_at(route.end) > cycle}
            self._target = self._usual.copy()
            for (name, start_s), route in self.routes.items():
                if (pool := self._site.pool_of.get(name)) and cycle_at(start_s) <= cycle:
                    self._target[self._site.pools.index(pool)] = pool.busy_with(sum(route.requests_per_s))
        if at_once:
            self.busy, self.moving = self._target, False
        return before is not self._target and bool((before != self._target).any())

    def step(self, held_before_kw: np.ndarray, held_kw: np.ndarray) -> None:
        """Move with what the position's step leaves of the ramp, and never below the servers that are sold."""
        if self.busy is not self._target:
            sold, sold_before = np.rint([held_kw, held_before_kw] / self._kw_per_server)
            room = (self._ramp - abs(sold - sold_before)).clip(min=0)
            self.busy = np.maximum(self.busy + (self._target - self.busy).clip(-room, room), sold)
            self.moving = bool((self.busy != self._target).any())
            self.busy = self.busy if self.moving else self._target
