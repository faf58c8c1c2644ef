"""What is suspect about an input that was listened to, and the likely cure."""

import math
from collections.abc import Iterator
from typing import Any

from ..protocols import Site
from ..protocols.mqtt.merging import Sample

_CLOCK_OFF_S = 5.0
_ENOUGH_KWH = 0.01  # For a register to be judged against the power.
_SETTINGS = {
    "shelly-gen2": 'Under MQTT, turn on "Generic status update over MQTT", which is off by default',
    "shelly-gen1": "Turn on MQTT under Internet & Security, Advanced",
    "tasmota": "Tasmota reports every 300 s by default. Set TelePeriod 10",
    "dsmr-reader": "Turn on its MQTT telegram messages, in this layout",
}


class Series:
    """What is kept of a topic's samples, however many there are. `last` has each field's last value."""

    def __init__(self) -> None:
        self.count = 0
        self.last: dict[str, Any] = {}
        self.lowest_kw = math.inf
        self.highest_kw = -math.inf
        self.lead_s: float | None = None
        self.register_kwh = 0.0  # What the registers counted between their first and last change,
        self.power_kwh = 0.0  # and what the power gave over that time.
        self._first_s = self._last_s = self._counted_s = math.nan
        self._net_kwh: float | None = None
        self._kwh_since_change: float | None = None

    @property
    def per_s(self) -> float | None:
        return (self.count - 1) / (self._last_s - self._first_s) if self._last_s - self._first_s > 0.01 else None

    def add(self, sample: Sample) -> None:
        counts_s = sample.arrived_s if sample.ts is None else sample.ts
        if not self.count:
            self._first_s = sample.arrived_s
        if self._kwh_since_change is not None:
            self._kwh_since_change += self.last.get("p_kw", 0.0) * (counts_s - self._counted_s) / 3600
        self.count += 1
        self._last_s = sample.arrived_s
        self._counted_s = counts_s
        self.lead_s = None if sample.ts is None else sample.ts - sample.arrived_s
        self.last |= sample.values
        if (kw := sample.values.get("p_kw")) is not None:
            self.lowest_kw = min(self.lowest_kw, kw)
            self.highest_kw = max(self.highest_kw, kw)
        if "energy_kwh" in sample.values:
            self._count(sample.values["energy_kwh"] - self.last.get("export_kwh", 0.0))

    def _count(self, net_kwh: float) -> None:
        """From change to change, so that a coarse register is judged fairly."""
        if self._net_kwh is not None and net_kwh != self._net_kwh:
            if self._kwh_since_change is not None:
                self.register_kwh += net_kwh - self._net_kwh
                self.power_kwh += self._kwh_since_change
            self._kwh_since_change = 0.0
        self._net_kwh = net_kwh


def silent_device(site: Site, topic: str) -> str:
    presets = [one.preset or "" for one in site.inputs if topic in one.all_topics]
    settings = [words for name, words in _SETTINGS.items() if any(preset.startswith(name) for preset in presets)]
    return ". ".join(["not heard. Check the topic's spelling, and that the broker's ACL lets it through", *settings])


def doubts(site: Site, topic: str, series: Series) -> Iterator[str]:
    if topic not in site.most_kw:
        return
    if series.lead_s is not None and abs(series.lead_s) > _CLOCK_OFF_S:
        way = "ahead of" if series.lead_s > 0 else "behind"
        yield f"its time is {abs(series.lead_s):,.0f} s {way} this machine's. Check its clock and its zone"
    if series.per_s and 1 / series.per_s > (limit_s := site.staleness.of(topic)):
        yield f"it comes every {1 / series.per_s:.0f} s, and is stale after {limit_s:g} s. Raise one or the other"
    if not 0.7 <= series.last.get("voltage_pu", 1.0) <= 1.2:
        yield "voltage_pu is far from 1. Its scale is 1 over the nominal voltage"
    if abs(series.power_kwh) > _ENOUGH_KWH and not 0.5 < series.register_kwh / series.power_kwh < 2:
        yield (
            f"the register counted {series.register_kwh:,.3f} kWh while the power gave {series.power_kwh:,.3f}. "
            "Check the scale and sign of both"
        )
    if "p_kw" in series.last:
        yield from _doubts_of_power(site, topic, series)


def _doubts_of_power(site: Site, topic: str, series: Series) -> Iterator[str]:
    if series.highest_kw < 0 and not _may_be_negative(site, topic):
        yield "its power is always negative, and nothing there should export. If it is reversed, give sign = -1"
    largest_kw = max(abs(series.lowest_kw), abs(series.highest_kw))
    if (usual_kw := _usual_kw(site, topic)) > 0:
        if largest_kw > 5 * usual_kw:
            yield f"{largest_kw:,.4g} kW is far above the {usual_kw:,.0f} kW in the site file. Is it in W?"
        elif 0 < largest_kw < usual_kw / 200:
            yield f"{largest_kw:,.4g} kW is far below the {usual_kw:,.0f} kW in the site file. Check the scale"
    if topic == "head" and series.count > 20 and series.lowest_kw == series.highest_kw:
        yield "it never changes, so it may be stuck"


def _may_be_negative(site: Site, topic: str) -> bool:
    kind, _, address = topic.partition("/")
    if kind not in ("meter", "head"):
        return kind in ("battery", "tenant")
    sources = [*(buyer for buyer in site.buyers if buyer.export), *site.batteries, *site.colocations]
    buses = [str(source.bus) for source in sources]
    buses += [str(bus) for bus, kw in zip(site.grid.buses, site.background_kw, strict=True) if kw < 0]
    return bool(buses) if kind == "head" else address in buses


def _usual_kw(site: Site, topic: str) -> float:
    """With no wind and no trade. It is 0 where there is no usual value."""
    kind, _, address = topic.partition("/")
    if kind == "head":
        return sum(site.background_kw) + sum(unit.nominal_kw for unit in site.units)
    if kind == "meter":
        background_kw = dict(zip(map(str, site.grid.buses), site.background_kw, strict=True))[address]
        return background_kw + sum(unit.nominal_kw for unit in site.units if str(unit.bus) == address)
    return sum(unit.nominal_kw for unit in site.units if (unit.kind, unit.id) == (kind, address))
