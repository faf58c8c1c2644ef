"""The controller: packets and the time go in; packets, slices and power-flow requests come out.

What always holds:
- It has no socket, no sleep and no clock. The same calls give the same results.
- One `step` moves a position by at most the ramp limit, however many cycles were skipped before it.
- Between `step` and `due` nothing can change, so a driver may skip those cycles. They are paid for all the same.
- Before the first power flow, and while muted, nothing is dispatched or paid. It then starts from where the pools are.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...market import Auction, Clearing, Positions, SolverFailure
from ...protocols import Packet, Site
from ...protocols.clock import CYCLES_PER_MINUTE, CYCLES_PER_S, cycle_at, time_of
from ...protocols.messages import (
    Bid,
    Contract,
    Dispatch,
    Message,
    MeterReading,
    PoolReport,
    Route,
    TenantReading,
    WindSample,
    time_of_reading,
)
from ...protocols.terms import Quote, Schedule
from .bidding import Delivery, OrderBook
from .contracts import Contracts, contract_quote
from .dispatcher import Dispatcher
from .flows import FlowRequest, FlowResult, grid_state
from .levels import Levels
from .observer import Observer
from .tally import Slice, Tally

Output = Packet[Message] | FlowRequest | Slice

LONGEST_GAP_S = 7 * 86_400  # A longer absence is not accounted for.
_FLOW_PHASE = 5 * CYCLES_PER_S  # Into each minute, so that readings taken on the minute have arrived.


class Controller:
    """`time_scale` is site seconds per wall second. It stretches the heartbeat and a command's validity, which guard
    the link and so belong to the wall clock. `contracts` are those of the site's files. `cycle` is the last one run,
    and `cleared_at` the last in which the bids or the network had changed."""

    def __init__(self, site: Site, start_s: float, time_scale: float = 1.0, contracts: Iterable[Schedule] = ()) -> None:
        self.site = site
        self.solver_fault: str | None = None
        self.due = self._flow_due = cycle_at(start_s)
        self.cycle = self.cleared_at = self.due - 1
        self._halted = self._muted = self._speaking = False

        buyers, traders = len(site.buyers), len(site.traders)
        self._index = {unit.id: index for index, unit in enumerate(site.units)}
        self._buys = [index < buyers for index in range(traders)]
        self._sign = np.where(self._buys, 1.0, -1.0)
        self._pools = slice(buyers, traders)
        self._full_kw = np.array([unit.nominal_kw * (unit.kind == "pool") for unit in site.units])

        self._observer, self._book, self._levels = Observer(site), OrderBook(site), Levels(site)
        self._contracts, self._dispatcher = Contracts(site, contracts), Dispatcher(site, time_scale)
        self._deliveries = {index: Delivery(time_scale) for index in range(buyers, traders)}
        self._admitted = np.full(len(site.pools), not site.market.require_reports)  # Trusted, or seen to follow.
        self._models = [pool.model for pool in site.pools]
        self._tally = Tally(list(self._index), self.due)
        lots = [0.0] * buyers + [pool.model.kw_per_server for pool in site.pools]
        self._positions = Positions(self._buys, lots, site.market.ramp_kw_per_cycle)
        self._auction: Auction | None = None
        self.clearing: Clearing | None = None
        self._cleared_book: bytes | None = None
        self._unreported_flow: FlowResult | None = None

    @property
    def at_rest(self) -> bool:
        """No position is held, and everyone has been told."""
        return not (self._positions.held_kw.any() or (self._speaking and self._dispatcher.behind))

    @property
    def traded_kw(self) -> tuple[float, float]:
        """What the pools shed, and what the buyers have covered."""
        held_kw = self._positions.held_kw
        return float(held_kw[self._pools].sum()), float(held_kw[: self._pools.start].sum())

    @property
    def findings(self) -> dict[str, Any]:
        """The controller's part of the status, by the names of its fields."""
        return {"stale": self.stale_inputs, "not_following": self.not_following}

    @property
    def stale_inputs(self) -> list[str]:
        return self._observer.stale

    @property
    def not_following(self) -> list[str]:
        """The pools that are out of the market for ignoring dispatch."""
        return [self.site.units[index].id for index, delivery in self._deliveries.items() if not delivery.follows]

    def receive(self, packet: Packet[Message], now_s: float) -> None:
        """Take a packet that `Topics.of_daemon` would accept, or a dispatch from before a restart.

        It counts from the next cycle.
        """
        address, body = packet
        ts, index = time_of_reading(body, now_s), self._index.get(address)
        if self.due > self.cycle + 1:
            self._wake(now_s)
        # isinstance is slow on pydantic's classes.
        if type(body) is MeterReading:
            self._observer.meter(int(address), ts, body.p_kw, body.q_kvar)
        elif index is None:  # Prices, events and a cluster's other sites are for the books.
            return
        elif type(body) is Bid:
            self._book.add(index, ts, body)
        elif type(body) is WindSample:
            kw = self.site.buyers[index].wind_kw(body.speed_m_s or 0.0) if body.p_kw is None else body.p_kw
            self._observer.sample(index, ts, max(0.0, kw))
        elif isinstance(body, PoolReport | TenantReading):
            self._observer.sample(index, ts, body.p_kw)
            if isinstance(body, PoolReport) and ts >= self._dispatcher.reports.get(index, (ts,))[0]:
                self._dispatcher.reports[index] = ts, body
                self._deliveries[index].reported(ts, body.busy_servers)
                self._admitted[index - self._pools.start] = self._deliveries[index].follows
        elif isinstance(body, Contract):
            self._contracts.add(contract_quote(self.site, address, body, now_s))
        elif isinstance(body, Dispatch):
            self._dispatcher.orders[index] = body

    def receive_posted(self, posted: Packet[Message] | Quote, now_s: float) -> None:
        """Take the books' output. Contracts, planned bids and routes matter here, and never change the past."""
        if isinstance(posted, Quote):
            self._contracts.add(posted)
        elif isinstance(posted.body, Route):
            self._levels.routes[posted.address, posted.body.start] = posted.body
        self._wake(now_s)

    def receive_flow(self, result: FlowResult, now_s: float) -> None:
        buses = [self.site.grid.index[trader.bus] + 1 for trader in self.site.traders]
        self._auction = Auction(result.network, buses, self._buys, self.site.market.mode)
        self._cleared_book, self.clearing, self._unreported_flow = None, None, result
        self._wake(now_s)

    def restrain(self, now_s: float, halted: bool = False, muted: bool = False) -> None:
        """`halted` winds every position down. `muted` stops dispatch and payment, for when the pools cannot hear."""
        if (halted, muted) != (self._halted, self._muted):
            self._halted, self._muted = halted, muted
            self._wake(now_s)

    def step(self, cycle: int) -> list[Output]:
        """Run one cycle, later than the last."""
        self.cycle = cycle
        outputs: list[Output] = [*self._tally.advance(cycle)]
        self._contracts.advance(now_s := time_of(cycle))
        self._observer.advance(now_s)
        if self._levels.aim(cycle, at_once=not self._speaking):
            outputs += self._tally.cut(cycle)  # So that what was sold within an event is known exactly.
        outputs += self._trade(cycle)
        held_kw, contract_kw, baseline_kw = self._positions.held_kw * self._sign, self._contracts.kw, self._full_kw
        if not self._levels.as_usual:
            contract_kw, baseline_kw = contract_kw + self._shift_kw(), baseline_kw + self._shift_kw()
        self._tally.hold(held_kw, self._positions.price_per_mwh, contract_kw, self._observer.draw_kw, baseline_kw)

        if cycle >= self._flow_due:
            outputs.append(self.flow_request(time_of(cycle)))
            # Routes are repeated, for any site that has restarted.
            outputs += [Packet(name, route) for (name, _), route in self._levels.routes.items()]
            self._flow_due = cycle + CYCLES_PER_MINUTE - (cycle - _FLOW_PHASE) % CYCLES_PER_MINUTE
        timers = [self._flow_due, self._tally.due, *self._levels.edges(cycle)]
        if self._speaking:
            timers += [
                cycle + 1 if self._positions.moving or self._levels.moving else self._dispatcher.due,
                self._book.expiry,
            ]
        self.due = min(timers)
        return outputs

    def skip_to(self, cycle: int) -> list[Slice]:
        """Account for an absence since the last cycle: nothing was traded, and contracts went on. Leaves it muted."""
        self._muted, self.due, slices = True, self.cycle + 1, []
        if cycle - self.cycle > LONGEST_GAP_S * CYCLES_PER_S:
            slices, self._tally, self.due = self.close(self.due), Tally(list(self._index), cycle), cycle
        while self.due < cycle:
            slices += [output for output in self.step(self.due) if isinstance(output, Slice)]
        self.due = self._flow_due = max(cycle, self.cycle + 1)
        return slices

    def checkpoint(self, cycle: int) -> list[Slice]:
        """The open minute as far as this cycle. Longer slices with the same start will replace these."""
        return self._tally.peek(min(max(cycle, self.cycle), self._tally.due))

    def close(self, cycle: int) -> list[Slice]:
        """Hand over the trades of every cycle before this one."""
        cycle = max(cycle, self.cycle)
        return self._tally.advance(cycle) + self._tally.cut(cycle)

    def flow_request(self, now_s: float) -> FlowRequest:
        """The metered state, brought up to date with the wind and the pools, and its reference."""
        view = self._observer
        reference_kw = view.bus_kw(view.reference_draw_kw(self._contracts.kw) + self._shift_kw())
        metered_kw, draw_kw = view.bus_kw(view.draw_kw), view.draw_kw.copy()
        draw_kw[self._pools] = (self._full_kw + self._shift_kw())[self._pools]
        shed_kw = (draw_kw - view.draw_kw)[self._pools].tolist()
        shed = sum(kw / pool.model.kw_per_server for pool, kw in zip(self.site.pools, shed_kw, strict=True))
        return FlowRequest(
            now_s,
            metered_kw,
            reference_kw,
            view.bus_kvar,
            view.estimated_meters,
            reduction_kw=view.bus_kw(draw_kw) - metered_kw,
            wind_kw=view.wind_kw,
            shortage_kw=float(self._shortage_kw().sum()),
            busy_servers=round(self._levels.busy.sum() - shed),
        )

    def _shortage_kw(self) -> np.ndarray:
        view, buyers = self._observer, slice(self._pools.start)
        return (np.maximum(view.draw_kw - self._contracts.kw, 0.0) * (view.heard & view.fresh))[buyers]

    def _shift_kw(self) -> np.ndarray:
        """What an event adds to each unit's usual draw. Its retailer answers for that, so the contract moves too."""
        shift_kw = np.zeros(len(self._index))
        shift_kw[self._pools] = self._levels.shift_kw
        return shift_kw

    def _wake(self, now_s: float) -> None:
        self.due = min(self.due, max(self.cycle, cycle_at(now_s)) + 1)

    def _trade(self, cycle: int) -> list[Packet[Message]]:
        auction, positions, was_speaking = self._auction, self._positions, self._speaking
        self._speaking = auction is not None and not self._muted
        if auction is None or self._muted:
            positions.start_at(np.zeros(len(self._buys)), np.zeros(len(self._buys)))
            for delivery in self._deliveries.values():
                delivery.forget()
            return []
        if not was_speaking:
            positions.start_at(*self._dispatcher.pick_up(time_of(cycle), self._levels.busy))
            self._cleared_book = None
        self._clear(auction, cycle)
        held_before_kw = positions.held_kw
        if positions.moving:
            positions.step()
        if not self._levels.as_usual:
            self._levels.step(held_before_kw[self._pools], positions.held_kw[self._pools])

        orders = self._dispatcher.dispatch(cycle, positions.held_kw, positions.price_per_mwh, self._levels.busy)
        now_s, buyers, level = time_of(cycle), self._pools.start, self._levels.busy
        for index, (_, order) in orders.items():
            if index >= buyers:
                busy = order.busy_servers or 0
                self._deliveries[index].ordered(now_s, busy, int(level.item(index - buyers)) - busy)
                if not order.verified:
                    self._observer.assume(index, now_s, self._models[index - buyers].power_kw(busy))
        packets: list[Packet[Message]] = [*orders.values()]
        if self._unreported_flow and self.clearing:
            packets.append(Packet("", grid_state(self.site.grid, self._unreported_flow, auction, self.clearing)))
            self._unreported_flow = None
        return packets

    def _clear(self, auction: Auction, cycle: int) -> None:
        view = self._observer
        price, quantity = self._book.at(cycle, self._shortage_kw(), self._levels.for_sale_kw)
        quantity[self._pools] *= self._admitted & view.fresh[self._pools]
        if self._halted:
            quantity[:] = 0.0
        if (book := price.tobytes() + quantity.tobytes()) == self._cleared_book:
            return
        self._cleared_book, self.cleared_at = book, cycle
        try:
            self.clearing, self.solver_fault = auction.clear(price, quantity), None
        except SolverFailure as failure:
            self.clearing, self.solver_fault = None, str(failure)
        self._positions.aim(self.clearing or Clearing(0 * price, 0 * price, 0.0, 0 * price), price)
