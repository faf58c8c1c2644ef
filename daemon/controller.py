"""The controller: packets and the time go in; packets, records and power-flow requests come out.

What always holds:
- It has no socket, no sleep and no clock. The same calls give the same results.
- One `step` moves a position by at most the ramp limit, however many cycles were skipped before it.
- Between `step` and `due` nothing can change, so a driver may skip those cycles. They are paid for all the same.
- Nothing is traded before the first power flow, or while `halted`.
"""

import math
from collections.abc import Iterable

import numpy as np

from ..market import Auction, Clearing, Positions, SolverFailure
from ..protocols import Packet, Site
from ..protocols.clock import CYCLES_PER_MINUTE, CYCLES_PER_S, cycle_at, time_of
from ..protocols.messages import (
    Bid,
    Contract,
    Dispatch,
    EventCall,
    Message,
    MeterReading,
    PoolReport,
    PriceQuote,
    Route,
    TenantReading,
    WindSample,
)
from ..protocols.terms import PRICES, Quote, Schedule
from .contracts import Contracts
from .flows import FlowRequest, FlowResult, grid_state
from .levels import Levels
from .observer import Observer
from .records import Call, Reading, Record, Slice
from .tally import Tally

Output = Packet[Message] | FlowRequest | Record

_BID_CYCLES = 60 * CYCLES_PER_S
_HEARTBEAT_S = 0.5  # Half the promised second, so that a late cycle does not break the promise.
_FLOW_PHASE = 5 * CYCLES_PER_S  # Into each minute, so that readings taken on the minute have arrived.


