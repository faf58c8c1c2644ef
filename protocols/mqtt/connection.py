"""One connection to a broker, from its opening to its end.

aiomqtt opens it and subscribes. The messages themselves are read and written here, in bulk: the library takes one
message, with three system calls, in each turn of the event loop, so a flood on one topic would queue up all the others.
It also times the broker by the wall clock, which blames the broker for a process that is busy.
"""

import asyncio
import contextlib
import io
import math
import socket
import ssl
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import aiomqtt
from paho.mqtt.enums import MQTTErrorCode

from .broker import Broker
from .frames import DISCONNECT, PING, PINGRESP, PUBACK, Incoming, Outgoing, Splitter

MAX_FILTERS = 8  # In one SUBSCRIBE. Hosted brokers take no more.
_READ_BYTES = 65_536  # At a time, so that the cycles go on between the parts of a flood.
_FULL_READS = 64  # In a row. That is 4 MB with no catching up, which is more than a burst.
_LOOK_EVERY_S = 0.1
_FIRST_ANSWER_S = 3.0
_NOT_NOW = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


class HungUp(ConnectionError):
    """The broker closed the connection."""


class Silent(ConnectionError):
    """The broker does not answer."""


class Login(NamedTuple):
    """With `lasting`, the broker keeps the session. It has `patience_s` to answer a ping."""

    client_id: str
    lasting: bool
    will: Outgoing | None
    keepalive_s: int
    patience_s: float


class Events(NamedTuple):
    """What a connection calls: with each read's messages, each PUBACK's id, each ping's answer, and when there may be
    room to write more."""

    messages: Callable[[list[Incoming]], None]
    acknowledged: Callable[[int], None]
    answered: Callable[[], None]
    room: Callable[[], None]


