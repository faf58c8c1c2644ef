"""What dispatch asks of each participant, as plain numbers for a device."""

from ..messages import Dispatch
from ..site.devices import ACK, Wire
from ..site.model import Site


class SetPoints:
    """Before the first dispatch, and once one has run out, a pool is at full service and nothing is traded."""

    def __init__(self, site: Site) -> None:
        self._pools = {pool.id: pool for pool in site.pools}
        self._orders: dict[str, tuple[float, Dispatch]] = {}
        self.ack_s = 0.0

    def take(self, address: str, order: Dispatch, now_s: float) -> None:
        self._orders[address] = now_s + order.valid_for_s, order

    def has_heard(self, wire: Wire) -> bool:
        return wire.topic.removeprefix("dispatch/") in self._orders

    def raw(self, wire: Wire, now_s: float) -> float:
        """In the device's unit."""
        if wire.signal in ("", ACK):
            return self.ack_s / wire.scale if wire.signal else 0.0
        address = wire.topic.removeprefix("dispatch/")
        until_s, order = self._orders.get(address, (now_s, None))
        value = getattr(order, wire.field, 0.0) if until_s > now_s or wire.field == "cycle" else 0.0
        if wire.field in ("busy_servers", "p_kw"):
            pool = self._pools[address]
            busy = order.busy_servers if order and until_s > now_s else None
            busy = pool.full_service if busy is None else busy
            value = busy if wire.field == "busy_servers" else pool.model.power_kw(busy)
        return (value or 0.0) / wire.scale
