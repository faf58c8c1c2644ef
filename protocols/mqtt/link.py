"""The MQTT connection. Sending never waits, only the newest command is kept, and bad messages stop here."""

import asyncio
import socket
import sys
import time
from collections import Counter, deque
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any, TypeVar

import aiomqtt
import structlog
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.client import MQTTMessage

from ..clock import Clock
from ..errors import InputError
from ..logs import Throttle
from ..messages import Message, Packet, Status
from .broker import Broker
from .topics import Rejected, Topics

log = structlog.get_logger()
Result = TypeVar("Result")

MAX_RATE_PER_S, MAX_BURST = 200, 2000  # For each topic. The burst takes what a broker queues for an absent client.
_BACKLOG = 10_000  # Readings and statements kept while the broker is away.
_NEWEST_ONLY, _RETAINED = {"dispatch", "grid", "metrics", "view"}, {"status", "grid"}
_IN_FLIGHT = 20
_TIMEOUT_S = 3.0
_ACK_S = 1.2  # With a status every second, dispatch to a frozen broker ends within half a command's validity.


@dataclass(frozen=True)
class Session:
    """`holds_acks` leaves acknowledging to the owner. With a `name`, the broker keeps messages while it is away.

    `in_order` is for lock-step: every message is sent, in turn, and none is too fast.
    """

    qos: int = 1
    name: str | None = None
    holds_acks: bool = False
    will: Status | None = None
    logs: bool = True
    in_order: bool = False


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
            raise cause or group from None


