"""What dispatch asks of each participant, as plain numbers for a device."""

from typing import NamedTuple

from ..messages import Dispatch
from ..site.devices import ACK, Wire
from ..site.model import Site


class _Order(NamedTuple):
    dispatch: Dispatch
    until_s: float


class SetPoints:
    """Before the first dispatch, and once one has run out, a pool is at full service, and everything else is 0: no
    battery moves, nothing is curtailed and nothing is traded. `ack_s` is the time that lock-step has reached."""

    def __init__(self, site: Site) -> None:
        self.ack_s = 0.0
        self._pools = {pool.id: pool for pool in site.pools}
        self._orders: dict[str, _Order] = {}

    @property
    def has_any(self) -> bool:
        return bool(self._orders)

    def take(self, address: str, order: Dispatch, now_s: float) -> None:
        self._orders[address] = _Order(order, now_s + order.valid_for_s)

    def has_heard(self, wire: Wire) -> bool:
        return _address(wire) in self._orders

    def raw(self, wire: Wire, now_s: float) -> float:
        """In the device's unit."""
        if not wire.signal:
            return 0.0
        if wire.signal == ACK:
            return self.ack_s / wire.scale
        return self._value(_address(wire), wire.field, now_s) / wire.scale

    def _value(self, address: str, field: str, now_s: float) -> float:
        last = self._orders.get(address)
        if field == "cycle":
            return last.dispatch.cycle if last else 0
        order = last.dispatch if last and last.until_s > now_s else None
        pool = self._pools.get(address)
        if pool and field in ("busy_servers", "p_kw"):
            busy = pool.full_service if order is None or order.busy_servers is None else order.busy_servers
            return busy if field == "busy_servers" else pool.model.power_kw(busy)
        if pool and order and field == "position_kw" and order.position_kw is None:
            field = "reduction_kw"  # A command that is not led is the position.
        return getattr(order, field, None) or 0.0


def _address(wire: Wire) -> str:
    return wire.topic.removeprefix("dispatch/")
