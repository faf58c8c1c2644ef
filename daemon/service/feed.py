"""Feeds the controller its inputs, and spares it those that a newer one replaces within the same cycle."""

import math
import time
from collections import Counter
from typing import NamedTuple

from ...protocols import Packet
from ...protocols.messages import Message, time_of_reading
from ...protocols.mqtt.intake import is_for_a_span
from ...protocols.mqtt.topics import name_of
from ..control.controller import Controller
from .ledger_writer import LatestPayloads


class _Held(NamedTuple):
    packet: Packet[Message]
    arrived_s: float
    counts_s: float


class Feed:
    """A topic's first message in a cycle is passed on at once. Of the later ones only the newest is, at `release`.

    `merged` counts the rest by topic. `first_input_at` is the performance counter at the first input since the last
    cycle that was run, or infinite.
    """

    def __init__(self, controller: Controller, latest: LatestPayloads, merged: Counter[str]) -> None:
        self.first_input_at = math.inf
        self._controller = controller
        self._latest = latest
        self._merged = merged
        self._busy: set[tuple[str, str]] = set()
        self._flooded: set[tuple[str, str]] = set()
        self._held: dict[tuple[str, str], _Held] = {}

    def offer(self, packet: Packet[Message], arrived_s: float) -> None:
        key = packet.body.kind, packet.address
        if is_for_a_span(packet.body):
            self.pass_on(packet, arrived_s)
        elif key not in self._busy:
            self._busy.add(key)
            self.pass_on(packet, arrived_s)
        else:
            self.note_input()
            self._hold(key, _Held(packet, arrived_s, time_of_reading(packet.body, arrived_s)))

    def pass_on(self, packet: Packet[Message], arrived_s: float) -> None:
        self.note_input()
        self._latest.remember(packet, arrived_s)
        self._controller.receive(packet, arrived_s)

    def note_input(self) -> None:
        if self.first_input_at == math.inf:
            self.first_input_at = time.perf_counter()

    def release(self) -> None:
        """Before a cycle. A topic that is flooded stays busy, so that it costs the controller one message a cycle."""
        for held in self._held.values():
            self.pass_on(held.packet, held.arrived_s)
        self._held.clear()
        self._busy = self._flooded
        self._flooded = set()

    def _hold(self, key: tuple[str, str], new: _Held) -> None:
        if old := self._held.get(key):
            self._merged[name_of(*key)] += 1
            self._flooded.add(key)
        if old is None or new.counts_s >= old.counts_s:
            self._held[key] = new
