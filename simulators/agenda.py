"""Finds what is due next in the field, without asking everything."""

import heapq
import math
from collections.abc import Sequence
from typing import Protocol

from ..protocols import Packet
from ..protocols.messages import Message

Packets = list[Packet[Message]]


class Actor(Protocol):
    """Something that acts by itself at `due_s`, which is infinite while it has nothing to do."""

    due_s: float

    def act(self, now_s: float) -> Packets: ...


class Agenda:
    """Actors that are due at one instant act in the order given. An actor may put its time off unannounced."""

    def __init__(self, actors: Sequence[Actor]) -> None:
        self._actors = actors
        self._place = {id(actor): place for place, actor in enumerate(actors)}
        self._listed_s = [math.inf] * len(actors)
        self._heap: list[tuple[float, int]] = []
        for actor in actors:
            self.update(actor)

    def update(self, actor: Actor) -> None:
        """Call this when an actor's time may have come forward."""
        place = self._place[id(actor)]
        if actor.due_s < self._listed_s[place]:
            self._listed_s[place] = actor.due_s
            heapq.heappush(self._heap, (actor.due_s, place))

    @property
    def due_s(self) -> float:
        while self._heap:
            listed_s, place = self._heap[0]
            actor = self._actors[place]
            if listed_s == actor.due_s:
                return listed_s
            heapq.heappop(self._heap)
            if listed_s == self._listed_s[place]:
                self._listed_s[place] = math.inf
                self.update(actor)
        return math.inf

    def act(self, now_s: float) -> Packets:
        packets: Packets = []
        while self.due_s <= now_s:
            packets += self._actors[self._heap[0][1]].act(now_s)
        return packets
