"""Words positions as dispatch, when they change and as a heartbeat, and knows where the pools were left."""

import numpy as np

from ..protocols import Packet, Site
from ..protocols.clock import CYCLES_PER_S, time_of
from ..protocols.messages import Dispatch, PoolReport

_HEARTBEAT_S = 0.5  # Half the promised second, so that a late cycle does not break the promise.


class Dispatcher:
    """`orders` has the last dispatch, and `reports` the last report with its time, by trader's index."""

    def __init__(self, site: Site, time_scale: float) -> None:
        self._site, self._buyers = site, len(site.buyers)
        self._heartbeat_cycles = max(1, int(_HEARTBEAT_S * time_scale * CYCLES_PER_S))
        self._valid_for_s = site.market.valid_for_s * time_scale
        self._sent = np.full((3, len(site.traders)), np.nan)
        self.due = 0
        self.orders: dict[int, Dispatch] = {}
        self.reports: dict[int, tuple[float, PoolReport]] = {}

    def dispatch(
        self, cycle: int, held_kw: np.ndarray, price: np.ndarray, level: np.ndarray
    ) -> dict[int, Packet[Dispatch]]:
        """`level` is each pool's busy servers before it sells any."""
        state = np.round([held_kw, price, np.append(np.zeros(self._buyers), level)], 6) + 0.0
        changed, self._sent = (state != self._sent).any(axis=0), state
        if cycle >= self.due:
            self.due = cycle + self._heartbeat_cycles
            changed[:] = True
        packets = {}
        for index in np.flatnonzero(changed).tolist():
            kw, own_price, servers = state[:, index].tolist()
            fields: dict = {"covered_kw": kw}
            if index >= self._buyers:
                sold = round(kw / self._site.pools[index - self._buyers].model.kw_per_server)
                fields = {"reduction_kw": kw, "busy_servers": int(servers) - sold, "verified": index in self.reports}
            order = Dispatch(
                ts=time_of(cycle), cycle=cycle, valid_for_s=self._valid_for_s, price_per_mwh=own_price, **fields
            )
            self.orders[index], packets[index] = order, Packet(self._site.traders[index].id, order)
        return packets

    def pick_up(self, now_s: float, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions and prices that hold after a silence: as last reported or ordered, unless that has run out."""
        self.due = 0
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
