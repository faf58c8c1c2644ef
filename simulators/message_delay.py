"""What can go wrong between the field and the daemon: delay, loss, and devices that drop out."""

import heapq
import itertools
import math
import random
from collections import deque

from ..protocols import Packet
from ..protocols.messages import Message
from ..protocols.site.simulation import SimulationSection


class Outbox:
    """What a device has measured and not yet sent."""

    def __init__(self) -> None:
        self._waiting: list[tuple[float, int, Packet[Message]]] = []
        self._turn = itertools.count()
        self.due_s = math.inf

    def put(self, packet: Packet[Message], send_s: float) -> None:
        heapq.heappush(self._waiting, (send_s, next(self._turn), packet))
        self.due_s = self._waiting[0][0]

    def take(self, now_s: float) -> list[Packet[Message]]:
        packets = []
        while self._waiting and self.due_s <= now_s:
            packets.append(heapq.heappop(self._waiting)[-1])
            self.due_s = self._waiting[0][0] if self._waiting else math.inf
        return packets


class Wire:
    """One direction. It keeps the order of what it does not lose."""

    def __init__(self, settings: SimulationSection, name: str) -> None:
        self._settings = settings
        self._name = name
        self._delay_s = settings.delay_ms / 1000
        self._random = random.Random(f"{settings.seed} {name}")
        self._under_way: deque[tuple[float, Packet[Message]]] = deque()
        self._perfect = not (settings.delay_ms or settings.loss or settings.dropout)
        self.due_s = math.inf

    def put(self, packet: Packet[Message], now_s: float) -> None:
        if self._perfect or not (self._random.random() < self._settings.loss or self._is_out(packet.address, now_s)):
            self._under_way.append((now_s + self._delay_s, packet))
            self.due_s = self._under_way[0][0]

    def take(self, now_s: float) -> list[Packet[Message]]:
        arrived = []
        while self._under_way and self._under_way[0][0] <= now_s:
            arrived.append(self._under_way.popleft()[1])
        self.due_s = self._under_way[0][0] if self._under_way else math.inf
        return arrived

    def carry(self, packets: list[Packet[Message]], now_s: float) -> list[Packet[Message]]:
        """Send these, and return what arrives now."""
        if self._perfect:
            return packets
        for packet in packets:
            self.put(packet, now_s)
        return self.take(now_s)

    def _is_out(self, device: str, now_s: float) -> bool:
        """The same for both directions: a device that is out neither speaks nor hears."""
        settings = self._settings
        if not settings.dropout:
            return False
        stretch = now_s // (60 * settings.dropout_minutes)
        return random.Random(f"{settings.seed} {device} {stretch}").random() < settings.dropout
