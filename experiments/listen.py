"""Listens to a site's inputs as the daemon would, and says what is heard, missing or suspect.

It publishes nothing and writes no set point, so it is safe beside a running daemon.
"""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ..protocols import InputError, Packet, Site
from ..protocols.clock import Clock
from ..protocols.devices.modbus import ModbusDevice
from ..protocols.devices.translator import Translator
from ..protocols.messages import Message
from ..protocols.mqtt.broker import Broker
from ..protocols.mqtt.frames import Incoming
from ..protocols.mqtt.intake import Losses
from ..protocols.mqtt.link import Link, Session, run_loop
from ..protocols.mqtt.merging import Sample
from ..protocols.mqtt.topics import Rejected, Topics, metered_topics, name_of
from .listen_doubts import Series, doubts, silent_device

_CONNECT_S = 5.0
_MOST_UNKNOWN = 50
_PAYLOAD_SHOWN = 80


@dataclass(frozen=True)
class Heard:
    """One topic. `last` is its last values, or for a device's own topic the start of its payload."""

    topic: str
    count: int
    per_s: float | None
    last: dict[str, Any] | str | None
    notes: list[str]


@dataclass
class _Topic:
    series: Series = field(default_factory=Series)
    payload: str | None = None
    dropped: Counter[str] = field(default_factory=Counter)
    last_detail: dict[str, str] = field(default_factory=dict)


def listen(
    site: Site,
    broker: Broker,
    seconds: float,
    on_news: Callable[[str], None] = lambda _: None,
    stopped: Callable[[], bool] = lambda: False,
) -> list[Heard]:
    """Every input that was heard or should have been. `on_news` gets a line for each first message and each new fault.

    Raises InputError if the broker cannot be reached.
    """

    async def run() -> list[Heard]:
        return await _Listener(site, broker, on_news).run(seconds, stopped)

    return run_loop(run())


class _Listener:
    def __init__(self, site: Site, broker: Broker, on_news: Callable[[str], None]) -> None:
        self._site = site
        self._on_news = on_news
        losses = Losses(logs=False, on_drop=self._dropped)
        self._translator = Translator(site, losses, self._sample)
        self._devices = [
            ModbusDevice(settings, lambda _: None, partial(self._polled, index))
            for index, settings in enumerate(site.modbus)
        ]
        readers = dict.fromkeys(self._translator.topics, self._device_message)
        session = Session(qos=0, logs=False)
        self._link = Link(
            broker, Topics.of_daemon(site), Clock(), self._packet, session, readers=readers, losses=losses
        )
        expected = [*self._translator.topics, *(device.name for device in self._devices), *self._expected_inputs()]
        self._topics = {name: _Topic() for name in expected}
        self._most_topics = len(site.most_kw) + 3 * len(site.units) + len(expected) + _MOST_UNKNOWN

    def _expected_inputs(self) -> list[str]:
        """A meter that is not billed may be left to its estimate."""
        site = self._site
        names = {*metered_topics(site), *self._translator.fed}
        names |= {name for name in site.most_kw if name.startswith(("wind/", "solar/"))}
        if site.operator.trades:
            names.add("head")
        return [name for name in [*site.most_kw, "target"] if name in names]

    async def run(self, seconds: float, stopped: Callable[[], bool]) -> list[Heard]:
        async with asyncio.TaskGroup() as tasks:
            endless = [tasks.create_task(job.run()) for job in (self._link, *self._devices)]
            give_up_at = time.monotonic() + _CONNECT_S
            while self._link.fault and not stopped():
                if self._link.tried.is_set() and time.monotonic() > give_up_at:
                    raise InputError(f"--broker: {self._link.fault}")
                await asyncio.sleep(0.02)
            self._on_news(f"Listening for {seconds:g} s")
            end_at = time.monotonic() + seconds
            said = set()
            while time.monotonic() < end_at and not stopped():
                faults = {self._link.fault, self._link.refusal, *(device.fault for device in self._devices)}
                for fault in filter(None, faults - said):
                    self._on_news(fault)
                said |= faults
                await asyncio.sleep(0.05)
            heard = [self._summary(name, topic) for name, topic in self._topics.items()]
            for task in endless:
                task.cancel()
        return heard

    def _topic(self, name: str) -> _Topic:
        if name not in self._topics and len(self._topics) >= self._most_topics:
            name = "other topics"
        return self._topics.get(name) or self._topics.setdefault(name, _Topic())

    def _device_message(self, message: Incoming, now_s: float) -> list[Packet[Message]]:
        self._raw(message.topic, message.payload[:_PAYLOAD_SHOWN].decode(errors="replace"), now_s)
        self._translator.read(message, now_s)
        return []

    def _polled(self, index: int, numbers: list[float]) -> None:
        shown = ", ".join("none" if math.isnan(number) else f"{number:g}" for number in numbers)
        self._raw(self._devices[index].name, shown[:_PAYLOAD_SHOWN], time.time())
        self._translator.polled(index, numbers, time.time())

    def _raw(self, name: str, payload: str, now_s: float) -> None:
        topic = self._topic(name)
        topic.payload = payload
        topic.series.add(Sample(now_s, None, {}))

    def _packet(self, packet: Packet[Message]) -> None:
        values = packet.body.model_dump(exclude_unset=True, exclude_none=True, exclude={"ts"})
        self._sample(name_of(packet.body.kind, packet.address), Sample(time.time(), packet.body.ts, values))

    def _sample(self, name: str, sample: Sample) -> None:
        series = self._topic(name).series
        if not series.count:
            self._on_news(f"{name}: {in_words(sample.values)}")
        series.add(sample)

    def _dropped(self, name: str, rejected: Rejected) -> None:
        topic = self._topic(name)
        if rejected.reason not in topic.dropped:
            self._on_news(f"{name}: {rejected.reason}: {rejected}")
        topic.dropped[rejected.reason] += 1
        topic.last_detail[rejected.reason] = str(rejected)

    def _summary(self, name: str, topic: _Topic) -> Heard:
        series = topic.series
        notes = [f"{count:,} {reason}: {topic.last_detail[reason]}" for reason, count in topic.dropped.items()]
        notes += [device.fault for device in self._devices if device.name == name and device.fault]
        if not series.count and not notes:
            notes.append(silent_device(self._site, name) if name in self._translator.topics else "not heard")
        elif series.count and topic.payload is None:
            missing = self._translator.fed.get(name, set()) - series.last.keys()
            notes += [f"{absent} is mapped, but has not come" for absent in sorted(missing)]
            notes += doubts(self._site, name, series)
        last = topic.payload if topic.payload is not None else series.last or None
        return Heard(name, series.count, series.per_s, last, notes)


def in_words(values: dict[str, Any]) -> str:
    def figure(value: Any) -> str:
        return f"{round(value, 4):,.10g}" if isinstance(value, float) else str(value)

    return ", ".join(f"{name} {figure(value)}" for name, value in values.items())
