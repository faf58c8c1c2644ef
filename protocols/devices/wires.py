"""From a row of numbers, as a VILLAS sample or a Modbus poll gives it, to the fields of each topic."""

from collections.abc import Sequence
from typing import NamedTuple

from ..site.devices import Wire
from .totals import Values


class _Column(NamedTuple):
    field: str
    place: int
    scale: float


class Wiring:
    """A signal that is there several times, as for three phases, is their sum. A voltage is their mean."""

    def __init__(self, wires: Sequence[Wire]) -> None:
        self._columns: dict[str, list[_Column]] = {}
        signals = [wire.signal for wire in wires]
        for place, wire in enumerate(wires):
            if wire.signal:
                share = 1 / signals.count(wire.signal) if wire.field == "voltage_pu" else 1
                self._columns.setdefault(wire.topic, []).append(_Column(wire.field, place, wire.scale * share))

    @property
    def fields(self) -> dict[str, set[str]]:
        """By topic."""
        return {topic: {column.field for column in columns} for topic, columns in self._columns.items()}

    def has(self, topic: str) -> bool:
        return topic in self._columns

    def values(self, topic: str, row: Sequence[float]) -> Values:
        """Scaled. NaN in the row stands for a value that is missing."""
        values: Values = {}
        for field, place, scale in self._columns[topic]:
            values[field] = values.get(field, 0.0) + row[place] * scale
        return values
