"""Joins a site's devices to the daemon. Samples and set points pass directly, with no trip through the broker."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial

from ..clock import Clock
from ..messages import Dispatch, Message, Packet, Tick
from ..mqtt.frames import Incoming
from ..mqtt.intake import Losses, Reader
from ..mqtt.link import Link
from ..mqtt.merging import Merger, Sample, packet_of
from ..mqtt.topics import SHOWN_ENDING, Rejected, Topics, metered_topics
from ..site.devices import Register
from ..site.model import Site
from .modbus import ModbusDevice
from .setpoints import SetPoints
from .translator import Translator

SHOWN_EVERY_S = 0.05
_HEAD_SHOWN_EVERY_S = 0.005  # Every cycle, for the page's last minute.
_REPEAT_S = 0.6  # A little over the dispatch's own heartbeat.


class Gateway:
    """Give `readers` to a link, and that link to `run`.

    Live, each topic's newest sample waits for `take_newest`, and `on_polled` is called after each Modbus poll. Samples
    that become money are merged, and go to `on_metered` between the cycles. In `lock_step` the readers return every
    sample as a packet, with no time of arrival: the testbed's time counts.
    """

    def __init__(
        self,
        site: Site,
        clock: Clock,
        losses: Losses,
        lock_step: bool = False,
        on_polled: Callable[[], None] = lambda: None,
        on_metered: Callable[[str, list[Sample]], None] = lambda *_: None,
    ) -> None:
        self._newest: dict[str, Sample] = {}
        self._metered = metered_topics(site)
        self._merger = Merger(Counter())  # What the controller is spared is counted, and that is no less.
        self._on_metered = on_metered
        self._clock = clock
        self._losses = losses
        self._lock_step = lock_step
        self._on_polled = on_polled
        self._link: Link | None = None
        self._topics = Topics(site, {})
        self._translator = Translator(site, losses, self._pass_on if lock_step else self._collect, lock_step)
        self.readers: dict[str, Reader] = dict.fromkeys(self._translator.topics, self._read)
        # Without a register's own topic, the power still comes.
        self.optional = {topic for one in site.inputs for topic in one.all_topics if topic not in one.signs}
        self._set_points = SetPoints(site)
        self._devices = [
            ModbusDevice(settings, self._set_point, partial(self._polled, index))
            for index, settings in enumerate(site.modbus)
        ]
        self._packets: list[Packet[Message]] = []
        self._unshown: dict[str, Packet[Message]] = {}
        self._next_shown_at: dict[str, float] = {}
        self._written_at = -math.inf

    @property
    def fault(self) -> str | None:
        return "; ".join(device.fault for device in self._devices if device.fault) or None

    @property
    def has_news(self) -> bool:
        return bool(self._newest)

    async def run(self, link: Link) -> None:
        self._link = link
        async with asyncio.TaskGroup() as tasks:
            for device in self._devices:
                tasks.create_task(device.run())
            while True:
                await asyncio.sleep(SHOWN_EVERY_S)
                self.hand_over_metered()
                for topic, packet in list(self._unshown.items()):
                    self._show(topic, packet)
                # While nothing is dispatched, a node must still learn that its commands have run out.
                is_overdue = time.monotonic() > self._written_at + _REPEAT_S
                if is_overdue and self._set_points.has_any and not self._lock_step:
                    self._write_villas(self._clock.now())

    async def flush(self) -> None:
        """Before stopping, so that the last set points, of full service, reach the devices."""
        await asyncio.sleep(2 * SHOWN_EVERY_S)
        if self._link:
            await self._link.flush()

    def take_newest(self) -> list[tuple[Packet[Message], float]]:
        """Of each topic that has had news since the last call, with the time at which it arrived."""
        newest = []
        for topic, sample in self._newest.items():
            if packet := self._packet(topic, sample._replace(ts=sample.counts_s)):
                self._show(topic, packet)
                newest.append((packet, sample.arrived_s))
        self._newest.clear()
        return newest

    def hand_over_metered(self) -> None:
        for topic, samples in self._merger.drain():
            self._on_metered(topic, samples)

    def dispatch(self, packets: Iterable[Packet[Message]], now_s: float) -> None:
        """One cycle's outputs. Its dispatch leaves as one VILLAS sample, in lock-step only at `acknowledge`."""
        orders = [(address, body) for address, body in packets if type(body) is Dispatch]
        for address, order in orders:
            self._set_points.take(address, order, now_s)
        if orders and not self._lock_step:
            self._write_villas(now_s)
            for device in self._devices:
                device.changed.set()

    def acknowledge(self, now_s: float) -> None:
        """Lock-step has reached this time."""
        self._set_points.ack_s = now_s
        self._write_villas(now_s)

    def _read(self, message: Incoming, now_s: float) -> list[Packet[Message]]:
        # In lock-step the time of reading would depend on timing, so no part of a sum grows stale.
        self._translator.read(message, 0.0 if self._lock_step else now_s)
        packets = self._packets
        self._packets = []
        return packets

    def _collect(self, topic: str, sample: Sample) -> None:
        if topic in self._metered:
            self._merger.add(topic, sample)
        if older := self._newest.get(topic):
            self._losses.merged[topic] += 1
        if older is None or sample.counts_s >= older.counts_s:
            self._newest[topic] = sample

    def _pass_on(self, topic: str, sample: Sample) -> None:
        if packet := self._packet(topic, sample):
            self._packets.append(packet)
            if topic != Tick.kind:
                self._show(topic, packet)

    def _packet(self, topic: str, sample: Sample) -> Packet[Message] | None:
        try:
            return packet_of(topic, sample)
        except Rejected as rejected:
            self._losses.drop(topic, rejected)
            return None

    def _polled(self, device: int, numbers: list[float]) -> None:
        self._translator.polled(device, numbers, self._clock.now())
        self._on_polled()

    def _set_point(self, register: Register) -> float | None:
        """After a restart, what the last run wrote stands until there is a dispatch."""
        return self._set_points.raw(register, self._clock.now()) if self._set_points.has_heard(register) else None

    def _show(self, topic: str, packet: Packet[Message]) -> None:
        """On its ordinary topic: at once if that has been quiet, and otherwise the newest a little later."""
        now = time.monotonic()
        if self._link is None or self._link.fault or now < self._next_shown_at.get(topic, now):
            self._unshown[topic] = packet
            return
        self._unshown.pop(topic, None)
        self._next_shown_at[topic] = now + (_HEAD_SHOWN_EVERY_S if topic == "head" else SHOWN_EVERY_S)
        whole_topic, payload = self._topics.encode(packet)
        self._link.send_raw(whole_topic, payload.removesuffix("}") + SHOWN_ENDING)

    def _write_villas(self, now_s: float) -> None:
        self._written_at = time.monotonic()
        for node in self._translator.nodes:
            if self._link and (topic := node.settings.out_topic):
                values = [self._set_points.raw(wire, now_s) for wire in node.settings.outputs]
                self._link.send_raw(topic, node.write(values, now_s))
