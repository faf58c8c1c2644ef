"""Adds up the parts of one measurement: phases, a device's topics, or several devices."""

import math
from collections.abc import Collection, Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

from ..mqtt.topics import Rejected
from ..site.devices import MAIN_FIELDS
from ..site.presets import ENERGY_FIELDS

Values = dict[str, float]


class _Count(NamedTuple):
    kwh: float
    heard_s: float
    is_new: bool  # It has not been in a sum yet.


@dataclass
class _Part:
    name: str
    fields: Collection[str]
    values: Values = field(default_factory=dict)
    registers: dict[str, _Count] = field(default_factory=dict)
    heard_s: float | None = None

    @property
    def gives_power(self) -> bool:
        return any(name in self.fields for name in MAIN_FIELDS)


class Total:
    """A sum goes out only while every part that gives power is fresh: the rest alone would pass for a drop in load.

    Any other field is in it only if every part that should give the field has. Registers are in it once each time that
    all have been read anew, so it never has half of a round, nor a count from before an outage. Voltages are averaged.
    """

    def __init__(self, topic: str, stale_after_s: float) -> None:
        self._topic = topic
        self._stale_after_s = stale_after_s
        self._parts: dict[Hashable, _Part] = {}
        self._came_round_again = False  # Some import register has been read twice.

    def expect(self, key: Hashable, name: str, fields: Collection[str]) -> None:
        self._parts[key] = _Part(name, fields)

    def add(self, key: Hashable, values: Values, now_s: float) -> Values | None:
        """None while a part is awaited. Raises Rejected once this one has come round again without it."""
        if len(self._parts) == 1:
            return values
        oldest_s = now_s - self._stale_after_s
        is_repeat = _is_fresh(self._parts[key], oldest_s)
        self.keep(key, values, now_s)
        for other in self._parts.values():
            if other.gives_power and not _is_fresh(other, oldest_s):
                if is_repeat:
                    raise Rejected("incomplete", f"{self._topic} also needs {other.name}, which is silent")
                return None
        return self._measurements(oldest_s) | self._registers(oldest_s)

    def keep(self, key: Hashable, values: Values, now_s: float) -> None:
        """As `add`, but make no sum now."""
        part = self._parts[key]
        part.heard_s = now_s
        part.values = values
        self._came_round_again |= "energy_kwh" in values and "energy_kwh" in part.registers
        for name in ENERGY_FIELDS:
            if name in values and name in part.fields:
                part.registers[name] = _Count(values[name], now_s, is_new=True)

    def _givers(self, name: str) -> list[_Part]:
        return [part for part in self._parts.values() if name in part.fields]

    def _measurements(self, oldest_s: float) -> Values:
        total = {}
        for name in {name for part in self._parts.values() for name in part.fields if name not in ENERGY_FIELDS}:
            givers = self._givers(name)
            if all(name in part.values and _is_fresh(part, oldest_s) for part in givers):
                total[name] = math.fsum(part.values[name] for part in givers)
                if name == "voltage_pu":
                    total[name] /= len(givers)
        return total

    def _registers(self, oldest_s: float) -> Values:
        imports = [part.registers.get("energy_kwh") for part in self._givers("energy_kwh")]
        if not imports or not all(count and count.is_new and count.heard_s >= oldest_s for count in imports):
            return {}
        exporters = self._givers("export_kwh")
        exports = [part.registers["export_kwh"] for part in exporters if "export_kwh" in part.registers]
        if any(not count.is_new and count.heard_s >= oldest_s for count in exports):
            return {}
        # A model with no export register counts as 0. Whether a topic of its own will come takes a round to know.
        unheard = any(not part.registers and "energy_kwh" not in part.fields for part in exporters)
        if unheard and not self._came_round_again:
            return {}

        total = {"energy_kwh": math.fsum(count.kwh for count in imports if count)}
        if exports and not unheard and all(count.heard_s >= oldest_s for count in exports):
            total["export_kwh"] = math.fsum(count.kwh for count in exports)
        for part in self._parts.values():
            part.registers = {name: count._replace(is_new=False) for name, count in part.registers.items()}
        return total


def _is_fresh(part: _Part, oldest_s: float) -> bool:
    return part.heard_s is not None and part.heard_s >= oldest_s
