"""What strategies bid on, for the traders that are watched."""

from collections.abc import Iterable

from ...protocols import Packet
from ...protocols.clock import CYCLES_PER_S, time_of
from ...protocols.messages import Message, View
from ...settlement import Prices
from .participants.base import Context, Trader

_HEARTBEAT_S = 2.0  # For a bidder that has just started.


class Views:
    """A view goes out when the available power or the prices have changed, and as a heartbeat. A cycle sends `most`."""

    def __init__(self, context: Context, most: int) -> None:
        self._context, self._most = context, most
        self._heartbeat_cycles = int(_HEARTBEAT_S * context.time_scale * CYCLES_PER_S)
        self._heartbeat_due = 0
        self.watched: dict[int, Trader] = {}
        self._shown: dict[int, tuple[float, Prices]] = {}
        self.waiting: dict[int, Trader] = {}

    def watch(self, traders: Iterable[Trader]) -> None:
        self.watched |= {trader.unit: trader for trader in traders}
        self._heartbeat_due = 0

    def step(self, cycle: int, changed_units: Iterable[int]) -> list[Packet[Message]]:
        if cycle >= self._heartbeat_due:
            self._heartbeat_due = cycle + self._heartbeat_cycles
            self.waiting |= self.watched
        prices = self._context.prices.now
        for unit in changed_units:
            trader = self.watched.get(unit)
            if trader and (trader.available_kw, prices) != self._shown.get(unit):
                self.waiting[unit] = trader

        packets: list[Packet[Message]] = []
        while self.waiting and len(packets) < self._most:
            trader = self.waiting.pop(next(iter(self.waiting)))
            self._shown[trader.unit] = trader.available_kw, prices
            position_kw, price = trader.position
            view = View(
                ts=time_of(cycle),
                available_kw=round(trader.available_kw, 6),
                position_kw=position_kw,
                price_per_mwh=price,
                **vars(prices),
            )
            packets.append(Packet(trader.id, view))
        return packets
