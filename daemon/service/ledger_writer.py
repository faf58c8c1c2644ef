"""Gets readings and trades into the ledger within a fraction of a second, and only then tells the broker."""

import asyncio
import contextlib
import math
import time
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from ...protocols import Packet, Site
from ...protocols.clock import Clock
from ...protocols.errors import first_line
from ...protocols.messages import Message, time_of_reading
from ...protocols.mqtt.intake import Losses
from ...protocols.mqtt.link import Link
from ...protocols.mqtt.merging import Merger, Sample, packet_of, sample_of
from ...protocols.mqtt.topics import Rejected, Topics, metered_topics, name_of
from ..books.records import Record, records_of
from ..control.tally import Slice, Sums
from .recording import Recorder
from .workers import Worker

MAX_UNRECORDED_S = 0.8
MAX_WAITING = 100_000  # Records, while the ledger is failing.
_EVERY_S = 0.2
_MOST_UNACKNOWLEDGED = 10  # Half of what a broker usually has in flight.
_MOST_UNMERGED = 2000


class _Dated(NamedTuple):
    ts: float
    packet: Packet[Message]


class LatestPayloads:
    """The newest packet of each topic, from which a restart takes up."""

    def __init__(self, site: Site) -> None:
        self.unstored: dict[tuple[str, str], _Dated] = {}
        self._topics = Topics(site, {})
        self._newest_ts: dict[tuple[str, str], float] = {}

    def remember(self, packet: Packet[Message], now_s: float) -> None:
        key = packet.body.kind, packet.address
        ts = time_of_reading(packet.body, now_s)
        if ts >= self._newest_ts.get(key, ts):
            self._newest_ts[key] = ts
            self.unstored[key] = _Dated(ts, packet)

    async def encode(self, packets: dict[tuple[str, str], _Dated]) -> dict[str, str]:
        """By topic, each with its time. A large site has many, so ticks are let in between."""
        payloads = {}
        for number, (ts, (address, body)) in enumerate(packets.values(), start=1):
            dated = body if body.ts == ts else body.model_copy(update={"ts": ts})
            topic, payload = self._topics.encode(Packet(address, dated))
            payloads[topic] = payload
            if number % 100 == 0:
                await asyncio.sleep(0)
        return payloads

    def stored(self, packets: dict[tuple[str, str], _Dated]) -> None:
        self.unstored = {key: one for key, one in self.unstored.items() if one is not packets.get(key)}


class LedgerWriter:
    """Fast readings are merged on their way, and `merged` counts them by topic."""

    def __init__(self, site: Site, worker: Worker, clock: Clock, recorder: Recorder, losses: Losses) -> None:
        self.latest = LatestPayloads(site)
        self.merged: Counter[str] = Counter()
        self._site = site
        self._worker = worker
        self._clock = clock
        self._recorder = recorder
        self._losses = losses
        self._metered = metered_topics(site)
        self._merger = Merger(self.merged)
        self._records: list[Record] = []
        self._link: Link | None = None
        self._has_unstored_input = False
        self._recorded_at = -math.inf
        self._error = ""
        self._urgent = asyncio.Event()
        self._one_at_a_time = asyncio.Lock()

    @property
    def fault(self) -> str | None:
        """Why a trade made now might not be recorded."""
        if self._error:
            return self._error
        if time.monotonic() - self._recorded_at > MAX_UNRECORDED_S:
            return f"nothing has been stored for over {MAX_UNRECORDED_S} s"
        return None

    def add(self, slices: list[Slice]) -> None:
        self._records += slices

    def take(self, packets: list[Packet[Message]], now_s: float, link: Link) -> None:
        """One read of a link that leaves acknowledging to us."""
        self._link = link
        for packet in packets:
            topic = name_of(packet.body.kind, packet.address)
            if topic in self._metered:
                self._merger.add(topic, sample_of(packet.body, now_s))
                self._has_unstored_input = True
            elif self._keep(topic, packet, now_s):
                self._has_unstored_input = True
        if self._merger.waiting > _MOST_UNMERGED:
            self._merge()
        if not (self._has_unstored_input or self._one_at_a_time.locked()):
            link.receipt()()  # None of it is money, so it need not hold up what is.
        elif link.unacknowledged >= _MOST_UNACKNOWLEDGED:
            self._urgent.set()

    def take_samples(self, topic: str, samples: list[Sample]) -> None:
        """A device's."""
        for sample in samples:
            self._merger.add(topic, sample)
        if self._merger.waiting > _MOST_UNMERGED:
            self._merge()

    async def run(self, open_sums: Callable[[], Sums]) -> None:
        while True:
            self._urgent.clear()
            try:
                await asyncio.shield(self.flush(open_sums()))
            except Exception as error:  # The records are kept for the next try.
                self._error = first_line(error)
                await asyncio.sleep(_EVERY_S)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_EVERY_S):
                    await self._urgent.wait()

    async def flush(self, open_sums: Sums | None = None, is_last: bool = False) -> None:
        async with self._one_at_a_time:
            began = time.monotonic()
            acknowledge = self._link.receipt() if self._link else None
            # Where the broker is not waiting for us, a fast topic's second is stored once it is over, as two readings.
            may_wait = not is_last and not (self._link and self._link.unacknowledged)
            self._merge(open_second=self._clock.now() // 1 if may_wait else None)
            records = self._records.copy()
            latest = self.latest.unstored.copy()
            self._has_unstored_input = False
            try:
                await self._worker.call("record", records, await self.latest.encode(latest), open_sums)
            except BaseException:
                self._has_unstored_input = True
                raise
            del self._records[: len(records)]
            self.latest.stored(latest)
            self._recorded_at = began
            self._error = ""
            if acknowledge:
                acknowledge()

    def _merge(self, open_second: float | None = None) -> None:
        for topic, samples in self._merger.drain(open_second):
            for sample in samples:
                try:
                    self._keep(topic, packet_of(topic, sample), sample.arrived_s)
                except Rejected as rejected:
                    self._losses.drop(topic, rejected)

    def _keep(self, topic: str, packet: Packet[Message], arrived_s: float) -> bool:
        """Whether any of it becomes money."""
        if not (records := records_of(self._site, packet, arrived_s)):
            return False
        if len(self._records) >= MAX_WAITING:  # Only QoS 0 gets this far: the broker holds the rest back.
            self._losses.drop(topic, Rejected("ledger_backlog", f"{MAX_WAITING:,} records are waiting for the ledger"))
        else:
            self._recorder.stored(packet, arrived_s)
            self._records += records
        return True
