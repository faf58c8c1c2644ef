"""Turns each read's messages into packets. Bad messages stop here, a flood is thinned, and both are counted."""

import time
from collections import Counter
from collections.abc import Callable, Mapping

import structlog

from ..logs import Throttle
from ..messages import QUOTATIONS, Message, Packet, Target
from .frames import Incoming
from .topics import Rejected, Topics

log = structlog.get_logger()

MAX_RATE_PER_S, MAX_BURST = 200, 2000  # For each topic whose messages cannot be merged.
LOSING_S = 10.0  # For this long after a drop, the status says that input is being lost.
_MOST_NAMED = 20
_KEPT_AT_EACH_END = 4

Reader = Callable[[Incoming, float], list[Packet[Message]]]


def is_for_a_span(body: Message) -> bool:
    """Whether it is about a stretch of time of its own, so that the next on its topic does not replace it."""
    return type(body) in QUOTATIONS or (type(body) is Target and body.start is not None)


class Losses:
    """`dropped` counts messages by reason, and `merged` counts samples by topic. `on_drop` sees each drop."""

    def __init__(self, logs: bool = True, on_drop: Callable[[str, Rejected], None] | None = None) -> None:
        self.dropped: Counter[str] = Counter()
        self.merged: Counter[str] = Counter()
        self._logs = logs
        self._on_drop = on_drop
        self._throttle = Throttle()
        self._last_lost: dict[tuple[str, str], float] = {}

    @property
    def losing(self) -> list[str]:
        """Each topic that has lost something just now, with the reason."""
        since = time.monotonic() - LOSING_S
        self._last_lost = {key: when for key, when in self._last_lost.items() if when > since}
        return sorted(f"{topic}: {reason}" for topic, reason in self._last_lost)

    def drop(self, topic: str, rejected: Rejected, count: int = 1) -> None:
        reason = rejected.reason
        topic = topic[:200]
        self.dropped[reason] += count
        has_room = len(self._last_lost) < _MOST_NAMED or (topic, reason) in self._last_lost
        if has_room and reason != "old_retained":  # That one is a leftover, and no input.
            self._last_lost[topic, reason] = time.monotonic()
        if self._on_drop:
            self._on_drop(topic, rejected)
        if self._logs and self._throttle.allows(reason):
            log.warning("message dropped", reason=reason, topic=topic, detail=str(rejected), count=self.dropped[reason])


class Intake:
    """`readers` take the topics that are not the site's own. `guards` is for the live daemon: it thins the topics in
    `topics.newest_counts`, and limits the rate of messages that cannot be merged."""

    def __init__(self, topics: Topics, losses: Losses, readers: Mapping[str, Reader], guards: bool) -> None:
        self._topics = topics
        self._losses = losses
        self._readers = readers
        self._guards = guards
        self._paid_until: dict[str, float] = {}

    def read(self, messages: list[Incoming], now_s: float) -> list[Packet[Message]]:
        """In the order of their arrival."""
        if self._guards and len(messages) > 2 * _KEPT_AT_EACH_END:
            return self._thin(messages, now_s)
        return [packet for message in messages for packet in self._read_one(message, now_s)]

    def _thin(self, messages: list[Incoming], now_s: float) -> list[Packet[Message]]:
        """Of a topic on which only the newest counts, the last few good messages are parsed. So are the first few, as a
        device may send what is new before its backlog. Those between are counted unread."""
        earlier = Counter(message.topic for message in messages)
        good: Counter[str] = Counter()
        unread: Counter[str] = Counter()
        found = []
        for message in reversed(messages):
            topic = message.topic
            earlier[topic] -= 1
            if good[topic] >= _KEPT_AT_EACH_END and earlier[topic] >= _KEPT_AT_EACH_END:
                unread[topic] += 1
            elif packets := self._read_one(message, now_s):
                found.append(packets)
                if topic in self._topics.newest_counts:
                    good[topic] += 1
        for topic, count in unread.items():
            self._losses.merged[topic.removeprefix(self._topics.prefix)] += count
        return [packet for packets in reversed(found) for packet in packets]

    def _read_one(self, message: Incoming, now_s: float) -> list[Packet[Message]]:
        topic = message.topic
        try:
            if reader := self._readers.get(topic):
                return reader(message, now_s)
            packets = self._topics.read(topic, message.payload, now_s, message.retained)
            if self._guards and packets and is_for_a_span(packets[0].body):
                self._limit_rate(topic)
            return packets
        except Rejected as rejected:
            self._losses.drop(topic.removeprefix(self._topics.prefix), rejected)
            return []

    def _limit_rate(self, topic: str) -> None:
        now = time.monotonic()
        paid_until = max(self._paid_until.get(topic, now), now) + 1 / MAX_RATE_PER_S
        if paid_until > now + MAX_BURST / MAX_RATE_PER_S:
            raise Rejected("too_fast", f"over {MAX_RATE_PER_S} messages a second")
        self._paid_until[topic] = paid_until
