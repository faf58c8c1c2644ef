"""Turns holdings into dispatch messages, when they change and as a heartbeat."""

from collections.abc import Sequence

from ...protocols import Packet, Site
from ...protocols.clock import CYCLES_PER_S, time_of
from ...protocols.messages import Dispatch, Message
from ...protocols.trusted import maker_of
from .holdings import Holdings
from .participants.base import Participant
from .turns import AtOnce, Queue

_HEARTBEAT_S = 0.5  # Half the promised second, so that a late cycle does not break the promise.
_make_dispatch = maker_of(Dispatch)


class Dispatcher:
    """`owners` go by slot of the holdings. `orders` has each participant's last dispatch, by its id.

    A cycle sends `max_dispatches_per_cycle` at most. The rest wait for the next, and then say what holds by then.
    """

    def __init__(self, site: Site, time_scale: float, holdings: Holdings, owners: Sequence[Participant]) -> None:
        self._holdings, self._owners = holdings, owners
        self._heartbeat_cycles = max(1, int(_HEARTBEAT_S * time_scale * CYCLES_PER_S))
        self._valid_for_s = float(site.market.valid_for_s * time_scale)
        most = site.market.max_dispatches_per_cycle
        self._turns = AtOnce(holdings) if len(owners) <= most else Queue(holdings, most, site.market.ramp_kw_per_cycle)
        self._heartbeat_due = self.due = 0
        self.orders: dict[str, Dispatch] = {}

    @property
    def behind(self) -> bool:
        return self._turns.behind

    def restart(self) -> None:
        """After a silence, everyone is told at once."""
        self.due = self._heartbeat_due = 0

    def order_in_force(self, name: str, now_s: float) -> Dispatch | None:
        order = self.orders.get(name)
        return order if order and time_of(order.cycle) + order.valid_for_s > now_s else None

    def dispatch(self, cycle: int) -> list[Packet[Message]]:
        is_heartbeat = cycle >= self._heartbeat_due
        if is_heartbeat:
            self._heartbeat_due = cycle + self._heartbeat_cycles
        slots = self._turns.choose(cycle, is_heartbeat)
        self._holdings.pay(slots)
        self.due = cycle + 1 if self._turns.behind else self._heartbeat_due

        packets: dict[str, Packet[Message]] = {}
        ts = time_of(cycle)
        for slot in slots:
            owner = self._owners[slot]
            if owner.id not in packets:
                fields = {"ts": ts, "cycle": cycle, "valid_for_s": self._valid_for_s}
                owner.dispatch(fields)
                self.orders[owner.id] = order = _make_dispatch(fields)
                packets[owner.id] = Packet(owner.id, order)
        return [*packets.values()]
