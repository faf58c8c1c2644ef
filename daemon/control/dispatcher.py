"""Turns holdings into dispatch messages, when they change and as a heartbeat."""

from collections.abc import Sequence

import numpy as np

from ...protocols import Packet, Site
from ...protocols.clock import CYCLES_PER_S, time_of
from ...protocols.messages import Dispatch, Message
from .holdings import Holdings
from .participants.base import Participant

_HEARTBEAT_S = 0.5  # Half the promised second, so that a late cycle does not break the promise.
_CHANGE_START_S = 0.3
_ANSWER_START_S = 0.6
_ANSWERING_CYCLES = 20  # A bid's ramp is usually over by then.
_validate = Dispatch.__pydantic_validator__.validate_python


class Dispatcher:
    """`owners` go by slot of the holdings. `orders` has each participant's last dispatch, by its id.

    A cycle sends `max_dispatches_per_cycle` at most. The rest wait for the next, and then say what holds by then.
    """

    def __init__(self, site: Site, time_scale: float, holdings: Holdings, owners: Sequence[Participant]) -> None:
        self._holdings, self._owners = holdings, owners
        self._heartbeat_cycles = max(1, int(_HEARTBEAT_S * time_scale * CYCLES_PER_S))
        self._valid_for_s = site.market.valid_for_s * time_scale
        self._most = site.market.max_dispatches_per_cycle
        self._ramp_kw = site.market.ramp_kw_per_cycle
        self._sent = np.zeros_like(holdings.table)
        self._sent_in = np.full(len(owners), -np.inf)
        self._heartbeat_due = self._heartbeat = 0
        self.behind = False
        self.due = 0
        self.orders: dict[str, Dispatch] = {}

    def restart(self) -> None:
        """After a silence, everyone is told at once."""
        self.due = self._heartbeat_due = 0

    def order_in_force(self, name: str, now_s: float) -> Dispatch | None:
        order = self.orders.get(name)
        return order if order and time_of(order.cycle) + order.valid_for_s > now_s else None

    def dispatch(self, cycle: int) -> list[Packet[Message]]:
        packets: dict[str, Packet[Message]] = {}
        ts = time_of(cycle)
        for slot in self._choose(cycle):
            owner = self._owners[slot]
            if owner.id not in packets:
                fields = {"ts": ts, "cycle": cycle, "valid_for_s": self._valid_for_s}
                owner.dispatch(fields)
                self.orders[owner.id] = order = _validate(fields)
                packets[owner.id] = Packet(owner.id, order)
        return list(packets.values())

    def _choose(self, cycle: int) -> list[int]:
        holdings = self._holdings
        state = holdings.in_millionths()
        if cycle >= self._heartbeat_due:
            self._heartbeat = cycle
            self._heartbeat_due = cycle + self._heartbeat_cycles
        differs = state != self._sent
        chosen = (differs[0] | differs[1] | differs[2] | (self._sent_in < self._heartbeat)).nonzero()[0]
        self.behind = len(chosen) > self._most
        if self.behind:
            chosen = self._most_urgent(chosen, state, cycle)
            self._sent[:, chosen] = state.take(chosen, axis=1)
            holdings.paid[:, chosen] = holdings.table.take(chosen, axis=1)
        else:
            self._sent[:] = state
            holdings.paid[:] = holdings.table
        self._sent_in[chosen] = cycle
        self.due = cycle + 1 if self.behind else self._heartbeat_due
        return chosen.tolist()

    def _most_urgent(self, waiting: np.ndarray, state: np.ndarray, cycle: int) -> np.ndarray:
        """By the time since the last, plus a head start for a large change and for the answer to a bid.

        Neither is so long that, of a thousand, any waits a second.
        """
        moved_kw = abs(state[0] - self._sent[0]) / 1e6
        size = np.minimum(moved_kw / self._ramp_kw + (state[2] != self._sent[2]), 1.0)
        is_answer = (moved_kw > 0) & (self._holdings.bid_in > cycle - _ANSWERING_CYCLES)
        head_start_s = np.where(is_answer, _ANSWER_START_S, _CHANGE_START_S * size)
        urgency = (cycle - self._sent_in + head_start_s * CYCLES_PER_S)[waiting]
        return waiting[urgency.argpartition(-self._most)[-self._most :]]
