"""A lasting link to the broker. It connects again after a break, sending never waits, and of the commands that wait
only the newest is kept."""

import asyncio
import secrets
import sys
import time
from collections import Counter, deque
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import aiomqtt
import structlog

from ..clock import Clock
from ..errors import InputError
from ..logs import Throttle
from ..messages import Message, Packet, Status
from .broker import Broker
from .connection import Connection, Events, Login
from .frames import Incoming, Outgoing, acknowledgement, publish_packet
from .intake import Intake, Losses, Reader
from .refusals import Refusals, refuse_to_retry
from .topics import Rejected, Topics

log = structlog.get_logger()
Result = TypeVar("Result")

_BACKLOG = 10_000  # Readings and statements kept while the broker is away.
_NEWEST_ONLY = {"dispatch", "grid", "metrics", "view", "claim"}
_RETAINED = {"status", "grid"}
_IN_FLIGHT = 100
_LONGEST_RETRY_S = 5.0


@dataclass(frozen=True)
class Session:
    """`holds_acks` leaves acknowledging to the owner. With a `name`, the broker keeps messages while it is away.

    `in_order` is for lock-step: every message is sent, in turn. `guards` is for the live daemon: see `Intake`. The
    broker has `patience_s` to answer a ping.
    """

    qos: int = 1
    name: str | None = None
    holds_acks: bool = False
    will: Status | None = None
    logs: bool = True
    in_order: bool = False
    guards: bool = False
    patience_s: float = 5.0


def run_loop(main: Coroutine[Any, Any, Result]) -> Result:
    """Run on uvloop, whose timers are the more punctual. On Windows, aiomqtt needs the selector loop."""
    if sys.platform == "win32":
        factory = asyncio.SelectorEventLoop
    else:
        from uvloop import new_event_loop as factory
    with asyncio.Runner(loop_factory=factory) as runner:
        try:
            return runner.run(main)
        except ExceptionGroup as group:
            cause = group.subgroup(InputError)
            while isinstance(cause, ExceptionGroup):
                cause = cause.exceptions[0]
            if cause:
                raise cause from cause.__cause__
            raise