class Controller:
    """`time_scale` is site seconds per wall second. It stretches the heartbeat and a command's validity, which guard
    the link and so belong to the wall clock. `contracts` are those of the site's files."""

    def __init__(self, site: Site, start_s: float, time_scale: float = 1.0, contracts: Iterable[Schedule] = ()) -> None:
        self.site = site
        self.solver_fault: str | None = None
        self.due = self._flow_due = self._heartbeat_due = cycle_at(start_s)
        self._cycle = self.due - 1
        self._halted = False
        self._heartbeat_cycles = max(1, int(_HEARTBEAT_S * time_scale * CYCLES_PER_S))
        self._valid_for_s = site.market.valid_for_s * time_scale

        traders, buyers = site.traders, len(site.buyers)
        self._index = {unit.id: index for index, unit in enumerate(site.units)}
        self._buys = [index < buyers for index in range(len(traders))]
        self._sign = np.where(self._buys, 1.0, -1.0)
        self._own_bid = np.array([trader.bid_per_mwh for trader in traders])
        self._pools, self._levels = slice(buyers, len(traders)), Levels(site)
        self._contracts = Contracts(site, contracts)
        self._metered_buses = {buyer.bus for buyer in site.buyers}

        self._observer = Observer(site)
        self._tally = Tally(list(self._index), self.due)
        lots = [0.0] * buyers + [pool.model.kw_per_server for pool in site.pools]
        self._positions = Positions(self._buys, lots, site.market.ramp_kw_per_cycle)
        self._bids: dict[int, tuple[int, Bid]] = {}
        self._auction: Auction | None = None
        self._clearing: Clearing | None = None
        self._cleared_book: bytes | None = None
        self._unreported_flow: FlowResult | None = None
        self._sent = np.full((3, len(traders)), np.nan)

    @property
    def at_rest(self) -> bool:
        """No position is held."""
        return not self._positions.held_kw.any()

    def receive(self, packet: Packet[Message], now_s: float) -> list[Record]:
        """Take a packet that `Topics.of_daemon` would accept. It counts from the next cycle."""
        address, body = packet
        ts = now_s if body.ts is None else min(body.ts, now_s)
        self._wake(now_s)
        match body:
            case MeterReading():
                self._observer.meter(int(address), ts, body.p_kw, body.q_kvar)
                if int(address) in self._metered_buses:
                    return [Reading(f"meter/{address}", ts, body.p_kw, body.energy_kwh)]
            case WindSample():
                member = self._index[address]
                kw = self.site.buyers[member].wind_kw(body.speed_m_s or 0.0) if body.p_kw is None else body.p_kw
                self._observer.sample(member, ts, max(0.0, kw))
            case PoolReport() | TenantReading():
                if address in self._index:  # A cluster's other sites are not on this feeder.
                    self._observer.sample(self._index[address], ts, body.p_kw)
                return [Reading(f"{body.kind}/{address}", ts, body.p_kw, getattr(body, "energy_kwh", None))]
            case PriceQuote():
                span = body.span(now_s, self.site.settlement.period_s)
                return [Quote(name, *span, price) for name in PRICES if (price := getattr(body, name)) is not None]
            case Contract():
                quote = Quote(f"contract/{address}", *body.span(now_s, self.site.settlement.period_s), body.contract_kw)
                self.receive_posted(quote, now_s)
                return [quote]
            case EventCall():
                retail = next(own.retail_price_per_kwh for own in self.site.data_centers.sites if own.name == address)
                return [
                    Call(address, *body.span(now_s, self.site.settlement.period_s), now_s, body.instruction(retail))
                ]
            case Bid():
                self._bids[self._index[address]] = cycle_at(ts) + 1 + _BID_CYCLES, body
        return []

    def receive_posted(self, posted: Packet[Message] | Quote, now_s: float) -> None:
        """Take the books' output. Contracts, planned bids and routes matter here, and never change the past."""
        if isinstance(posted, Quote):
            self._contracts.add(posted)
        elif isinstance(posted.body, Route):
            self._levels.routes[posted.address, posted.body.start] = posted.body
        self._wake(now_s)

    def receive_flow(self, result: FlowResult, now_s: float) -> None:
        buses = [trader.bus for trader in self.site.traders]
        self._auction = Auction(result.network, buses, self._buys, self.site.market.mode)
        self._cleared_book, self._clearing, self._unreported_flow = None, None, result
        self._wake(now_s)

    def halt(self, halted: bool, now_s: float) -> None:
        """Wind every position down, or let trading resume."""
        if halted != self._halted:
            self._halted = halted
            self._wake(now_s)

    def step(self, cycle: int) -> list[Output]:
        """Run one cycle, later than the last."""
        self._cycle = cycle
        outputs: list[Output] = [*self._tally.advance(cycle)]
        self._bids = {member: bid for member, bid in self._bids.items() if bid[0] > cycle}
        self._contracts.advance(time_of(cycle))
        if self._levels.aim(cycle):
            outputs += self._tally.cut(cycle)  # So that what was sold within an event is known exactly.
        self._clear()
        held_before_kw = self._positions.held_kw
        if self._positions.moving:
            self._positions.step()
        self._levels.step(held_before_kw[self._pools], self._positions.held_kw[self._pools])
        outputs += self._dispatch(cycle)
        self._tally.hold(
            self._positions.held_kw * self._sign,
            self._positions.price_per_mwh,
            self._contracts.kw + self._shift_kw(),
            self._observer.draw_kw,
        )
        if self._unreported_flow and self._auction and self._clearing:
            outputs.append(Packet("", grid_state(self.site.grid, self._unreported_flow, self._auction, self._clearing)))
            self._unreported_flow = None
        if cycle >= self._flow_due:
            outputs.append(self.flow_request(time_of(cycle)))
            outputs += [
                Packet(name, route) for (name, _), route in self._levels.routes.items()
            ]  # For any that restarted.
            self._flow_due = cycle + CYCLES_PER_MINUTE - (cycle - _FLOW_PHASE) % CYCLES_PER_MINUTE
        timers = [self._flow_due, self._heartbeat_due, self._tally.due, *(expiry for expiry, _ in self._bids.values())]
        self.due = (
            cycle + 1 if self._positions.moving or self._levels.moving else min(timers + self._levels.edges(cycle))
        )
        return outputs

    def close(self, cycle: int) -> list[Slice]:
        """Hand over the trades of every cycle before this one."""
        cycle = max(cycle, self._cycle)
        return self._tally.advance(cycle) + self._tally.cut(cycle)

    def flow_request(self, now_s: float) -> FlowRequest:
        """The metered state, brought up to date with the wind and the pools, and its reference."""
        view = self._observer
        reference_kw = view.bus_kw(view.reference_draw_kw(self._contracts.kw) + self._shift_kw())
        return FlowRequest(now_s, view.bus_kw(view.draw_kw), reference_kw, view.bus_kvar, view.estimated_meters)

    def _shift_kw(self) -> np.ndarray:
        """What an event adds to each unit's usual draw. Its retailer answers for that, so the contract moves too."""
        shift_kw = np.zeros(len(self._index))
        shift_kw[self._pools] = self._levels.shift_kw
        return shift_kw

    def _wake(self, now_s: float) -> None:
        self.due = min(self.due, max(self._cycle, cycle_at(now_s)) + 1)

    def _book(self) -> tuple[np.ndarray, np.ndarray]:
        """Each participant's price and quantity: its own bid if it sent one, or else the built-in strategy's."""
        heard = self._observer.heard[: len(self._buys)]
        shortage = (self._observer.draw_kw - self._contracts.kw)[: len(heard)].clip(min=0) * heard
        most_kw = np.append(np.full(self._pools.start, math.inf), self._levels.for_sale_kw)
        price, quantity = self._own_bid.copy(), np.where(self._buys, shortage, most_kw)
        for member, (_, bid) in self._bids.items():
            price[member] = abs(bid.price_per_mwh)
            quantity[member] = min(bid.quantity_kw, most_kw[member]) if bid.price_per_mwh else 0.0
        if self.site.market.require_reports:
            quantity *= np.logical_or(heard, self._buys)
        return price, quantity * (not self._halted)

    def _clear(self) -> None:
        price, quantity = self._book()
        book = price.tobytes() + quantity.tobytes()
        if self._auction is None or book == self._cleared_book:
            return
        self._cleared_book = book
        try:
            self._clearing, self.solver_fault = self._auction.clear(price, quantity), None
        except SolverFailure as failure:
            self._clearing, self.solver_fault = None, str(failure)
        nothing = np.zeros(len(price))
        self._positions.aim(self._clearing or Clearing(nothing, nothing, 0.0, nothing), price)

    def _dispatch(self, cycle: int) -> list[Packet[Message]]:
        orders = np.round([self._positions.held_kw, self._positions.price_per_mwh], 6) + 0.0
        state = np.vstack([orders, self._shift_kw()[: len(self._buys)]])
        changed, self._sent = (state != self._sent).any(axis=0), state
        if cycle >= self._heartbeat_due:
            self._heartbeat_due = cycle + self._heartbeat_cycles
            changed[:] = True
        packets = []
        for index in np.flatnonzero(changed).tolist():
            kw, price = orders[:, index].tolist()
            order = {"covered_kw": kw} if self._buys[index] else self._pool_order(index, kw, cycle)
            body = Dispatch(ts=time_of(cycle), cycle=cycle, valid_for_s=self._valid_for_s, price_per_mwh=price, **order)
            packets.append(Packet(self.site.traders[index].id, body))
        return packets

    def _pool_order(self, index: int, kw: float, cycle: int) -> dict:
        pool, verified = self.site.pools[index - self._pools.start], bool(self._observer.heard[index])
        busy = int(self._levels.busy[index - self._pools.start]) - round(kw / pool.model.kw_per_server)
        if not verified:
            self._observer.sample(index, time_of(cycle), pool.model.power_kw(busy), measured=False)
        return {"reduction_kw": kw, "busy_servers": busy, "verified": verified}
