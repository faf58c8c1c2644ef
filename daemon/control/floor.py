"""The participants and what they share, and the trading that one cycle does among them."""

from collections.abc import Sequence

import numpy as np

from ...market.bounds import greater
from ...protocols import Packet, Site
from ...protocols.clock import CYCLES_PER_MINUTE, time_of
from ...protocols.messages import Message
from ...protocols.terms import Quote, Schedule
from .book import NEVER, OrderBook
from .contracts import Contracts
from .dispatcher import Dispatcher
from .exchange import Exchange
from .flows import FlowResult
from .holdings import Holdings
from .observing.observer import Observer
from .operator_exchange import OperatorExchange
from .participants import consumers_of
from .participants.base import Context, Participant, Trader
from .participants.operator import Operator
from .prices import KnownPrices
from .routes import Routes
from .views import Views


class TradingFloor:
    """`consumers` go by unit, and the `traders` are the first of them."""

    def __init__(self, site: Site, start_s: float, time_scale: float, schedules: Sequence[Schedule]) -> None:
        self.consumers = consumers_of(site)
        self.traders = [one for one in self.consumers if isinstance(one, Trader)]
        self.operator = Operator(site, self.consumers, schedules, start_s)

        # Every trader's first leg comes first, so that on most sites a slot is a trader.
        legs = [trader.legs[0] for trader in self.traders] + [leg for one in self.traders for leg in one.legs[1:]]
        owners: list[Participant] = [self.consumers[leg.owner] for leg in legs]
        if site.operator.trades:
            owners.append(self.operator)
        book = OrderBook(legs)
        holdings = Holdings(len(owners))
        observer = Observer(site, [one.draw for one in self.consumers])
        contracts = Contracts(site, schedules)
        prices = KnownPrices(site, schedules)
        self.context = Context(
            observer, book, holdings, contracts, prices, Routes(), [0.0] * len(site.units), time_scale
        )

        everyone = [*self.consumers, self.operator]
        slots: dict[Participant, list[int]] = {one: [] for one in everyone}
        for slot, owner in enumerate(owners):
            slots[owner].append(slot)
        for one in everyone:
            one.join(self.context, slots[one])
        self._active = [one for one in everyone if one.active]

        self.exchange = Exchange(site, book, holdings)
        if site.operator.trades:
            self.exchange = OperatorExchange(site, book, holdings, self.operator, self.consumers)
        self.dispatcher = Dispatcher(site, time_scale, holdings, owners)
        self._terms_due = 0
        self.views = Views(self.context, site.market.max_dispatches_per_cycle)

    @property
    def overbought(self) -> list[str]:
        """Those whose own bid has got them clearly more cover than their shortage."""
        book = self.context.book
        held_kw = self.context.holdings.table[0, : len(book.legs)]
        legs = np.flatnonzero(self.exchange.is_cover & (held_kw > 1.05 * np.array(book.available_kw) + 1)).tolist()
        return [self.traders[leg].id for leg in legs if self.traders[leg].has_own_bid]

    def due_after(self, cycle: int) -> int:
        """The next cycle in which anything can change by itself."""
        context = self.context
        if self.views.waiting or (context.speaking and self.exchange.positions.moving):
            return cycle + 1
        due = context.routes.due
        if context.speaking:
            due = min(due, self.dispatcher.due, self.exchange.due, context.book.expiry)
            for one in self._active:
                if one.due < due:
                    due = one.due
        return greater(due, cycle + 1)

    def receive_quote(self, quote: Quote, from_topic: bool) -> None:
        self.context.contracts.add(quote)
        self.context.prices.add(quote, from_topic)
        self._terms_due = 0

    def receive_flow(self, flow: FlowResult, now_s: float) -> None:
        context = self.context
        self.exchange.receive_network(flow.network)
        self.operator.measurements.receive_flow(flow, self.exchange.auction.bus_factor, now_s)
        self.operator.offer()
        context.cover_ratio = self.exchange.cover_ratio
        context.has_input = True
        context.observer.changed.update(one.unit for one in self.traders if one.bids_by_losses)

    def prepare(self, cycle: int) -> bool:
        """Bring everything up to this cycle. Returns whether the minute's slice must end here."""
        context = self.context
        now_s = time_of(cycle)
        observer = context.observer
        if cycle >= self._terms_due:
            self._look_up_terms(cycle)
        observer.advance(now_s)
        if cycle >= context.routes.due:
            context.routes.advance(cycle)
        if cycle >= context.book.expiry:
            self._drop_old_bids(cycle)
        for unit in observer.changed:
            self.consumers[unit].offer()
        must_cut = False
        for one in self._active:
            must_cut |= one.prepare(cycle)
        context.has_input = False
        return must_cut

    def trade(self, cycle: int, may_speak: bool) -> list[Packet[Message]]:
        """Returns the dispatch and the views."""
        context, exchange = self.context, self.exchange
        was_speaking = context.speaking
        context.speaking = may_speak and exchange.network is not None
        packets = []
        if context.speaking:
            if not was_speaking:
                self._resume(time_of(cycle))
            exchange.step(cycle, context.halted)
            for one in self._active:
                one.follow(cycle)
            exchange.balance()
            packets = self.dispatcher.dispatch(cycle)
        elif was_speaking:
            self._fall_silent(time_of(cycle))
        changed = context.observer.changed
        if self.views.watched:
            changed.update(one.unit for one in self._active if isinstance(one, Trader))
            packets += self.views.step(cycle, sorted(changed))
        changed.clear()
        return packets

    def _look_up_terms(self, cycle: int) -> None:
        """Contracts and prices change on the minute, or when a quote arrives."""
        context = self.context
        self._terms_due = (cycle // CYCLES_PER_MINUTE + 1) * CYCLES_PER_MINUTE
        recontracted = context.contracts.advance(time_of(cycle))
        context.observer.changed.update(recontracted)
        context.observer.redrawn.update(recontracted)
        if context.prices.advance(time_of(cycle)):
            context.observer.changed.update(range(len(self.traders)))

    def _drop_old_bids(self, cycle: int) -> None:
        for trader in self.traders:
            if trader.bid_until <= cycle:
                trader.drop_bid()
        self.context.book.expiry = min((trader.bid_until for trader in self.traders), default=NEVER)

    def _resume(self, now_s: float) -> None:
        """Start from where the devices are."""
        held_kw, price = np.zeros((2, len(self.context.book.legs)))
        for trader in self.traders:
            order = self.dispatcher.order_in_force(trader.id, now_s)
            for slot, position in zip(trader.slots, trader.resume(now_s, order), strict=True):
                held_kw[slot], price[slot] = position
        self.exchange.start_at(held_kw, price)
        self.dispatcher.restart()

    def _fall_silent(self, now_s: float) -> None:
        self.exchange.start_at(*np.zeros((2, len(self.context.book.legs))))
        for trader in self.traders:
            trader.fall_silent(now_s)