class Connection:
    """`accepted` is true once the broker has let us in. `pings` counts those that were sent."""

    def __init__(self, broker: Broker, login: Login, events: Events) -> None:
        self.accepted = False
        self.pings = 0
        self._login = login
        self._events = events
        self._loop = asyncio.get_running_loop()
        self._splitter = Splitter()
        self._unwritten = bytearray()
        self._written_at = time.monotonic()
        self._quiet_s = 0.0
        self._full_reads = 0
        self._end: Exception | None = None
        self._ended = asyncio.Event()

        will = login.will and aiomqtt.Will(login.will.topic, login.will.payload, 1, login.will.retain)
        self._client = aiomqtt.Client(
            broker.host,
            broker.port,
            username=broker.username,
            password=broker.password,
            tls_context=broker.tls_context(),
            identifier=login.client_id,
            clean_session=not login.lasting,
            will=will,
            keepalive=login.keepalive_s,
            timeout=math.inf,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        self._paho: Any = self._client._client
        self._paho_read = self._paho.loop_read
        self._paho.loop_read = self.read
        self._paho.loop_misc = lambda: MQTTErrorCode.MQTT_ERR_SUCCESS  # `_watch` keeps the connection alive.

    @property
    def has_room(self) -> bool:
        return not self._unwritten

    @property
    def is_behind(self) -> bool:
        """Whether messages keep coming faster than they are read."""
        return self._full_reads >= _FULL_READS

    async def run(self, filters: list[str], qos: int, on_open: Callable[[list[str]], None]) -> None:
        """Until it breaks, which raises HungUp, Silent or aiomqtt's error. `on_open` gets the filters refused."""
        opening = asyncio.create_task(self._open(filters, qos, on_open))
        watching = asyncio.create_task(self._watch())
        try:
            await self._ended.wait()
        finally:
            opening.cancel()
            watching.cancel()
            self._close()
        assert self._end is not None
        raise self._end

    def write(self, data: bytes) -> None:
        """Never waits. What the socket does not take now goes as soon as it can."""
        was_waiting = bool(self._unwritten)
        self._unwritten += data
        self._written_at = time.monotonic()
        if not was_waiting:
            self._write_some()
            if self._unwritten and not self._ended.is_set():
                self._loop.add_writer(self._paho.socket().fileno(), self._write_the_rest)

    def ping(self) -> None:
        self.pings += 1
        self.write(PING)

    def read(self) -> None:
        """Take what has arrived, if anything has."""
        if self._ended.is_set():
            return
        data = self._receive()
        self._full_reads = self._full_reads + 1 if len(data) >= _READ_BYTES else 0
        if not data:
            return
        self._quiet_s = 0.0
        try:
            messages, others = self._splitter.split(data)
            for packet in others:
                self._take(packet)
            if messages:
                self._events.messages(messages)
            if others:
                self._events.room()
        except Exception as error:
            self._finish(error)

    async def _open(self, filters: list[str], qos: int, on_open: Callable[[list[str]], None]) -> None:
        try:
            await self._client.__aenter__()
            self.accepted = True
            self._paho.on_socket_register_write = None  # From here on it writes at once, and leaves the loop to us.
            refused = []
            for start in range(0, len(filters), MAX_FILTERS):
                some = filters[start : start + MAX_FILTERS]
                codes: Any = await self._client.subscribe([(topic, qos) for topic in some])
                refused += [topic for topic, code in zip(some, codes, strict=False) if code.is_failure]
            on_open(refused)
        except Exception as error:
            self._finish(error)

    async def _watch(self) -> None:
        """Silence is counted in looks, and the socket is read between any two. So time in which this process was busy
        or stopped is not held against the broker, and any byte from it shows that it is alive."""
        ping_after_s = self._login.patience_s / 4
        pinged = False
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            if self._paho.socket() is None:
                if self.accepted:
                    self._finish(HungUp())
                continue
            pinged = pinged and self._quiet_s > 0
            self._quiet_s += _LOOK_EVERY_S
            limit_s = ping_after_s + self._login.patience_s if self.accepted else _FIRST_ANSWER_S
            if self._quiet_s > limit_s:
                self._finish(Silent(f"it has not answered for {limit_s:.2g} s"))
            owes_a_sign_of_life = time.monotonic() - self._written_at > self._login.keepalive_s / 3
            if self.accepted and (owes_a_sign_of_life or (self._quiet_s >= ping_after_s and not pinged)):
                self.ping()
                pinged = True

    def _receive(self) -> bytes:
        sock = self._paho.socket()
        data = b""
        try:
            while sock and len(data) < _READ_BYTES:
                if not (more := sock.recv(_READ_BYTES)):
                    raise HungUp
                data += more
                if not isinstance(sock, ssl.SSLSocket):  # TLS gives one record at a time.
                    break
        except _NOT_NOW:
            pass
        except OSError as error:
            if not data:  # Otherwise the next read finds it again.
                self._finish(HungUp(str(error)) if isinstance(error, ssl.SSLError) else HungUp())
        return data

    def _take(self, packet: bytes) -> None:
        if packet[0] >> 4 == PUBACK:
            self._events.acknowledged(int.from_bytes(packet[2:4]))
        elif packet[0] >> 4 == PINGRESP:
            self._events.answered()
        else:  # The answers to CONNECT and SUBSCRIBE are the library's.
            self._paho._sock_recv = io.BytesIO(packet).read
            self._paho_read()

    def _write_some(self) -> None:
        try:
            if sock := self._paho.socket():
                del self._unwritten[: sock.send(self._unwritten)]
            else:
                self._finish(HungUp())
        except _NOT_NOW:
            pass
        except OSError:
            self._finish(HungUp())

    def _write_the_rest(self) -> None:
        self._write_some()
        if not self._unwritten:
            self._loop.remove_writer(self._paho.socket().fileno())
            self._events.room()

    def _finish(self, cause: Exception) -> None:
        """The first cause counts."""
        self._end = self._end or cause
        self._ended.set()

    def _close(self) -> None:
        self._ended.set()
        if sock := self._paho.socket():
            self._loop.remove_writer(sock.fileno())
            if self.accepted and not self._unwritten:
                with contextlib.suppress(OSError):
                    sock.send(DISCONNECT)
            self._paho._sock_close()
        if self._client._disconnected.done():
            self._client._disconnected.exception()  # Or asyncio would report that nobody had looked at it.
