"""What the twins have in common."""

import math
from abc import ABC, abstractmethod

import numpy as np

from ...protocols.messages import Dispatch
from ..agenda import Packets
from ..signals import Response

Columns = dict[str, np.ndarray]
REPORT_HZ = 10.0  # Of a pool or a battery whose power moves between commands.


class Dispatched(ABC):
    """A twin that obeys dispatch. Its power is a part that it would draw with no market, and a move from there.

    `bus` is its place in the feeder's arrays. `responses` are all that it keeps a history of. The methods that take
    `starts_s` and `seconds` give means over those stretches, which lie within that history.
    """

    def __init__(self, name: str, bus: int) -> None:
        self.id = name
        self.bus = bus
        self.due_s = math.inf
        self.responses: list[Response] = []
        self._command: Dispatch | None = None
        self._cycle = 0
        self._expires_s = math.inf

    def _accept(self, command: Dispatch, now_s: float) -> bool:
        """Validity counts from arrival. A command that a broker held for half as long is ignored."""
        ts, cycle, valid_for_s = command.ts, command.cycle, command.valid_for_s
        if (ts is not None and ts + valid_for_s / 2 < now_s) or (self._command is not None and cycle < self._cycle):
            return False
        self._command = command
        self._cycle = cycle
        self._expires_s = now_s + valid_for_s
        return True

    @abstractmethod
    def obey(self, command: Dispatch, now_s: float) -> Packets: ...

    @abstractmethod
    def act(self, now_s: float) -> Packets: ...

    @abstractmethod
    def added_kw(self, now_s: float) -> float:
        """What it adds to its bus now, beyond what was planned for the minute."""

    @abstractmethod
    def added(self, starts_s: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        """As `added_kw`."""

    def added_with_no_market(self, starts_s: np.ndarray, seconds: np.ndarray) -> np.ndarray | float:
        return 0.0

    def columns(self, starts_s: np.ndarray, seconds: np.ndarray) -> Columns:
        """Its part of the series."""
        return {}

    @abstractmethod
    def run_until(self, now_s: float) -> None:
        """Bring its totals up to now."""

    def forget(self) -> None:
        for response in self.responses:
            response.forget()


def joined(parts: list[Columns]) -> Columns:
    if len(parts) == 1:
        return parts[0]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def rounded(figures: dict[str, float]) -> dict[str, float]:
    return {name: round(value, 4) + 0.0 for name, value in figures.items()}
