"""The controller's view of what each participant and bus draws now, from readings that each have their own time.

A meter shows a bus's background load, its pools and tenants, and its buyers' load net of wind. It is compared
with the others as they were at the reading's own time, so the order in which messages arrive does not matter.
"""

import bisect
import math
from dataclasses import dataclass, field
from operator import itemgetter

import numpy as np

from ...protocols import Site

_REMEMBERED = 1000
# Below this share of the buyers' load a meter reads zero. Otherwise its noise would pass for a load equal to the wind.
_METER_ZERO = 0.005


@dataclass
class _History:
    samples: list[tuple[float, float]] = field(default_factory=list)

    def add(self, ts: float, kw: float) -> None:
        if not self.samples or ts >= self.samples[-1][0]:
            self.samples.append((ts, kw))
        else:
            bisect.insort(self.samples, (ts, kw), key=itemgetter(0))
        if len(self.samples) > 2 * _REMEMBERED:
            del self.samples[:-_REMEMBERED]

    def at(self, ts: float) -> float | None:
        if self.samples and ts >= self.samples[-1][0]:
            return self.samples[-1][1]
        index = bisect.bisect(self.samples, ts, key=itemgetter(0))
        return self.samples[index - 1][1] if index else None


@dataclass
class _Bus:
    buyers: list[int]
    submetered: list[int]
    nominal_kw: float
    background_kw: float
    kvar: float
    reading: tuple[float, float] | None = None
    # The buyers' load over their nominal load: now, before the last reading, and if there were no wind.
    scale: float = 1.0
    scale_before: float = 1.0
    scale_in_calm: float = 1.0


