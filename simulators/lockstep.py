"""Puts the field on a broker as a lock-step testbed. It is also the model for one's own."""

import asyncio
import contextlib
import math

from ..protocols import Packet
from ..protocols.clock import Clock, cycle_at, time_of
from ..protocols.messages import Ack, Message, Tick
from ..protocols.mqtt.broker import Broker
from ..protocols.mqtt.link import Link, Session
from ..protocols.mqtt.topics import Topics
from .field import Field

_REPEAT_S = 1.0


class LockStepField:
    """Jumps from one event to the next, whether the field's or the daemon's, as replay does."""

    def __init__(self, field: Field, broker: Broker, start_s: float, end_s: float) -> None:
        self.now_s = start_s
        self._field = field
        self._end_s = end_s
        self._stopping = False
        topics = Topics.of_lock_step(field.site, field=True)
        self.link = Link(broker, topics, Clock(), self._receive, Session(qos=0, in_order=True))
        self._acked = asyncio.Event()
        self._daemon_due_s = math.inf

    def stop(self) -> None:
        self._stopping = True

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            connection = tasks.create_task(self.link.run())
            while self.now_s < self._end_s and not self._stopping:
                await self._tick(Tick(ts=self.now_s))
                packets = self._field.advance(self.now_s)
                self._send(packets)
                # An input counts from the next cycle, and the last ack could not know of it.
                answer_s = time_of(cycle_at(self.now_s) + 1) if packets else math.inf
                self.now_s = min(self._daemon_due_s, self._field.due_s, answer_s, self._end_s)
            self._send(self._field.finish(self.now_s))
            await self._tick(Tick(ts=self.now_s, final=True))
            connection.cancel()

    async def _tick(self, tick: Tick) -> None:
        """Repeated until it is answered, since the daemon may not be up yet."""
        self._acked.clear()
        while not self._acked.is_set():
            self.link.send(Packet("", tick))
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_REPEAT_S):
                    await self._acked.wait()
            if self._stopping:
                return

    def _receive(self, packet: Packet[Message]) -> None:
        if not isinstance(packet.body, Ack):
            self._field.receive(packet, self.now_s)
        elif packet.body.ts == self.now_s:
            self._daemon_due_s = packet.body.due
            self._acked.set()

    def _send(self, packets: list[Packet[Message]]) -> None:
        for packet in packets:
            self.link.send(packet)
