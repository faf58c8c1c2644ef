"""What every participant is to the controller, and what those that bid have in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ....protocols import Site
from ....protocols.clock import CYCLES_PER_S, cycle_at
from ....protocols.messages import Bid, Dispatch
from ..book import NEVER, Leg, OrderBook
from ..contracts import Contracts
from ..holdings import Holdings
from ..observing.draws import Device, Prosumer
from ..observing.observer import Observer
from ..prices import KnownPrices
from ..routes import Routes


@dataclass(eq=False)
class Context:
    """What the participants share. `shift_kw`, by unit, is what an event adds to a usual draw. `cover_ratio` is the
    least contract energy that a covered kWh moves to its buyer."""

    observer: Observer
    book: OrderBook
    holdings: Holdings
    contracts: Contracts
    prices: KnownPrices
    routes: Routes
    shift_kw: list[float]
    time_scale: float
    cover_ratio: float = 1.0
    speaking: bool = False
    halted: bool = False
    has_input: bool = False  # Since the last cycle.


class Participant:
    """In a cycle, the controller calls `prepare`, `offer`, `follow` and `dispatch`, in that order.

    `prepare` and `follow` are called only if it is `active`, and then no later than in the cycle `due`. `offer` is
    called when its draw, its contract or the prices have changed, and `dispatch` when its holdings have.
    """

    context: Context

    def __init__(self, site: Site, name: str) -> None:
        self.site, self.id = site, name
        self.legs: list[Leg] = []
        self.slots: list[int] = []
        self.active = False
        self.due = NEVER

    def join(self, context: Context, slots: list[int]) -> None:
        """`slots` are the numbers of its legs in the book and the holdings."""
        self.context, self.slots = context, slots

    def receive(self, body: Any, ts: float) -> None:
        """Take a message that is addressed to it, and which counts from `ts`."""

    def prepare(self, cycle: int) -> bool:
        """Returns whether the minute's slice must end here."""
        return False

    def offer(self) -> None:
        """Bring its part of the book up to date."""

    def follow(self, cycle: int) -> None:
        """Turn this cycle's position into its command, and into the delivery that is paid for."""

    def dispatch(self, fields: dict[str, Any]) -> None:
        """Add its own fields to a dispatch that is about to be sent."""

    def resume(self, now_s: float, order: Dispatch | None) -> list[tuple[float, float]]:
        """Each leg's position and price after a silence. `order` is its last dispatch, if that still holds."""
        return [(0.0, 0.0) for _ in self.legs]

    def fall_silent(self, now_s: float) -> None:
        """No dispatch is sent for now."""


class Consumer(Participant):
    """One that has a place on the feeder. `unit` is its index in `site.units`, and `bus` its bus's index."""

    draw: Prosumer | Device

    def __init__(self, site: Site, unit: int) -> None:
        super().__init__(site, site.units[unit].id)
        self.unit = unit
        self.bus = site.grid.index[site.units[unit].bus]

    def rely_on_storage(self, cushion_kw: float) -> None:
        """Storage now makes up for this much of what it is slow to deliver."""

    @property
    def is_mover(self) -> bool:
        """Whether the market can move its draw."""
        return any(leg.side != "cover" for leg in self.legs)

    def moved_kw(self, times_s: Sequence[float]) -> list[float]:
        """By how much the market had really lowered its draw at each of these times, as far as is known."""
        return [0.0] * len(times_s)

    @property
    def is_tracked(self) -> bool:
        """Whether `moved_kw` rests on recent reports, and not on a model alone."""
        return True

    @property
    def follows(self) -> bool:
        return True

    @property
    def busy_servers(self) -> float:
        return 0.0

    @property
    def stored_over_half_kwh(self) -> float | None:
        """None for all but storage."""
        return None

    @property
    def response_s(self) -> float:
        return 0.0


class Trader(Consumer):
    """One that bids. A bid that it sends replaces its built-in one until the cycle `bid_until`."""

    def __init__(self, site: Site, unit: int) -> None:
        super().__init__(site, unit)
        self.bid_until = NEVER
        self._bid_cycle = -NEVER
        self._is_capped = True  # Whether a bid is cut to what is available.

    def join(self, context: Context, slots: list[int]) -> None:
        super().join(context, slots)
        self.place_built_in()
        self.offer()

    @property
    def has_own_bid(self) -> bool:
        return self.bid_until != NEVER

    @property
    def available_kw(self) -> float:
        return self.context.book.available_kw[self.slots[0]]

    @property
    def position(self) -> tuple[float, float]:
        """Its kW and its price, as its dispatch has them."""
        return self.context.holdings.told(self.slots[0])

    @property
    def bids_by_losses(self) -> bool:
        """Whether its built-in bid follows the power flow's loss factors."""
        return False

    @property
    def is_commanded(self) -> bool:
        """Whether its command still asks for a move, which one that is led can do with no position."""
        return False

    def take_bid(self, bid: Bid, ts: float) -> None:
        """An older bid does not replace a newer one."""
        if (cycle := cycle_at(ts)) < self._bid_cycle:
            return
        context = self.context
        self._bid_cycle = context.holdings.bid_in[self.slots[0]] = cycle
        valid_for_s = bid.valid_for_s
        self.bid_until = until = cycle + 1 + round(valid_for_s * CYCLES_PER_S) if valid_for_s else cycle
        if until < context.book.expiry:
            context.book.expiry = until
        self.place(bid)

    def drop_bid(self) -> None:
        self.bid_until = NEVER
        self.place_built_in()

    def place(self, bid: Bid) -> None:
        """Put a bid that was sent in the book. This is for those that bid on one side only."""
        book = self.context.book
        slot = self.slots[0]
        if bid.steps is None:
            price = bid.price_per_mwh
            book.place_one(slot, abs(price), bid.quantity_kw if price else 0.0, self._is_capped)
        else:
            book.place(slot, buying(bid) or selling(bid), self._is_capped)

    def place_built_in(self) -> None:
        raise NotImplementedError


def buying(bid: Bid) -> list[tuple[float, float]]:
    """The prices and quantities of its steps that buy, the highest first."""
    steps = [(-step.price_per_mwh, step.quantity_kw) for step in bid.all_steps if step.price_per_mwh < 0]
    return sorted(steps, reverse=True)


def selling(bid: Bid) -> list[tuple[float, float]]:
    """The same for those that sell, the lowest first."""
    return sorted([(step.price_per_mwh, step.quantity_kw) for step in bid.all_steps if step.price_per_mwh > 0])