class Observer:
    """Participants go by their index in `site.units`."""

    def __init__(self, site: Site) -> None:
        self._buyers = buyers = len(site.buyers)
        self._at = np.array([site.grid.index[unit.bus] for unit in site.units])
        self._grid = site.grid
        self._kind = np.array([unit.kind for unit in site.units])
        self._nominal_kw = np.array([unit.nominal_kw for unit in site.units])
        self._histories = [_History() for _ in site.units]  # A buyer's wind, or anyone else's draw.
        self._buses = [
            _Bus([], [], kw, kw, kvar) for kw, kvar in zip(site.background_kw, site.grid.load_kvar, strict=True)
        ]
        for index, at in enumerate(self._at):
            (self._buses[at].buyers if index < buyers else self._buses[at].submetered).append(index)
        self.draw_kw = self._nominal_kw.copy()
        # Where generation cancels most of the load, the net power says nothing of the reactive.
        nominal_kw = self.bus_kw(self._nominal_kw)
        loaded = nominal_kw > np.maximum(site.grid.generation_kw, 1e-3)
        self._kvar_per_kw = (site.grid.load_kvar / np.where(loaded, nominal_kw, np.inf)).tolist()
        self._fixed_kvar = (site.grid.load_kvar * ~loaded).tolist()
        self.heard = np.zeros(len(self._at), dtype=bool)
        self.fresh = ~self.heard
        self.stale: list[str] = []
        kinds = {"buyer": "wind", "colocation": "pool"}  # A colocation never reports, so its limit is never used.
        self._topics = [f"{kinds.get(unit.kind, unit.kind)}/{unit.id}" for unit in site.units]
        self._topics += [f"meter/{bus}" for bus in site.grid.buses]
        self._limit_s = [site.staleness.of(topic) for topic in self._topics]
        self._heard_s, self._unchanged_until_s = [math.nan] * len(self._topics), math.inf

    def advance(self, now_s: float) -> None:
        """A stale meter's bus goes back to its nominal load. A buyer is fresh while its wind is, or its meter if it has
        never reported wind."""
        if now_s <= self._unchanged_until_s:
            return
        ends_s, units = np.add(self._heard_s, self._limit_s), len(self._at)
        stale = ends_s < now_s
        # One that is stale may be heard again at any time.
        self._unchanged_until_s = -math.inf if stale.any() else float(np.fmin.reduce(ends_s, initial=math.inf))
        if not (self.stale or stale.any()):
            return
        self.stale = [self._topics[index] for index in np.flatnonzero(stale)]
        by_meter = (self._kind == "buyer") & np.isnan(self._heard_s[:units])
        self.fresh = ~np.where(by_meter, stale[units + self._at], stale[:units])
        for index in np.flatnonzero(stale[units:]).tolist():
            if (bus := self._buses[index]).reading:
                self._buses[index] = _Bus(
                    bus.buyers, bus.submetered, bus.nominal_kw, bus.nominal_kw, self._grid.load_kvar[index]
                )
                self._update(self._buses[index], now_s)

    def meter(self, bus_number: int, ts: float, p_kw: float, q_kvar: float | None) -> None:
        """Without `q_kvar`, the bus is at its nominal power factor."""
        at = self._grid.index[bus_number]
        bus = self._buses[at]
        if ts < self._heard_s[len(self._at) + at]:
            return
        self._hear(len(self._at) + at, ts)
        if not bus.reading or ts > bus.reading[0]:
            bus.scale_before = bus.scale
        bus.reading = ts, p_kw
        bus.kvar = p_kw * self._kvar_per_kw[at] + self._fixed_kvar[at] if q_kvar is None else q_kvar
        for buyer in bus.buyers:
            self.heard[buyer] = True
        self._update(bus, ts)

    def sample(self, member: int, ts: float, kw: float) -> None:
        """A buyer's wind power, or anyone else's draw."""
        self.heard[member] = True
        self._hear(member, ts)
        self.assume(member, ts, kw)

    def assume(self, member: int, ts: float, kw: float) -> None:
        """Also for a set point that is taken on trust."""
        self._histories[member].add(ts, kw)
        bus = self._buses[self._at.item(member)]
        if member < self._buyers or (bus.reading and ts <= bus.reading[0]):
            self._update(bus, ts)
        else:  # Nothing else at its bus follows from it.
            self.draw_kw[member] = self._histories[member].samples[-1][1]

    def bus_kw(self, draw_kw: np.ndarray) -> np.ndarray:
        """Each bus's consumption if the participants drew this."""
        background = [bus.background_kw for bus in self._buses]
        return np.bincount(self._at, draw_kw, len(self._buses)) + background

    def reference_draw_kw(self, contract_kw: np.ndarray) -> np.ndarray:
        """With every shortage taken out and every reduction put back."""
        covered_kw = np.where(self._kind == "buyer", np.minimum(self.draw_kw, contract_kw), self.draw_kw)
        return np.where(self._kind == "pool", self._nominal_kw, covered_kw)

    @property
    def wind_kw(self) -> float:
        """What the buyers use of their turbines' power."""
        loads = ((index, self._nominal_kw[index] * bus.scale) for bus in self._buses for index in bus.buyers)
        return float(sum(min(self._histories[index].at(np.inf) or 0.0, kw) for index, kw in loads))

    @property
    def bus_kvar(self) -> np.ndarray:
        return np.array([bus.kvar for bus in self._buses])

    @property
    def estimated_meters(self) -> list[int]:
        return [number for number, bus in zip(self._grid.buses, self._buses, strict=True) if bus.reading is None]

    def _hear(self, topic: int, ts: float) -> None:
        if not ts <= self._heard_s[topic]:
            self._heard_s[topic] = ts
            self._unchanged_until_s = min(self._unchanged_until_s, ts + self._limit_s[topic])

    def _update(self, bus: _Bus, since: float) -> None:
        if bus.reading and since <= bus.reading[0]:
            self._explain(bus, *bus.reading)
        for member in bus.buyers:
            wind = self._histories[member].at(np.inf)
            load = self._nominal_kw[member]
            self.draw_kw[member] = load * bus.scale_in_calm if wind is None else max(0.0, load * bus.scale - wind)
        for member in bus.submetered:
            self.draw_kw[member] = self._own_kw(member, np.inf)

    def _own_kw(self, member: int, ts: float) -> float:
        kw = self._histories[member].at(ts)
        return self._nominal_kw[member] if kw is None else kw

    def _explain(self, bus: _Bus, ts: float, p_kw: float) -> None:
        """Put a reading's surprise on the bus's buyers, all by one factor, or else on its background load."""
        bus.background_kw = p_kw
        for member in bus.submetered:
            bus.background_kw -= self._own_kw(member, ts)
        if not bus.buyers:
            return
        load = self._nominal_kw[bus.buyers]
        winds = [self._histories[member].at(ts) for member in bus.buyers]
        wind = np.array([kw or 0.0 for kw in winds])
        net = bus.background_kw - bus.nominal_kw
        if net > _METER_ZERO * load.sum() and (wind > 2 * load * max(bus.scale_before, 1.0)).all():
            # The load would have had to double. More likely the wind has dropped and its report is missing.
            bus.scale, bus.background_kw = bus.scale_before, bus.nominal_kw
        elif net > _METER_ZERO * load.sum():
            # Buyers start to draw one by one as the factor grows. Assuming that too few do overstates the factor.
            order = np.argsort(wind / load)
            bus.scale = bus.scale_in_calm = float(((net + wind[order].cumsum()) / load[order].cumsum()).min())
            bus.background_kw -= net
        else:
            # Zero says only that the load is no more than the wind.
            bus.scale = bus.scale_in_calm = min(bus.scale_before, float((wind / load).min()))
        if None in winds:
            # Without the wind, the reading is only a floor under the load.
            bus.scale = max(bus.scale, bus.scale_before)
