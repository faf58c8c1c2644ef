"""Turns what a site's devices send into samples of its ordinary topics. There is no I/O here."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Sequence
from functools import partial
from typing import Any

from ..fields import MAX_KW
from ..messages import Tick
from ..mqtt.frames import Incoming
from ..mqtt.intake import Losses
from ..mqtt.merging import Sample
from ..mqtt.topics import MAX_CLOCK_LEAD_S, Rejected, validated
from ..site.devices import MAIN_FIELDS
from ..site.model import Site
from .inputs import InputReader
from .payloads import find, parse
from .ranges import ANY_PART, checked, ranges_of
from .totals import Total, Values
from .villas import VillasNode
from .wires import Wiring

_TARGET_STALE_S = 60.0
_FROM_ANY_PART = {"export_kwh", "voltage_pu"}  # Other fields are in a sum only if every part has them.


class _Destination:
    """One of the site's topics, and all that feeds it."""

    def __init__(self, site: Site, topic: str, losses: Losses) -> None:
        self.topic = topic
        self.stale_after_s = _TARGET_STALE_S if topic == "target" else site.staleness.of(topic)
        self.parts: dict[Hashable, tuple[str, Collection[str]]] = {}
        self._total = Total(topic, self.stale_after_s)
        self._ranges = ranges_of(topic, site.most_kw.get(topic, MAX_KW))
        self._on_bad_field = partial(losses.drop, topic)
        self._pool = next((pool.model for pool in site.pools if topic == f"pool/{pool.id}"), None)
        self._is_battery = topic.startswith("battery/")

    def complete(self) -> None:
        """Once every part is known."""
        common = set.intersection(*(set(fields) for _, fields in self.parts.values()))
        for key, (name, fields) in self.parts.items():
            self._total.expect(key, name, common | (_FROM_ANY_PART & set(fields)))

    def add(self, part: Hashable, values: Values, now_s: float) -> Values | None:
        """The topic's values, or None while another part is awaited. Raises Rejected."""
        if len(self.parts) > 1:
            total = self._total.add(part, checked(values, ANY_PART, self._on_bad_field), now_s)
            if total is None:
                return None
            values = total
        values = checked(values, self._ranges, self._on_bad_field)
        if "export_kwh" in values and "energy_kwh" not in values:
            del values["export_kwh"]
        if self._is_battery and "stored_kwh" not in values:
            raise Rejected("no_value", f"{self.topic} has no stored_kwh")
        if pool := self._pool:
            if "busy_servers" not in values:
                values["busy_servers"] = max(0.0, (values["p_kw"] - pool.power_kw(0)) / pool.kw_per_server)
            elif "p_kw" not in values:
                values["p_kw"] = pool.power_kw(values["busy_servers"])
        return values


