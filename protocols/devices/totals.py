"""Adds up the devices that feed one topic, and words the sum as gridtick's message."""

from collections import defaultdict
from collections.abc import Hashable, Iterable

from ..messages import Message, MeterReading, Packet, PoolReport, TenantReading, WindSample
from ..mqtt.topics import Rejected, validated
from ..site.devices import Wire
from ..site.model import Site

_MODELS = {model.kind: model for model in (MeterReading, TenantReading, WindSample, PoolReport)}


def by_topic(wires: Iterable[Wire], numbers: Iterable[float]) -> dict[str, dict[str, float]]:
    """Scaled. A signal that is there several times, as for three phases, is their sum."""
    values: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for wire, number in zip(wires, numbers, strict=True):
        values[wire.topic][wire.field] += number * wire.scale
    return values


class Totals:
    """A sum goes out only while every part is fresh: the rest alone would pass for a drop in load."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._names: dict[str, dict[Hashable, str]] = defaultdict(dict)
        self._parts: dict[str, dict[Hashable, tuple[float, dict[str, float]]]] = defaultdict(dict)

    def expect(self, topic: str, part: Hashable, name: str) -> None:
        self._names[topic][part] = name

    def add(
        self, topic: str, part: Hashable, values: dict[str, float], now_s: float, ts: float | None
    ) -> list[Packet[Message]]:
        """`ts` goes on the message. Raises Rejected."""
        parts, oldest_s = self._parts[topic], now_s - self._site.staleness.of(topic)
        repeated, before = part in parts and parts[part][0] >= oldest_s, parts.copy()
        parts[part] = now_s, values
        if absent := [name for key, name in self._names[topic].items() if key not in parts or parts[key][0] < oldest_s]:
            if repeated:
                raise Rejected("incomplete", f"{topic} also needs {absent[0]}, which is silent")
            return []
        common = set(values).intersection(*(own for _, own in parts.values()))
        total = {field: sum(own[field] for _, own in parts.values()) for field in common}
        kind, _, address = topic.partition("/")
        if kind == "pool" and (pool := next((pool for pool in self._site.pools if pool.id == address), None)):
            busy = (total.get("p_kw", 0.0) - pool.model.power_kw(0)) / pool.model.kw_per_server
            total.setdefault("busy_servers", max(0.0, busy))
            total.setdefault("p_kw", pool.model.power_kw(total["busy_servers"]))
        fields = {field: round(value, 9) for field, value in total.items()} | ({} if ts is None else {"ts": ts})
        try:
            return [Packet(address, validated(_MODELS[kind], fields))]
        except Rejected:
            self._parts[topic] = before
            raise
