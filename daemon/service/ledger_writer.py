"""Gets readings and trades into the ledger within a fraction of a second, and only then tells the broker.

Inputs come over a session of their own, which the broker keeps while the daemon is away. A broker sends only some 20
unacknowledged messages at a time, so on the market's connection the wind would have to wait for the disk.
"""

import asyncio
import contextlib
import math
import time
from collections import Counter
from collections.abc import Callable

from ...protocols import Packet, Site
from ...protocols.clock import Clock
from ...protocols.errors import first_line
from ...protocols.messages import QUOTATIONS, Message, time_of_reading
from ...protocols.mqtt.broker import Broker
from ...protocols.mqtt.link import Link, Session
from ...protocols.mqtt.topics import Topics
from ..books.records import Record, records_of
from ..control.tally import Slice
from .recording import Journal
from .workers import Worker

MAX_UNRECORDED_S = 0.8
MAX_WAITING = 100_000  # Records, while the ledger is failing.
_EVERY_S = 0.2


class Recorder:
    """`on_packet` gets the inputs whose time is known. `lasting` is false for a finite run, which leaves no session."""

    def __init__(
        self,
        site: Site,
        broker: Broker,
        worker: Worker,
        clock: Clock,
        on_packet: Callable[[Packet[Message]], None],
        journal: Journal,
        lasting: bool,
    ) -> None:
        self._site, self._worker, self._clock, self._on_packet = site, worker, clock, on_packet
        self._topics, self._journal = Topics.of_ledger(site), journal
        session = Session(name=f"gridtick-{site.name}" if lasting else None, holds_acks=True, logs=False)
        self.link = Link(broker, self._topics, clock, self._receive, session)
        self.dropped: Counter[str] = Counter()
        self._records: list[Record] = []
        self._latest: dict[tuple[str, str], Packet[Message]] = {}
        self._newest_ts: dict[tuple[str, str], float] = {}
        self._recorded_at, self._error = -math.inf, ""
        self._urgent, self._one_at_a_time = asyncio.Event(), asyncio.Lock()

    @property
    def fault(self) -> str | None:
        """Why a trade made now might not be recorded."""
        behind = time.monotonic() - self._recorded_at > MAX_UNRECORDED_S
        return self._error or (f"nothing has been stored for over {MAX_UNRECORDED_S} s" if behind else None)

    def add(self, slices: list[Slice]) -> None:
        self._records += slices

    def remember(self, packet: Packet[Message], now_s: float) -> None:
        """Keep the newest packet of each topic, for a restart."""
        key, ts = (packet.body.kind, packet.address), time_of_reading(packet.body, now_s)
        if ts >= self._newest_ts.get(key, ts):
            self._newest_ts[key], self._latest[key] = ts, packet

    async def run(self, checkpoint: Callable[[], list[Slice]]) -> None:
        while True:
            self._urgent.clear()
            try:
                await asyncio.shield(self.flush(checkpoint()))
            except Exception as error:  # The records are kept for the next try.
                self._error = first_line(error)
                await asyncio.sleep(_EVERY_S)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._urgent.wait(), _EVERY_S)

    async def flush(self, open_slices: list[Slice]) -> None:
        async with self._one_at_a_time:
            began, acknowledge = time.monotonic(), self.link.receipt()
            records, latest = self._records.copy(), self._latest.copy()
            await self._worker.call("record", [*open_slices, *records], await self._payloads(latest))
            del self._records[: len(records)]
            self._latest = {key: packet for key, packet in self._latest.items() if packet is not latest.get(key)}
            self._recorded_at, self._error = began, ""
            acknowledge()

    async def _payloads(self, latest: dict[tuple[str, str], Packet[Message]]) -> dict[str, str]:
        """Each with its time. A large site has many, so ticks are let in between."""
        payloads, dated = {}, [(packet, self._newest_ts[key]) for key, packet in latest.items()]
        for number, ((address, body), ts) in enumerate(dated, start=1):
            topic, payload = self._topics.encode(
                Packet(address, body if body.ts == ts else body.model_copy(update={"ts": ts}))
            )
            payloads[topic] = payload
            if not number % 100:
                await asyncio.sleep(0)
        return payloads

    def _receive(self, packet: Packet[Message]) -> None:
        if len(self._records) >= MAX_WAITING:  # Only QoS 0 gets this far: the broker holds the rest back.
            self.dropped["ledger_backlog"] += 1
            return
        self._journal.stored(packet, now_s := self._clock.now())
        self._records += records_of(self._site, packet, now_s)
        if type(packet.body) in QUOTATIONS:
            self._on_packet(packet)
        elif packet.body.ts is not None:
            self.remember(packet, now_s)
            self._on_packet(packet)
        if self.link.unacknowledged >= 10:
            self._urgent.set()
