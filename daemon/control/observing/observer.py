"""The controller's view of what each participant and bus draws now, from readings that each have their own time.

A meter shows a bus's background load, its metered devices, and its buyers' load net of their generation. It is compared
with the others as they were at the reading's own time, so the order in which messages arrive does not matter.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ....protocols import Site
from .draws import Device, Prosumer, load_factor
from .freshness import Freshness

# Below this share of the buyers' load a meter reads zero. Otherwise its noise would pass for a load equal to the wind.
_METER_ZERO = 0.005
_SPIKE = 3.0  # A reading of this many times the buyers' usual load waits for the next to confirm it.
_REVERSED_SHARE, _REVERSED_S = 0.05, 600.0  # Export of this share of the load, for this long, where none can export.


@dataclass(eq=False)
class _Bus:
    index: int
    topic: str
    background_kw: float  # Nominal.
    prosumers: list[Prosumer] = field(default_factory=list)
    devices: list[Device] = field(default_factory=list)
    load_kw: float = 0.0  # The prosumers', nominal.
    reading: tuple[float, float] | None = None
    unconfirmed: tuple[float, float] | None = None  # The time of a spike, and the buyers' draw by it.
    negative_since_s: float = math.inf
    # The buyers' load over their nominal load: now, before the last reading, and if there were no generation.
    scale: float = 1.0
    scale_before: float = 1.0
    scale_in_calm: float = 1.0

    def rest_kw(self, ts: float, p_kw: float) -> float:
        """What is left of a reading without the devices that have their own meters."""
        for device in self.devices:
            p_kw -= device.kw_at(ts)
        return p_kw


class Observer:
    """`draw_kw` and `untraded_kw`, which is the draw with no market, go by unit, as in `site.units`.

    `changed` gathers the units whose draw or freshness may have changed. `redrawn` does so for the draw alone,
    for the tally. `suspect` says why a meter is doubted.
    """

    def __init__(self, site: Site, draws: list[Prosumer | Device]) -> None:
        self._grid, self._draws = site.grid, draws
        self._at = np.array([site.grid.index[unit.bus] for unit in site.units])
        self._buses = [
            _Bus(index, f"meter/{bus}", kw)
            for index, (bus, kw) in enumerate(zip(site.grid.buses, site.background_kw, strict=True))
        ]
        self._bus_of = [self._buses[at] for at in self._at.tolist()]
        self._owners: dict[str, Prosumer | Device | _Bus] = {}
        for draw, bus in zip(draws, self._bus_of, strict=True):
            if isinstance(draw, Prosumer):
                bus.prosumers.append(draw)
                bus.load_kw += draw.nominal_kw
                self._owners |= dict.fromkeys(draw.sources, draw)
            else:
                bus.devices.append(draw)
                self._owners |= {draw.topic: draw} if draw.topic else {}
        self._owners |= {bus.topic: bus for bus in self._buses}
        self.freshness = Freshness(site, self._owners)

        self.draw_kw = [float(draw.nominal_kw) for draw in draws]
        self.untraded_kw = self.draw_kw.copy()
        self.background_kw = np.array(site.background_kw)
        self.bus_kvar = np.array(site.grid.load_kvar)
        self.is_metered = [False] * len(self._buses)
        self.changed: set[int] = set()
        self.redrawn = set(range(len(draws)))
        self.suspect: dict[str, str] = {}
        # Where generation cancels most of the load, the net power says nothing of the reactive.
        nominal_kw = self.bus_kw(self.draw_kw)
        loaded = nominal_kw > np.maximum(site.grid.generation_kw, 1e-3)
        for bus in self._buses:
            loaded[bus.index] &= not any(prosumer.exports for prosumer in bus.prosumers)
        self._kvar_per_kw = (site.grid.load_kvar / np.where(loaded, nominal_kw, np.inf)).tolist()
        self._fixed_kvar = (site.grid.load_kvar * ~loaded).tolist()

    @property
    def estimated_meters(self) -> list:
        return [bus for bus, is_metered in zip(self._grid.buses, self.is_metered, strict=True) if not is_metered]

    @property
    def generation_kw(self) -> float:
        """What the buyers use, or export, of what their turbines and panels give."""
        total_kw = 0.0
        for bus in self._buses:
            for prosumer in bus.prosumers:
                most_kw = math.inf if prosumer.exports else prosumer.nominal_kw * bus.scale
                total_kw += min(prosumer.latest_generation_kw or 0.0, most_kw)
        return total_kw

    def bus_kw(self, draw_kw: list[float]) -> np.ndarray:
        """Each bus's consumption if the units drew this."""
        return np.bincount(self._at, draw_kw, len(self._buses)) + self.background_kw

    def is_current(self, prosumer: Prosumer) -> bool:
        """Whether its generation is fresh. If that has never been reported, its meter must be."""
        was_heard = False
        for topic in prosumer.sources:
            if topic in self.freshness.heard_s:
                was_heard = True
                if self.freshness.is_stale(topic):
                    return False
        return was_heard or self._bus_of[prosumer.unit].reading is not None

    def advance(self, now_s: float) -> None:
        """A stale meter's bus goes back to its nominal load, and a stale turbine or panel no longer counts."""
        for topic in self.freshness.advance(now_s) or ():
            owner = self._owners[topic]
            if not isinstance(owner, _Bus):
                self.changed.add(owner.unit)
            if not self.freshness.is_stale(topic):
                continue
            if isinstance(owner, _Bus):
                self._forget(owner)
            elif isinstance(owner, Prosumer):
                owner.sources[topic].clear()
                self._update(self._bus_of[owner.unit], -math.inf)

    def meter(self, at: int, ts: float, p_kw: float, q_kvar: float | None) -> None:
        """`at` is the bus's index. Without `q_kvar`, the bus is at its nominal power factor."""
        bus = self._buses[at]
        if not self.freshness.hear(bus.topic, ts):
            return
        if bus.prosumers and not self._is_believed(bus, ts, p_kw):
            return
        if not bus.reading or ts > bus.reading[0]:
            bus.scale_before = bus.scale
        bus.reading = ts, p_kw
        self.is_metered[at] = True
        self.bus_kvar[at] = p_kw * self._kvar_per_kw[at] + self._fixed_kvar[at] if q_kvar is None else q_kvar
        if bus.prosumers or bus.devices:
            self._update(bus, ts)
        else:
            self.background_kw[at] = p_kw

    def generation(self, prosumer: Prosumer, topic: str, ts: float, kw: float) -> None:
        self.freshness.hear(topic, ts)
        prosumer.sources[topic].add(ts, kw)
        self._update(self._bus_of[prosumer.unit], ts)

    def curtailment(self, prosumer: Prosumer, ts: float, kw: float) -> None:
        prosumer.curtailed.add(ts, kw)
        self._update(self._bus_of[prosumer.unit], ts)

    def report(self, device: Device, ts: float, kw: float) -> None:
        self.freshness.hear(device.topic or "", ts)
        self.assume(device, ts, kw)

    def assume(self, device: Device, ts: float, kw: float) -> None:
        """Also for a set point that is taken on trust."""
        device.history.add(ts, kw)
        bus = self._bus_of[device.unit]
        if bus.reading and ts <= bus.reading[0]:
            self._update(bus, ts)
        else:  # Nothing else at its bus follows from it.
            self._set_draw(device)

    def _is_believed(self, bus: _Bus, ts: float, p_kw: float) -> bool:
        """Also notes a meter that is probably reversed."""
        net_kw = bus.rest_kw(ts, p_kw) - bus.background_kw
        load_kw = bus.load_kw
        self.suspect.pop(bus.topic, None)
        if net_kw >= -_REVERSED_SHARE * load_kw or p_kw >= 0 or any(one.exports for one in bus.prosumers):
            bus.negative_since_s = math.inf
        elif ts - bus.negative_since_s >= _REVERSED_S:
            self.suspect[bus.topic] = (
                "it is probably reversed: it has long read negative, and no buyer there can export"
            )
        else:
            bus.negative_since_s = min(bus.negative_since_s, ts)

        before = bus.unconfirmed
        bus.unconfirmed = None
        if net_kw <= _SPIKE * load_kw * max(bus.scale, 1.0):
            return True
        if before and ts > before[0] and net_kw < _SPIKE * before[1]:
            return True
        bus.unconfirmed = ts, net_kw
        self.suspect[bus.topic] = f"{p_kw:,.0f} kW is many times the usual load, and waits for the next reading"
        return False

    def _forget(self, bus: _Bus) -> None:
        bus.reading = bus.unconfirmed = None
        bus.scale = bus.scale_before = bus.scale_in_calm = 1.0
        bus.negative_since_s = math.inf
        self.suspect.pop(bus.topic, None)
        self.is_metered[bus.index] = False
        self.background_kw[bus.index] = bus.background_kw
        self.bus_kvar[bus.index] = self._grid.load_kvar[bus.index]
        self._update(bus, math.inf)

    def _update(self, bus: _Bus, since_s: float) -> None:
        if bus.reading and since_s <= bus.reading[0]:
            self._explain(bus, *bus.reading)
        for prosumer in bus.prosumers:
            generation_kw = prosumer.latest_generation_kw
            if generation_kw is None:
                kw = prosumer.nominal_kw * bus.scale_in_calm
            else:
                kw = prosumer.nominal_kw * bus.scale - generation_kw
            if kw < 0 and not prosumer.exports:
                kw = 0.0
            self.untraded_kw[prosumer.unit] = kw
            if curtailed_kw := prosumer.curtailed.latest:
                kw += min(curtailed_kw, generation_kw or 0.0)
            self.draw_kw[prosumer.unit] = kw
            self.changed.add(prosumer.unit)
            self.redrawn.add(prosumer.unit)
        for device in bus.devices:
            self._set_draw(device)

    def _set_draw(self, device: Device) -> None:
        kw = device.history.latest
        self.draw_kw[device.unit] = kw = device.nominal_kw if kw is None else kw
        self.redrawn.add(device.unit)
        if not device.dispatched:
            self.untraded_kw[device.unit] = kw

    def _explain(self, bus: _Bus, ts: float, p_kw: float) -> None:
        """Put a reading's surprise on the bus's buyers, all by one factor, or else on its background load."""
        background_kw = bus.rest_kw(ts, p_kw)
        if bus.prosumers:
            background_kw -= self._scale_loads(bus, ts, background_kw - bus.background_kw)
        self.background_kw[bus.index] = background_kw

    def _scale_loads(self, bus: _Bus, ts: float, net_kw: float) -> float:
        """Returns how much of `net_kw` is the buyers'."""
        prosumers = bus.prosumers
        given_kw = [max(0.0, (one.generation_kw(ts) or 0.0) - (one.curtailed.at(ts) or 0.0)) for one in prosumers]
        least_share = min(kw / one.nominal_kw for one, kw in zip(prosumers, given_kw, strict=True))
        draws = net_kw > _METER_ZERO * bus.load_kw
        if draws and least_share > 2 * max(bus.scale_before, 1.0):
            # The load would have had to double. More likely the wind has dropped and its report is missing.
            bus.scale = bus.scale_before
        elif draws or any(one.exports for one in prosumers):
            bus.scale_in_calm = load_factor(net_kw, prosumers, given_kw)
            bus.scale = max(0.0, bus.scale_in_calm)
        else:
            # Zero says only that the load is no more than the generation.
            bus.scale = bus.scale_in_calm = min(bus.scale_before, least_share)
            net_kw = 0.0
        if not all(one.is_known(ts) for one in prosumers):
            # Without the generation, the reading is only a floor under the load.
            bus.scale = max(bus.scale, bus.scale_before)
        return net_kw
