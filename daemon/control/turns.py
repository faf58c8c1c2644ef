"""Whose turn it is to be sent a dispatch: those whose holdings changed, and everyone once after each heartbeat."""

import numpy as np

from ...protocols.clock import CYCLES_PER_S
from .holdings import Holdings

_CHANGE_START_S = 0.3
_ANSWER_START_S = 0.6
_ANSWERING_CYCLES = 20  # A bid's ramp is usually over by then.


class AtOnce:
    """For a site on which one cycle can tell everyone."""

    behind = False

    def __init__(self, holdings: Holdings) -> None:
        self._holdings = holdings
        self._sent = [(0.0, 0.0, 0.0)] * len(holdings.kw)

    def choose(self, cycle: int, is_heartbeat: bool) -> list[int]:
        holdings = self._holdings
        kw, price, command = holdings.kw, holdings.price_per_mwh, holdings.command
        chosen = []
        for slot, sent in enumerate(self._sent):
            state = kw[slot], price[slot], command[slot]
            if is_heartbeat or (state != sent and _differs_as_told(state, sent)):
                self._sent[slot] = state
                chosen.append(slot)
        return chosen


def _differs_as_told(state: tuple[float, float, float], sent: tuple[float, float, float]) -> bool:
    """A dispatch has whole millionths."""
    for part in (0, 1, 2):
        value, before = state[part], sent[part]
        if value != before and (abs(value - before) > 2e-6 or round(value * 1e6) != round(before * 1e6)):
            return True
    return False


class Queue:
    """For a site with more slots than the `most` that a cycle may send. While any are left waiting it is `behind`."""

    def __init__(self, holdings: Holdings, most: int, ramp_kw: float) -> None:
        self._holdings, self._most, self._ramp_kw = holdings, most, ramp_kw
        self._bid_in = np.asarray(holdings.bid_in)
        self._sent = np.zeros_like(holdings.table)
        self._sent_in = np.full(len(holdings.kw), -np.inf)
        self._heartbeat = 0
        self.behind = False

    def choose(self, cycle: int, is_heartbeat: bool) -> list[int]:
        if is_heartbeat:
            self._heartbeat = cycle
        state = np.rint(self._holdings.table * 1e6)
        differs = state != self._sent
        chosen = (differs[0] | differs[1] | differs[2] | (self._sent_in < self._heartbeat)).nonzero()[0]
        self.behind = len(chosen) > self._most
        if self.behind:
            chosen = self._most_urgent(chosen, state, cycle)
        self._sent[:, chosen] = state.take(chosen, axis=1)
        self._sent_in[chosen] = cycle
        return chosen.tolist()

    def _most_urgent(self, waiting: np.ndarray, state: np.ndarray, cycle: int) -> np.ndarray:
        """By the time since the last, plus a head start for a large change and for the answer to a bid.

        Neither is so long that, of a thousand, any waits a second.
        """
        moved_kw = abs(state[0] - self._sent[0]) / 1e6
        size = np.minimum(moved_kw / self._ramp_kw + (state[2] != self._sent[2]), 1.0)
        is_answer = (moved_kw > 0) & (self._bid_in > cycle - _ANSWERING_CYCLES)
        head_start_s = np.where(is_answer, _ANSWER_START_S, _CHANGE_START_S * size)
        urgency = (cycle - self._sent_in + head_start_s * CYCLES_PER_S)[waiting]
        return waiting[urgency.argpartition(-self._most)[-self._most :]]
