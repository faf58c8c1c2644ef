"""Finds what is due next in the field, without asking everything."""

import heapq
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
        self._place = {actor: place for place, actor in enumerate(actors)}
        self._listed_s = [actor.due_s for actor in actors]
        self._heap = sorted((actor.due_s, place) for place, actor in enumerate(actors))

    def update(self, actor: Actor) -> None:
        """Call this when an actor's time may have come forward."""
        place = self._place[actor]
        if actor.due_s < self._listed_s[place]:
            self._listed_s[place] = actor.due_s
            heapq.heappush(self._heap, (actor.due_s, place))

    def next_due_s(self) -> float:
        """Leaves that actor at the top of the heap, which always has an entry for each."""
        while True:
            listed_s, place = self._heap[0]
            due_s = self._actors[place].due_s
            if listed_s != self._listed_s[place]:
                heapq.heappop(self._heap)  # It has been listed again since.
            elif listed_s != due_s:
                self._listed_s[place] = due_s
                heapq.heapreplace(self._heap, (due_s, place))
            else:
                return due_s

    def act(self, now_s: float) -> Packets:
        packets: Packets = []
        while self.next_due_s() <= now_s:
            packets += self._actors[self._heap[0][1]].act(now_s)
        return packets
