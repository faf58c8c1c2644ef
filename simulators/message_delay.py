"""What can go wrong between the field and the daemon: delay, loss, and devices that drop out."""

import math
import random
from collections import deque

from ..protocols import Packet
from ..protocols.messages import Message
from ..protocols.site.simulation import SimulationSection


class Wire:
    """One direction. It keeps the order of what it does not lose."""

    def __init__(self, settings: SimulationSection, name: str) -> None:
        self._settings, self._name = settings, name
        self._random = random.Random(f"{settings.seed} {name}")
        self._under_way: deque[tuple[float, Packet[Message]]] = deque()

    @property
    def due_s(self) -> float:
        return self._under_way[0][0] if self._under_way else math.inf

    def put(self, packets: list[Packet[Message]], now_s: float) -> None:
        for packet in packets:
            if not (self._random.random() < self._settings.loss or self._is_out(packet.address, now_s)):
                self._under_way.append((now_s + self._settings.delay_ms / 1000, packet))

    def take(self, now_s: float) -> list[Packet[Message]]:
        arrived = []
        while self._under_way and self._under_way[0][0] <= now_s:
            arrived.append(self._under_way.popleft()[1])
        return arrived

    def _is_out(self, device: str, now_s: float) -> bool:
        """The same for both directions: a device that is out neither speaks nor hears."""
        settings = self._settings
        if not settings.dropout:
            return False
        return (
            random.Random(f"{settings.seed} {device} {now_s // (60 * settings.dropout_minutes)}").random()
            < settings.dropout
        )
