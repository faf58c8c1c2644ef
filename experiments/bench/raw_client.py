"""An MQTT client on a bare socket, for the side that measures. A library would be the slowest part of the loop."""

import secrets
import select
import socket
from collections.abc import Iterable

from ...protocols.mqtt.broker import Broker
from ...protocols.mqtt.frames import PING, Incoming, Outgoing, Splitter, publish_packet

_CONNECT = 0x10
_SUBSCRIBE = 0x82
_LEVEL_AND_FLAGS = bytes([4, 2, 0, 0])  # MQTT 3.1.1, a clean session, and no keep-alive.


class RawClient:
    """Everything is of QoS 0. A topic that it subscribes to must be shorter than 120 bytes."""

    def __init__(self, broker: Broker, *topics: str) -> None:
        self._socket = socket.create_connection((broker.host, broker.port), timeout=60)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._splitter = Splitter()
        self._early: list[Incoming] = []
        self._ask(_packet(_CONNECT, _text("MQTT") + _LEVEL_AND_FLAGS + _text(f"bench{secrets.token_hex(6)}")))
        for topic in topics:
            self._ask(_packet(_SUBSCRIBE, b"\x00\x01" + _text(topic) + b"\x00"))

    def publish(self, messages: Iterable[tuple[str, str]]) -> None:
        self._socket.sendall(b"".join(publish_packet(Outgoing(topic, payload)) for topic, payload in messages))

    def receive(self, wait_s: float) -> list[Incoming]:
        """What has come, or else what comes first within this time."""
        if not self._early and select.select([self._socket], [], [], max(wait_s, 0.0))[0]:
            self._read()
        messages = self._early
        self._early = []
        return messages

    def wait_until_read(self) -> None:
        """The answer to a ping shows that the broker has read all that was sent."""
        self._ask(PING)

    def close(self) -> None:
        self._socket.close()

    def _ask(self, packet: bytes) -> None:
        self._socket.sendall(packet)
        while not self._read():
            pass

    def _read(self) -> bool:
        """Whether an answer has come."""
        if not (data := self._socket.recv(1 << 20)):
            raise ConnectionError("the benchmark's broker has closed the connection")
        messages, answers = self._splitter.split(data)
        self._early += messages
        return bool(answers)


def _packet(kind: int, body: bytes) -> bytes:
    return bytes([kind, len(body)]) + body


def _text(words: str) -> bytes:
    return len(words).to_bytes(2) + words.encode()