class Link:
    """`fault` says why there is no connection, and is None while there is one. `tried` is set by the first try."""

    def __init__(
        self,
        broker: Broker,
        topics: Topics,
        clock: Clock,
        on_packet: Callable[[Packet[Message]], None],
        session: Session = Session(),
    ) -> None:
        self.fault: str | None = "not connected yet"
        self.tried = asyncio.Event()
        self.dropped: Counter[str] = Counter()
        self._broker, self._topics, self._clock, self._on_packet = broker, topics, clock, on_packet
        self._session, self._was_let_in = session, False
        self._newest: dict[str, tuple[str, bool]] = {}
        self._backlog: deque[tuple[str, str, bool]] = deque(maxlen=_BACKLOG)
        self._has_newest, self._has_backlog = asyncio.Event(), asyncio.Event()
        self._paho: Any = None  # The client under aiomqtt, for manual acknowledgement and for speed.
        self._unacknowledged: dict[int, None] = {}
        self._allowance: dict[str, float] = {}
        self._throttle = Throttle()

    @property
    def unacknowledged(self) -> int:
        return len(self._unacknowledged)

    def send(self, packet: Packet[Message]) -> None:
        self.send_raw(*self._topics.encode(packet), packet.body.kind in _NEWEST_ONLY, packet.body.kind in _RETAINED)

    def send_raw(self, topic: str, payload: str, newest_only: bool = True, retain: bool = False) -> None:
        if newest_only and not self._session.in_order:
            self._newest[topic] = payload, retain
            self._has_newest.set()
        else:
            self._backlog.append((topic, payload, retain))
            self._has_backlog.set()

    async def make_room(self) -> None:
        """For a sender that must lose nothing."""
        await asyncio.sleep(0)
        while len(self._backlog) > _BACKLOG // 10:
            await asyncio.sleep(0.01)

    def drop(self, topic: str, rejected: Rejected) -> None:
        reason = rejected.reason
        self.dropped[reason] += 1
        if self._session.logs and self._throttle.allows(reason):
            count = self.dropped[reason]
            log.warning("message dropped", reason=reason, topic=topic[:200], detail=str(rejected), count=count)

    async def flush(self, timeout_s: float = 2.0) -> bool:
        """Whether all that was sent has left within `timeout_s`."""
        deadline = time.monotonic() + timeout_s
        while (busy := self._has_newest.is_set() or self._has_backlog.is_set()) and not self.fault:
            if time.monotonic() > deadline:
                break
            await asyncio.sleep(0.01)
        return not busy

    def receipt(self) -> Callable[[], None]:
        """Call the result to acknowledge every message that had arrived by now."""
        paho, ids = self._paho, list(self._unacknowledged)

        def acknowledge() -> None:
            for message_id in ids if paho is self._paho else ():
                del self._unacknowledged[message_id]
                paho.ack(message_id, 1)

        return acknowledge

    async def run(self) -> None:
        """Stay connected until cancelled. Raises InputError if the broker has never let us in, and says no."""
        delay_s = 0.1
        while True:
            try:
                await self._connect()
            except* aiomqtt.MqttError as errors:
                error = errors.exceptions[0]
                delay_s = min(2 * delay_s, 5.0) if self.fault else 0.1
                self.fault = f"no connection to {self._broker}: {error}"
            else:
                continue
            if not self._was_let_in:
                self._refuse_to_retry(error)
            self.tried.set()
            if self._session.logs and self._throttle.allows("connection"):
                log.warning("broker unavailable, retrying", reason=self.fault)
            await asyncio.sleep(delay_s)

    def _refuse_to_retry(self, error: BaseException) -> None:
        if isinstance(error, MqttConnectError) and any(word in str(error).lower() for word in ("authori", "password")):
            who = f"the user '{self._broker.username}'" if self._broker.username else "a client with no user name"
            raise InputError(f"{self._broker} refused {who}. Check the user in the URL, and GRIDTICK_MQTT_PASSWORD")
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            raise InputError(f"{self._broker} is not trusted: {error}. Check its host name, and GRIDTICK_MQTT_CA_FILE")

    async def _connect(self) -> None:
        session, broker = self._session, self._broker
        # A new client each time: a reused one can deliver a command from before the break.
        client = aiomqtt.Client(
            broker.host,
            broker.port,
            username=broker.username,
            password=broker.password,
            tls_context=broker.tls_context(),
            identifier=session.name,
            clean_session=session.name is None,
            will=session.will and aiomqtt.Will(*self._topics.encode(Packet("", session.will)), qos=1, retain=True),
            keepalive=5,
            timeout=_TIMEOUT_S,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        client.pending_calls_threshold = sys.maxsize
        self._paho, self._unacknowledged = client._client, {}
        self._paho.on_message = self._receive  # aiomqtt's own queue has no bound, and is four times slower.
        self._paho.manual_ack_set(session.holds_acks)
        try:
            async with client, asyncio.TaskGroup() as tasks:
                await client.subscribe([(topic, session.qos) for topic in self._topics.subscriptions])
                self._newest.clear()
                self.fault, self._was_let_in = None, True
                self.tried.set()
                if session.logs:
                    log.info("connected", broker=str(broker))
                tasks.create_task(self._send_newest())
                tasks.create_task(self._send_backlog(client))
                await anext(client.messages)  # Nothing is queued, so this only raises when the connection ends.
        finally:
            self._paho.disconnect()  # aiomqtt leaves the socket open if the broker never answered.

    def _receive(self, _client: object, _data: object, message: MQTTMessage) -> None:
        topic = message.topic
        if self._session.holds_acks and message.qos:
            if message.mid in self._unacknowledged:
                return  # Sent again by a broker that tired of waiting.
            self._unacknowledged[message.mid] = None
        try:
            self._limit_rate(topic)
            for packet in self._topics.read(topic, bytes(message.payload), self._clock.now(), message.retain):
                self._on_packet(packet)
        except Rejected as rejected:
            self.drop(topic, rejected)

    def _limit_rate(self, topic: str) -> None:
        if not self._session.in_order and self._topics.accepts(topic):
            now = time.monotonic()
            paid_until = max(self._allowance.get(topic, now), now) + 1 / MAX_RATE_PER_S
            if paid_until > now + MAX_BURST / MAX_RATE_PER_S:
                raise Rejected("too_fast", f"over {MAX_RATE_PER_S} messages a second")
            self._allowance[topic] = paid_until

    async def _send_newest(self) -> None:
        # QoS 0: a set point is replaced within a second, and no broker should keep one for an absent pool.
        while await self._has_newest.wait():
            while self._newest:
                while self._paho.want_write():  # If the socket is full, newer set points replace those that wait.
                    await asyncio.sleep(0.001)
                payloads, self._newest = self._newest, {}
                for topic, (payload, retain) in payloads.items():
                    self._paho.publish(topic, payload, 0, retain)
            self._has_newest.clear()

    async def _send_backlog(self, client: aiomqtt.Client) -> None:
        while await self._has_backlog.wait():
            while self._backlog:
                batch = [self._backlog.popleft() for _ in range(min(_IN_FLIGHT, len(self._backlog)))]
                try:
                    await asyncio.gather(
                        *(client.publish(topic, payload, 1, retain, timeout=_ACK_S) for topic, payload, retain in batch)
                    )
                except BaseException:
                    self._backlog.extendleft(reversed([one for one in batch if not one[2]]))
                    raise
            self._has_backlog.clear()
