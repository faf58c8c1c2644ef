"""The MQTT connection. Sending never waits, only the newest command is kept, and bad messages stop here."""

import asyncio
import contextlib
import socket
import sys
from collections import Counter, deque
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any, TypeVar
from urllib.parse import urlsplit

import aiomqtt
import structlog

from .clock import Clock
from .errors import InputError
from .logs import Throttle
from .messages import Dispatch, GridState, Message, Packet, Status
from .topics import Rejected, Topics

log = structlog.get_logger()
Result = TypeVar("Result")

_BACKLOG = 10_000  # Readings and statements kept while the broker is away.
_IN_FLIGHT = 20


@dataclass(frozen=True)
class Broker:
    host: str
    port: int

    @classmethod
    def parse(cls, url: str) -> "Broker":
        with contextlib.suppress(ValueError):
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")
            if parts.scheme == "mqtt" and parts.hostname and "@" not in parts.netloc and parts.path in ("", "/"):
                return cls(parts.hostname, parts.port or 1883)
        raise InputError("--broker: write it as mqtt://HOST:PORT, such as mqtt://127.0.0.1:1883")

    def __str__(self) -> str:
        return f"mqtt://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"


def run_loop(main: Coroutine[Any, Any, Result]) -> Result:
    """Run on uvloop, whose timers are the more punctual. On Windows, aiomqtt needs the selector loop."""
    if sys.platform == "win32":
        factory = asyncio.SelectorEventLoop
    else:
        from uvloop import new_event_loop as factory
    with asyncio.Runner(loop_factory=factory) as runner:
        return runner.run(main)


class Link:
    """`fault` says why there is no connection, and is None while there is one. `tried` is set by the first try."""

    def __init__(
        self,
        broker: Broker,
        topics: Topics,
        clock: Clock,
        on_packet: Callable[[Packet[Message]], None],
        will: Status | None = None,
    ) -> None:
        self.fault: str | None = "not connected yet"
        self.tried = asyncio.Event()
        self.dropped: Counter[str] = Counter()
        self._broker, self._topics, self._clock, self._on_packet = broker, topics, clock, on_packet
        self._will = will and aiomqtt.Will(*topics.encode(Packet("", will)), qos=1, retain=True)
        self._newest: dict[tuple[str, str], Packet[Message]] = {}
        self._backlog: deque[Packet[Message]] = deque(maxlen=_BACKLOG)
        self._has_newest, self._has_backlog = asyncio.Event(), asyncio.Event()
        self._throttle = Throttle()

    def send(self, packet: Packet[Message]) -> None:
        if isinstance(packet.body, Dispatch | GridState):
            self._newest[packet.body.kind, packet.address] = packet
            self._has_newest.set()
        else:
            self._backlog.append(packet)
            self._has_backlog.set()

    async def flush(self, timeout_s: float = 2.0) -> None:
        """Wait until all that was sent has left, or for `timeout_s`."""
        for _ in range(round(timeout_s / 0.01)):
            if self.fault or not (self._has_newest.is_set() or self._has_backlog.is_set()):
                return
            await asyncio.sleep(0.01)

    async def run(self) -> None:
        """Stay connected until cancelled."""
        delay_s = 0.1
        while True:
            try:
                await self._session()
            except* aiomqtt.MqttError as errors:
                delay_s = min(2 * delay_s, 5.0) if self.fault else 0.1
                self.fault = f"no connection to {self._broker}: {errors.exceptions[0]}"
                self.tried.set()
                if self._throttle.allows("connection"):
                    log.warning("broker unavailable, retrying", reason=self.fault)
            await asyncio.sleep(delay_s)

    async def _session(self) -> None:
        # A new client each time: a reused one can deliver a command from before the break.
        client = aiomqtt.Client(
            self._broker.host,
            self._broker.port,
            will=self._will,
            keepalive=5,
            timeout=5,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        async with client, asyncio.TaskGroup() as tasks:
            await client.subscribe([(topic, 1) for topic in self._topics.subscriptions])
            self._newest.clear()
            self.fault = None
            self.tried.set()
            log.info("connected", broker=str(self._broker))
            tasks.create_task(self._send_newest(client))
            tasks.create_task(self._send_backlog(client))
            async for message in client.messages:
                self._receive(message.topic.value, message.payload)

    def _receive(self, topic: str, payload: bytes) -> None:
        try:
            self._on_packet(self._topics.decode(topic, payload, self._clock.now()))
        except Rejected as rejected:
            reason = rejected.reason
            self.dropped[reason] += 1
            if self._throttle.allows(reason):
                log.warning(
                    "message dropped",
                    reason=reason,
                    topic=topic[:200],
                    detail=str(rejected),
                    count=self.dropped[reason],
                )

    async def _send_newest(self, client: aiomqtt.Client) -> None:
        # QoS 0: a set point is replaced within a second, and no broker should keep one for an absent pool.
        while await self._has_newest.wait():
            while self._newest:
                packets, self._newest = self._newest.values(), {}
                await asyncio.gather(*(client.publish(*self._topics.encode(packet)) for packet in packets))
            self._has_newest.clear()

    async def _send_backlog(self, client: aiomqtt.Client) -> None:
        while await self._has_backlog.wait():
            while self._backlog:
                batch = [self._backlog.popleft() for _ in range(min(_IN_FLIGHT, len(self._backlog)))]
                try:
                    await asyncio.gather(
                        *(
                            client.publish(*self._topics.encode(p), qos=1, retain=isinstance(p.body, Status))
                            for p in batch
                        )
                    )
                except BaseException:
                    self._backlog.extendleft(reversed(batch))
                    raise
            self._has_backlog.clear()
