"""Puts the field on a broker and a clock."""

import asyncio
import math

from ..protocols import Packet
from ..protocols.clock import Clock
from ..protocols.messages import Message
from ..protocols.mqtt.broker import Broker
from ..protocols.mqtt.link import Link
from ..protocols.mqtt.topics import Topics
from .field import Field


class LiveField:
    def __init__(self, field: Field, broker: Broker, clock: Clock, until_s: float = math.inf) -> None:
        self._field = field
        self._clock = clock
        self._until_s = until_s
        self.link = Link(broker, Topics.of_field(field.site), clock, self._receive)

    def stop(self) -> None:
        self._until_s = min(self._until_s, self._clock.now())

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            connection = tasks.create_task(self.link.run())
            while (now_s := self._clock.now()) < self._until_s:
                self._send(self._field.advance(now_s))
                wait_s = self._clock.wait_s(min(self._field.due_s, self._until_s))
                # Briefly, since a dispatch or `stop` can move the time.
                await asyncio.sleep(min(max(wait_s, 0.001), 0.05))
            self._send(self._field.finish(self._until_s))
            await self.link.flush()
            connection.cancel()

    def _receive(self, packet: Packet[Message]) -> None:
        if (now_s := self._clock.now()) < self._until_s:
            self._field.receive(packet, now_s)
            self._send(self._field.advance(now_s))

    def _send(self, packets: list[Packet[Message]]) -> None:
        for packet in packets:
            self.link.send(packet)
