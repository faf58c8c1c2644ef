"""Words positions as dispatch, when they change and as a heartbeat, and knows where the pools were left."""

import numpy as np

from ...protocols import Packet, Site
from ...protocols.clock import CYCLES_PER_S, time_of
from ...protocols.messages import Dispatch, PoolReport

_HEARTBEAT_S = 0.5  # Half the promised second, so that a late cycle does not break the promise.
_validate = Dispatch.__pydantic_validator__.validate_python


class Dispatcher:
    """`orders` has the last dispatch, and `reports` the last report with its time, by trader's index.

    A cycle sends `max_dispatches_per_cycle` at most. The rest wait for the next, and then say what holds by then.
    """

    def __init__(self, site: Site, time_scale: float) -> None:
        self._site, self._buyers, self._ids = site, len(site.buyers), [trader.id for trader in site.traders]
        self._kw_per_server = [pool.model.kw_per_server for pool in site.pools]
        self._heartbeat_cycles = max(1, int(_HEARTBEAT_S * time_scale * CYCLES_PER_S))
        self._valid_for_s, self._most = site.market.valid_for_s * time_scale, site.market.max_dispatches_per_cycle
        self._state, self._sent = np.zeros((2, 3, len(site.traders)))
        self._sent_in = np.full(len(site.traders), -np.inf)
        self.behind = False
        self.due = self._heartbeat_due = self._heartbeat = 0
        self.orders: dict[int, Dispatch] = {}
        self.reports: dict[int, tuple[float, PoolReport]] = {}

    def dispatch(
        self, cycle: int, held_kw: np.ndarray, price: np.ndarray, level: np.ndarray
    ) -> dict[int, Packet[Dispatch]]:
        """`level` is each pool's busy servers before it sells any."""
        state, buyers = self._state, self._buyers
        state[0], state[1], state[2, buyers:] = held_kw, price, level
        state = np.rint(state * 1e6)  # In millionths, below which a change is the solver's noise.
        if cycle >= self._heartbeat_due:
            self._heartbeat, self._heartbeat_due = cycle, cycle + self._heartbeat_cycles
        differs, self.due = state != self._sent, self._heartbeat_due
        chosen = (differs[0] | differs[1] | differs[2] | (self._sent_in < self._heartbeat)).nonzero()[0]
        self.behind = len(chosen) > self._most
        if self.behind:
            chosen, self.due = self._most_urgent(chosen, state, cycle), cycle + 1
            self._sent[:, chosen] = state[:, chosen]
        else:
            self._sent = state
        self._sent_in[chosen] = cycle
        told = state.take(chosen, axis=1) / 1e6 + 0.0

        packets, ts = {}, time_of(cycle)
        for index, kw, own_price, servers in zip(chosen.tolist(), *told.tolist(), strict=True):
            fields: dict = {"ts": ts, "cycle": cycle, "valid_for_s": self._valid_for_s, "price_per_mwh": own_price}
            if index < buyers:
                fields["covered_kw"] = kw
            else:
                fields["reduction_kw"], fields["verified"] = kw, index in self.reports
                fields["busy_servers"] = int(servers) - round(kw / self._kw_per_server[index - buyers])
            self.orders[index] = order = _validate(fields)
            packets[index] = Packet(self._ids[index], order)
        return packets

    def _most_urgent(self, waiting: np.ndarray, state: np.ndarray, cycle: int) -> np.ndarray:
        """By the time since the last, plus up to 0.3 s for the size of the change. So none waits a second."""
        moved = abs(state[0] - self._sent[0]) / 1e6 / self._site.market.ramp_kw_per_cycle + (state[2] != self._sent[2])
        urgency = (cycle - self._sent_in + 0.3 * CYCLES_PER_S * np.minimum(moved, 1.0))[waiting]
        return waiting[urgency.argpartition(-self._most)[-self._most :]]

    def pick_up(self, now_s: float, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions and prices that hold after a silence: as last reported or ordered, unless that has run out."""
        self.due = self._heartbeat_due = 0
        held_kw, price = np.zeros(len(self._site.traders)), np.array([t.bid_per_mwh for t in self._site.traders])
        in_force = {index: o for index, o in self.orders.items() if time_of(o.cycle) + o.valid_for_s > now_s}
        for index, order in in_force.items():
            held_kw[index], price[index] = order.covered_kw or order.reduction_kw or 0.0, order.price_per_mwh
        for index, (ts, report) in self.reports.items():
            # A report from before the last order was written down says less than that order.
            since_s = time_of(in_force[index].cycle) if index in in_force else now_s - self._valid_for_s
            if ts >= since_s:
                pool = index - self._buyers
                held_kw[index] = (
                    max(0, round(level[pool] - report.busy_servers)) * self._site.pools[pool].model.kw_per_server
                )
        held_kw[: self._buyers] *= held_kw[self._buyers :].any()
        return held_kw, price
