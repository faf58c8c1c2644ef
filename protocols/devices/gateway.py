"""Translates between a site's devices and its ordinary topics, over a broker connection of its own."""

import asyncio
import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

from ..clock import Clock
from ..messages import Ack, Dispatch, Message, Packet, Tick
from ..mqtt.broker import Broker
from ..mqtt.link import Link, Session
from ..mqtt.topics import Rejected, Topics, validated
from ..site.devices import CLOCK, Input, Modbus, Register
from ..site.model import Site
from .modbus import ModbusDevice
from .payloads import find, measured, parse
from .setpoints import SetPoints
from .totals import Totals, by_topic
from .villas import VillasNode

Reader = Callable[[Any, float, bool], list[Packet[Message]]]


class DeviceTopics(Topics):
    """The daemon's dispatch, and the devices' own topics read as measurements. It does no I/O.

    In `lock_step` a measurement gets no time of arrival, so it counts at the testbed's time.
    """

    def __init__(self, site: Site, lock_step: bool = False) -> None:
        super().__init__(site, {Dispatch: [trader.id for trader in site.traders], Ack: [""]})
        self.nodes, self.totals, self._lock_step = [VillasNode(one) for one in site.villas], Totals(site), lock_step
        self.max_lead_s = math.inf
        self._readers: dict[str, list[Reader]] = defaultdict(list)
        for index, source in enumerate(site.inputs):
            for topic, sign in source.signs.items():
                self.totals.expect(source.feeds, (index, topic), topic)
                self._readers[topic].append(partial(self._read_input, source, sign, (index, topic)))
        for node in self.nodes:
            if topic := node.settings.in_topic:
                self._readers[topic].append(partial(self._read_villas, node))
                for wire in node.wires:
                    self.totals.expect(wire.topic, node, topic)

    @property
    def subscriptions(self) -> list[str]:
        return [*super().subscriptions, *self._readers]

    def accepts(self, topic: str) -> bool:
        return topic in self._readers or super().accepts(topic)

    def read(self, topic: str, payload: bytes, now_s: float, retained: bool = False) -> list[Packet[Message]]:
        if topic not in self._readers:
            return super().read(topic, payload, now_s, retained)
        self._check_size(payload)
        document, packets, faults = parse(payload), [], []
        for reader in self._readers[topic]:
            try:
                packets += reader(document, now_s, retained)
            except Rejected as rejected:
                faults.append(rejected)
        if faults and not packets:
            raise faults[0]
        return packets

    def add(
        self,
        topic: str,
        part: Hashable,
        values: dict[str, float],
        now_s: float,
        ts: float | None,
        retained: bool = False,
    ) -> list[Packet[Message]]:
        if retained and ts is None and self._site.staleness.of(topic) < math.inf:
            raise Rejected("old_retained", "it is retained and has no time, so it may be of any age")
        if self._lock_step:
            return self.totals.add(topic, part, values, 0.0, ts)
        return self.totals.add(topic, part, values, now_s, round(now_s, 3) if ts is None else ts)

    def _read_input(
        self, source: Input, sign: int, part: Hashable, document: Any, now_s: float, retained: bool
    ) -> list[Packet[Message]]:
        ts = None if source.ts is None else validated(Tick, {"ts": find(document, source.ts)}).ts
        return self.add(source.feeds, part, measured(document, source, sign), now_s, ts, retained)

    def _read_villas(self, node: VillasNode, document: Any, now_s: float, retained: bool) -> list[Packet[Message]]:
        packets = []
        for ts, numbers in node.read(document):
            values = by_topic(node.wires, numbers)
            tick = values.pop(CLOCK.partition("/")[0], None)
            ticks = [Packet("", validated(Tick, dict(tick)))] if tick and self._lock_step else []
            for topic, fields in values.items():
                packets += self.add(topic, node, fields, now_s, ticks[0].body.ts if ticks else ts, retained)
            packets += ticks
        return packets


class Gateway:
    def __init__(self, site: Site, broker: Broker, clock: Clock, lock_step: bool = False) -> None:
        self._topics, self._clock, self._lock_step = DeviceTopics(site, lock_step), clock, lock_step
        self.link = Link(broker, self._topics, clock, self._receive, Session(qos=0, in_order=lock_step))
        self._set_points, self._has_news = SetPoints(site), asyncio.Event()
        self._devices = [self._modbus(settings, index) for index, settings in enumerate(site.modbus)]

    @property
    def fault(self) -> str | None:
        return "; ".join(filter(None, (self.link.fault, *(device.fault for device in self._devices)))) or None

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for job in (self.link.run, self._write_villas, *(device.run for device in self._devices)):
                tasks.create_task(job())

    async def flush(self) -> None:
        """Before stopping, so that the last set points, of full service, reach the devices."""
        await asyncio.sleep(0.1)
        await self.link.flush()

    def _now_s(self) -> float:
        return self._set_points.ack_s if self._lock_step else self._clock.now()

    def _modbus(self, settings: Modbus, index: int) -> ModbusDevice:
        def polled(numbers: list[float]) -> None:
            for topic, fields in by_topic(settings.inputs, numbers).items():
                try:
                    for packet in self._topics.add(topic, index, fields, self._clock.now(), None):
                        self.link.send(packet)
                except Rejected as rejected:
                    self.link.drop(topic, rejected)

        def set_point(register: Register) -> float | None:
            """After a restart, what the last run wrote stands until there is a dispatch."""
            return self._set_points.raw(register, self._now_s()) if self._set_points.has_heard(register) else None

        device = ModbusDevice(settings, set_point, polled)
        for register in settings.inputs:
            self._topics.totals.expect(register.topic, index, device.name)
        return device

    def _receive(self, packet: Packet[Message]) -> None:
        if isinstance(packet.body, Dispatch):
            self._set_points.take(packet.address, packet.body, (self._lock_step and packet.body.ts) or self._now_s())
            for event in () if self._lock_step else (self._has_news, *(device.changed for device in self._devices)):
                event.set()
        elif isinstance(packet.body, Ack):
            self._set_points.ack_s = packet.body.ts
            self._publish_villas()
        else:
            self.link.send(packet)

    async def _write_villas(self) -> None:
        """A cycle's dispatches arrive together, and leave as one sample."""
        while await self._has_news.wait():
            await asyncio.sleep(0.001)
            self._has_news.clear()
            self._publish_villas()

    def _publish_villas(self) -> None:
        for node in self._topics.nodes:
            if topic := node.settings.out_topic:
                values = [self._set_points.raw(wire, self._now_s()) for wire in node.settings.outputs]
                self.link.send_raw(topic, node.write(values, self._now_s()))