class Link:
    """`fault` says why there is no connection, and is None while there is one. `tried` is set by the first try.

    `on_packet` gets each packet. `on_read` gets all that one read of the socket brought, and the time of it. `readers`
    are for topics that are not the site's own. `received` counts messages, good or bad.
    """

    def __init__(
        self,
        broker: Broker,
        topics: Topics,
        clock: Clock,
        on_packet: Callable[[Packet[Message]], None] | None = None,
        session: Session = Session(),
        *,
        on_read: Callable[[list[Packet[Message]], float], None] | None = None,
        readers: Mapping[str, Reader] | None = None,
        losses: Losses | None = None,
    ) -> None:
        self.fault: str | None = "not connected yet"
        self.tried = asyncio.Event()
        self.received = 0
        self.losses = losses or Losses(session.logs)
        self._broker = broker
        self._topics = topics
        self._clock = clock
        self._session = session
        self._on_packet = on_packet
        self._on_read = on_read
        self._filters = [*topics.subscriptions, *(readers or ())]
        self._intake = Intake(topics, self.losses, readers or {}, session.guards)
        self._refusals = Refusals(broker)
        # Every broker must take an id of up to 23 letters and digits. Some take no other, and no empty one.
        self._client_id = session.name or f"gridtick{secrets.token_hex(7)}"
        self._connection: Connection | None = None
        self._was_let_in = False
        self._throttle = Throttle()

        self._newest: dict[str, Outgoing] = {}
        self._backlog: deque[Outgoing] = deque()
        self._in_flight: dict[int, Outgoing] = {}
        self._last_packet_id = 0
        self._push_is_due = False
        self._unacknowledged: dict[int, None] = {}

    @property
    def dropped(self) -> Counter[str]:
        return self.losses.dropped

    @property
    def refusal(self) -> str | None:
        """What the broker does not allow, although it keeps the connection."""
        return self._refusals.fault

    @property
    def is_behind(self) -> bool:
        return self._connection is not None and self._connection.is_behind

    @property
    def unacknowledged(self) -> int:
        return len(self._unacknowledged)

    def send(self, packet: Packet[Message]) -> None:
        topic, payload = self._topics.encode(packet)
        kind = packet.body.kind
        self.send_raw(topic, payload, newest_only=kind in _NEWEST_ONLY, retain=kind in _RETAINED)

    def send_raw(self, topic: str, payload: str, newest_only: bool = True, retain: bool = False) -> None:
        """It leaves in the next turn of the event loop, or at `push`."""
        message = Outgoing(topic, payload, retain)
        if newest_only and not self._session.in_order:
            self._newest[topic] = message
        else:
            self._backlog.append(message)
            if len(self._backlog) > _BACKLOG:
                self._unsent(self._backlog.popleft(), f"over {_BACKLOG:,} messages are waiting for the broker")
        if not self._push_is_due and self.fault is None:
            self._push_is_due = True
            asyncio.get_running_loop().call_soon(self.push)

    def push(self) -> None:
        """Write what waits, unless the socket is full. Newer set points then replace those that wait."""
        self._push_is_due = False
        connection = self._connection
        if self.fault or not connection or not connection.has_room:
            return
        # QoS 0: a set point is replaced within a second, and no broker should keep one for an absent pool.
        batch = [(message, 0) for message in self._newest.values()]
        self._newest.clear()
        while self._backlog and len(self._in_flight) < _IN_FLIGHT:
            self._last_packet_id = self._last_packet_id % 65_535 + 1
            self._in_flight[self._last_packet_id] = self._backlog.popleft()
            batch.append((self._in_flight[self._last_packet_id], self._last_packet_id))
        if batch:
            self._write(connection, batch)

    def poll(self) -> None:
        """Take what has arrived, without waiting for the event loop to see it."""
        if self._connection and self.fault is None:
            self._connection.read()

    async def make_room(self) -> None:
        """For a sender that must lose nothing."""
        while len(self._backlog) > _BACKLOG // 10:
            await asyncio.sleep(0.001)

    async def flush(self, timeout_s: float = 2.0) -> bool:
        """Whether all that was sent has left within `timeout_s`."""
        deadline = time.monotonic() + timeout_s
        while self._is_busy() and not self.fault and time.monotonic() < deadline:
            await asyncio.sleep(0.005)
        return not self._is_busy()

    def receipt(self) -> Callable[[], None]:
        """Call the result to acknowledge every message that had arrived by now."""
        connection = self._connection
        packet_ids = list(self._unacknowledged)

        def acknowledge() -> None:
            if connection and connection is self._connection and packet_ids:
                for packet_id in packet_ids:
                    del self._unacknowledged[packet_id]
                connection.write(b"".join(map(acknowledgement, packet_ids)))

        return acknowledge

    async def run(self) -> None:
        """Stay connected until cancelled. Raises InputError if the broker has never let us in, and says no."""
        delay_s = 0.05
        while True:
            connection = self._connection = self._new_connection()
            try:
                await connection.run(self._filters, self._session.qos, self._opened)
            except (aiomqtt.MqttError, ConnectionError) as error:
                if not self._was_let_in:
                    refuse_to_retry(self._broker, error)
                delay_s = min(2 * delay_s, _LONGEST_RETRY_S) if self.fault else 0.1
                self._closed(error, connection.accepted)
            finally:
                self._connection = None
            await asyncio.sleep(delay_s)

    def _new_connection(self) -> Connection:
        """A new one each time: a reused client can deliver a command from before the break."""
        session = self._session
        will = None
        if session.will:
            topic, payload = self._topics.encode(Packet("", session.will))
            will = Outgoing(topic, payload, self._refusals.retains)
        keepalive_s = 60 if session.in_order else 5  # A step of a testbed can take long.
        login = Login(self._client_id, session.name is not None, will, keepalive_s, session.patience_s)
        self._unacknowledged = {}
        self._refusals.connecting()
        events = Events(self._receive, self._acknowledged, self._refusals.answered, self.push)
        return Connection(self._broker, login, events)

    def _opened(self, refused: list[str]) -> None:
        self._refusals.subscribed([topic for topic in refused if topic not in self._topics.optional])
        self._newest.clear()
        self.fault = None
        self._was_let_in = True
        self.tried.set()
        if self._session.logs:
            log.info("connected", broker=str(self._broker))
            if refused:
                log.warning("the broker refused subscriptions. Allow them in its ACL", topics=refused[:20])
            if not self._refusals.retains:
                log.warning(
                    "the broker refuses retained messages, so status and grid are sent without. A new subscriber waits "
                    "for the next. To have them kept, set retain_available true in Mosquitto"
                )
        self.push()

    def _closed(self, error: Exception, accepted: bool) -> None:
        cause = self._refusals.explain(error, self._client_id, accepted, has_will=self._session.will is not None)
        self.fault = f"no connection to {self._broker}: {cause}"
        self.tried.set()
        # What is retained says how things are now, and is sent anew.
        self._backlog.extendleft(message for message in reversed(self._in_flight.values()) if not message.retain)
        self._in_flight.clear()
        if self._session.logs and self._throttle.allows(cause[:60]):
            log.warning("broker unavailable, retrying", reason=self.fault)

    def _write(self, connection: Connection, batch: list[tuple[Outgoing, int]]) -> None:
        refusals = self._refusals
        data = bytearray()
        for message, packet_id in batch:
            if message.retain and not refusals.retains:
                message = message._replace(retain=False)
            packet = publish_packet(message, packet_id)
            if refusals.is_too_large(len(packet)):
                self._in_flight.pop(packet_id, None)
                self._unsent(message, "it is too large for the broker")
            elif refusals.is_trial(message, len(packet), connection.pings + 1):
                connection.write(bytes(data + packet))
                connection.ping()
                data.clear()
            else:
                data += packet
        if data:
            connection.write(bytes(data))

    def _unsent(self, message: Outgoing, cause: str) -> None:
        self.losses.drop(message.topic.removeprefix(self._topics.prefix), Rejected("unsent", cause))

    def _is_busy(self) -> bool:
        is_writing = self._connection is not None and not self._connection.has_room
        return bool(self._newest or self._backlog or self._in_flight or is_writing)

    def _acknowledged(self, packet_id: int) -> None:
        self._in_flight.pop(packet_id, None)

    def _receive(self, messages: list[Incoming]) -> None:
        self.received += len(messages)
        if packet_ids := [message.packet_id for message in messages if message.packet_id]:
            if self._session.holds_acks:
                # Any that are held already were sent again by a broker that tired of waiting.
                messages = [message for message in messages if message.packet_id not in self._unacknowledged]
                self._unacknowledged |= dict.fromkeys(packet_ids)
            elif self._connection:
                self._connection.write(b"".join(map(acknowledgement, packet_ids)))
        now_s = self._clock.now()
        packets = self._intake.read(messages, now_s)
        if self._on_read:
            self._on_read(packets, now_s)
        if self._on_packet:
            for packet in packets:
                self._on_packet(packet)