class Translator:
    """`on_sample` gets each sample with its topic, and `losses` all that cannot be used.

    In `lock_step` a VILLAS sample's clock follows its measurements, as a sample of the topic `clock`.
    """

    def __init__(
        self, site: Site, losses: Losses, on_sample: Callable[[str, Sample], None], lock_step: bool = False
    ) -> None:
        self._site = site
        self._losses = losses
        self._on_sample = on_sample
        self._lock_step = lock_step
        self._destinations: dict[str, _Destination] = {}
        self._inputs: dict[str, list[InputReader]] = defaultdict(list)
        self._nodes_by_topic: dict[str, list[VillasNode]] = defaultdict(list)
        self._wirings: dict[Hashable, tuple[Wiring, list[_Destination]]] = {}

        for settings in site.inputs:
            destination = self._destination(settings.feeds)
            reader = InputReader(settings, destination.stale_after_s, losses.drop)
            destination.parts[reader] = next(iter(settings.signs)), list(settings.picks)
            for topic in settings.all_topics:
                self._inputs[topic].append(reader)
        self.nodes = [VillasNode(one, partial(losses.drop, one.in_topic or "")) for one in site.villas]
        for node in self.nodes:
            if topic := node.settings.in_topic:
                self._nodes_by_topic[topic].append(node)
                self._wire(node, topic, Wiring(node.settings.inputs))
        for index, device in enumerate(site.modbus):
            self._wire(index, f"{device.host}:{device.port}", Wiring(device.inputs))
        for destination in self._destinations.values():
            destination.complete()

    @property
    def topics(self) -> list[str]:
        """The devices' own."""
        return list(dict.fromkeys([*self._inputs, *self._nodes_by_topic]))

    @property
    def fed(self) -> dict[str, set[str]]:
        """The site's topics that devices feed, and the fields that are mapped to each."""
        return {
            topic: {field for _, fields in destination.parts.values() for field in fields}
            for topic, destination in self._destinations.items()
        }

    def read(self, message: Incoming, now_s: float) -> None:
        """A message on one of `topics`."""
        try:
            for node in self._nodes_by_topic.get(message.topic, ()):
                for ts, numbers in node.read(message.payload, now_s):
                    self._take_row(node, numbers, now_s, ts, message.retained)
            if readers := self._inputs.get(message.topic):
                self._take_document(readers, message, parse(message.payload), now_s)
        except Rejected as rejected:
            self._losses.drop(message.topic, rejected)

    def polled(self, device: int, numbers: Sequence[float], now_s: float) -> None:
        """One poll of the Modbus device with this index. NaN is a value that the device does not have."""
        wiring, destinations = self._wirings[device]
        for destination in destinations:
            values = wiring.values(destination.topic, numbers)
            if missing := [name for name in MAIN_FIELDS if math.isnan(values.get(name, 0.0))]:
                self._losses.drop(destination.topic, Rejected("no_value", f"the device has no value for {missing[0]}"))
                continue
            known = {name: value for name, value in values.items() if not math.isnan(value)}
            self._take(destination, device, known, now_s, None)

    def _destination(self, topic: str) -> _Destination:
        if topic not in self._destinations:
            self._destinations[topic] = _Destination(self._site, topic, self._losses)
        return self._destinations[topic]

    def _wire(self, part: Hashable, name: str, wiring: Wiring) -> None:
        destinations = []
        for topic, fields in wiring.fields.items():
            if topic != Tick.kind:
                destinations.append(self._destination(topic))
                destinations[-1].parts[part] = name, fields
        self._wirings[part] = wiring, destinations

    def _take_document(self, readers: list[InputReader], message: Incoming, document: Any, now_s: float) -> None:
        """Where several tables read one topic, a payload need only have something for one of them."""
        faults = []
        for reader in readers:
            try:
                self._take_input(reader, message, document, now_s)
            except Rejected as rejected:
                faults.append(rejected)
        if len(faults) < len(readers):
            faults = [fault for fault in faults if fault.reason != "no_value"]
        if faults:
            raise faults[0]

    def _take_input(self, reader: InputReader, message: Incoming, document: Any, now_s: float) -> None:
        settings = reader.settings
        ts = None
        destination = self._destinations[settings.feeds]
        found = None if settings.ts is None else find(document, settings.ts)
        # A register's own topic may have no time. Its count then waits for the next power.
        lacks_its_time = settings.ts is not None and found is None and message.topic not in settings.signs
        if settings.ts is not None and not lacks_its_time:
            ts = validated(Tick, {"ts": found}).ts
        self._check_age(destination, now_s, ts, message.retained)
        if lacks_its_time:
            reader.keep(message.topic, document, now_s)
        elif (values := reader.read(message.topic, document, now_s)) is not None:
            self._take(destination, reader, values, now_s, ts)

    def _take_row(self, node: VillasNode, numbers: list[float], now_s: float, ts: float | None, retained: bool) -> None:
        wiring, destinations = self._wirings[node]
        has_clock = self._lock_step and wiring.has(Tick.kind)
        if has_clock:
            ts = validated(Tick, wiring.values(Tick.kind, numbers)).ts
        for destination in destinations:
            if retained or ts is not None:
                self._check_age(destination, now_s, ts, retained)
            self._take(destination, node, wiring.values(destination.topic, numbers), now_s, ts)
        if has_clock and not retained:
            self._on_sample(Tick.kind, Sample(now_s, ts, {}))

    def _check_age(self, destination: _Destination, now_s: float, ts: float | None, retained: bool) -> None:
        if retained and ts is None and destination.stale_after_s < math.inf:
            raise Rejected("old_retained", "it is retained and has no time, so it may be of any age")
        if ts is not None and not self._lock_step and ts > now_s + MAX_CLOCK_LEAD_S:
            raise Rejected("from_the_future", f"its time is {ts - now_s:.0f} s ahead of this machine's clock")

    def _take(self, destination: _Destination, part: Hashable, values: Values, now_s: float, ts: float | None) -> None:
        try:
            total = destination.add(part, values, now_s)
        except Rejected as rejected:
            self._losses.drop(destination.topic, rejected)
            return
        if total is not None:
            self._on_sample(destination.topic, Sample(now_s, ts, total))
