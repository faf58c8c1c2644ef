"""The few MQTT 3.1.1 packets that carry messages, to bytes and back, many at a time. There is no I/O here."""

from typing import NamedTuple

PING = b"\xc0\x00"
DISCONNECT = b"\xe0\x00"
PUBLISH, PUBACK, PINGRESP = 3, 4, 13  # The high four bits of a packet's first byte.


class Incoming(NamedTuple):
    """`packet_id` is 0 for a message of QoS 0, which is not acknowledged."""

    topic: str
    payload: bytes
    retained: bool = False
    packet_id: int = 0


class Outgoing(NamedTuple):
    topic: str
    payload: str
    retain: bool = False


class Splitter:
    """Cuts a stream of bytes into packets. A packet that is not whole yet waits for the next call."""

    def __init__(self) -> None:
        self._rest = bytearray()
        self._needed = 0

    def split(self, data: bytes) -> tuple[list[Incoming], list[bytes]]:
        """The messages, and the packets of every other type."""
        messages: list[Incoming] = []
        others: list[bytes] = []
        if self._rest:
            self._rest += data
            if len(self._rest) < self._needed:
                return messages, others
            data = bytes(self._rest)

        start = 0
        size = len(data)
        self._needed = 0
        while start + 1 < size:
            length = data[start + 1]
            body = start + 2
            if length > 127:
                length, body = _long_length(data, start + 1)
            end = body + length
            if end > size:
                self._needed = end - start
                break
            if data[start] >> 4 == PUBLISH:
                messages.append(_message(data, data[start], body, end))
            else:
                others.append(data[start:end])
            start = end
        self._rest = bytearray(data[start:])
        return messages, others


def _long_length(data: bytes, at: int) -> tuple[int, int]:
    """A body's length, which has seven bits in each byte, and its start. That is past the data if it is cut short."""
    length = 0
    for count, byte in enumerate(data[at : at + 4]):
        length |= (byte & 127) << (7 * count)
        if byte < 128:
            return length, at + count + 1
    return 0, len(data) + 1


def _message(data: bytes, flags: int, body: int, end: int) -> Incoming:
    after_topic = body + 2 + (data[body] << 8) + data[body + 1]
    topic = data[body + 2 : after_topic].decode(errors="replace")
    retained = flags & 1 == 1
    if flags & 6:
        packet_id = (data[after_topic] << 8) + data[after_topic + 1]
        return Incoming(topic, data[after_topic + 2 : end], retained, packet_id)
    return Incoming(topic, data[after_topic:end], retained)


def publish_packet(message: Outgoing, packet_id: int = 0) -> bytes:
    """With a `packet_id` it is of QoS 1."""
    topic = message.topic.encode()
    flags = 1 if message.retain else 0
    body = len(topic).to_bytes(2) + topic
    if packet_id:
        flags |= 2
        body += packet_id.to_bytes(2)
    body += message.payload.encode()

    header = bytearray([PUBLISH << 4 | flags])
    length = len(body)
    while length > 127:
        header.append(length & 127 | 128)
        length >>= 7
    header.append(length)
    return bytes(header) + body


def acknowledgement(packet_id: int) -> bytes:
    return b"\x40\x02" + packet_id.to_bytes(2)
