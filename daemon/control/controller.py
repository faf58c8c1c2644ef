"""The controller: packets and the time go in; packets, slices and power-flow requests come out.

What always holds:
- It has no socket, no sleep and no clock. The same calls give the same results.
- One `step` moves a position by at most the ramp limit, however many cycles were skipped before it.
- Between `step` and `due` nothing can change, so a driver may skip those cycles. They are paid for all the same.
- Before the first power flow, and while muted, nothing is dispatched or paid. It then starts from where the pools are.
"""

from collections.abc import Iterable
from typing import Any

from ...market import Clearing
from ...market.bounds import greater
from ...protocols import Packet, Site
from ...protocols.clock import CYCLES_PER_MINUTE, CYCLES_PER_S, cycle_at, time_of
from ...protocols.messages import Bid, Contract, Dispatch, Message, MeterReading, PriceQuote, Route, time_of_reading
from ...protocols.terms import Quote, Schedule
from .contracts import contract_quote
from .floor import TradingFloor
from .flows import FlowRequest, FlowResult, GridRequest, grid_state
from .participants.base import Participant
from .prices import price_quotes
from .tally import Slice, Sums, Tally

Output = Packet[Message] | FlowRequest | GridRequest | Slice
LONGEST_GAP_S = 7 * 86_400  # A longer absence is not accounted for.
_FLOW_PHASE = 5 * CYCLES_PER_S  # Into each minute, so that readings taken on the minute have arrived.


class Controller:
    """`time_scale` is site seconds per wall second. It stretches the heartbeat and a command's validity, which guard
    the link and so belong to the wall clock. `contracts` are the schedules of the site's files: its contracts, its
    prices and the operator's target. `cycle` is the last one run. With `defers_grid`, a power flow's message is left to
    the driver, as a GridRequest, since on a large feeder it is too slow for a cycle."""

    def __init__(self, site: Site, start_s: float, time_scale: float = 1.0, contracts: Iterable[Schedule] = ()) -> None:
        self.site = site
        self.due = self._flow_due = cycle_at(start_s)
        self.cycle = self.due - 1
        self._halted = self._muted = self.defers_grid = False
        self._floor = floor = TradingFloor(site, start_s, time_scale, list(contracts))
        self._context = floor.context
        self._observer = floor.context.observer
        self._exchange = floor.exchange

        self._by_address: dict[str, Participant] = {one.id: one for one in floor.consumers}
        self._by_address[""] = floor.operator
        self._traders = {trader.id: trader for trader in floor.traders}
        self._bus_at = {str(bus): index for index, bus in enumerate(site.grid.buses)}
        self._buyers = [trader.unit for trader in floor.traders if trader.legs[0].side == "cover"]
        self._is_mover = [one.is_mover for one in floor.consumers]
        self._two_sided = site.operator.trades or bool(self._exchange.is_raise.any())
        self._tally = Tally([unit.id for unit in site.units], floor.context.book.legs, self._two_sided, self.due)
        self._unreported_flow: FlowResult | None = None

    @property
    def clearing(self) -> Clearing | None:
        return self._exchange.clearing

    @property
    def cleared_at(self) -> int:
        """The last cycle in which the bids or the network had changed."""
        return self._exchange.cleared_at

    @property
    def solver_fault(self) -> str | None:
        return self._exchange.fault

    @property
    def at_rest(self) -> bool:
        """No position is held, and everyone has been told."""
        floor = self._floor
        if not self._context.speaking:
            return True
        is_commanded = any(trader.is_commanded for trader in floor.traders)
        return not (any(self._context.holdings.kw) or is_commanded or floor.dispatcher.behind)

    @property
    def traded_kw(self) -> tuple[float, float]:
        """What the sellers give, and what the buyers have covered."""
        held_kw = self._context.holdings.table[0, : len(self._exchange.is_lower)]
        return float(held_kw @ self._exchange.is_lower), float(held_kw @ self._exchange.is_cover)

    @property
    def stale_inputs(self) -> list[str]:
        head = ["head"] if self._floor.operator.measurements.head.is_stale else []
        return [*self._observer.freshness.stale, *head]

    @property
    def not_following(self) -> list[str]:
        """Those that are out of the market for ignoring dispatch."""
        return [trader.id for trader in self._floor.traders if not trader.follows]

    @property
    def findings(self) -> dict[str, Any]:
        """The controller's part of the status, by the names of its fields."""
        return {
            "stale": self.stale_inputs,
            "not_following": self.not_following,
            "suspect": self._observer.suspect | self._floor.operator.measurements.suspect,
            "overbought": self._floor.overbought,
            "unmet": self._exchange.unmet,
        }

    def watch(self, ids: Iterable[str]) -> None:
        """From now on, `step` also returns these traders' views. That changes no dispatch."""
        self._floor.views.watch(self._traders[name] for name in ids)

    def receive(self, packet: Packet[Message], now_s: float) -> None:
        """Take a packet that `Topics.of_daemon` would accept, or a dispatch from before a restart.

        It counts from the next cycle.
        """
        address, body = packet
        ts = time_of_reading(body, now_s)
        if self.due > self.cycle + 1:
            self._wake(now_s)
        self._context.has_input = True
        # isinstance is slow on pydantic's classes.
        if type(body) is Bid:
            if trader := self._traders.get(address):
                trader.take_bid(body, ts)
        elif type(body) is MeterReading:
            self._observer.meter(at := self._bus_at[address], ts, body.p_kw, body.q_kvar)
            if body.voltage_pu is not None:
                self._floor.operator.measurements.margins.receive(at, ts, body.voltage_pu)
        elif type(body) is Dispatch:
            self._floor.dispatcher.orders[address] = body
        elif type(body) is PriceQuote:
            for quote in price_quotes(self.site, body, now_s):
                self._floor.receive_quote(quote, from_topic=True)
        elif type(body) is Contract:
            self._floor.receive_quote(contract_quote(self.site, address, body, now_s), from_topic=True)
        elif participant := self._by_address.get(address):  # Events and a cluster's other sites are for the books.
            participant.receive(body, ts)

    def receive_posted(self, posted: Packet[Message] | Quote, now_s: float) -> None:
        """Take the books' output. Contracts, planned bids, prices and routes matter here, and never change the past."""
        if isinstance(posted, Quote):
            self._floor.receive_quote(posted, from_topic=False)
        elif isinstance(posted.body, Route):
            self._context.routes.add(posted.address, posted.body)
        self._wake(now_s)

    def receive_flow(self, result: FlowResult, now_s: float) -> None:
        self._floor.receive_flow(result, now_s)
        self._unreported_flow = result
        self._wake(now_s)

    def restrain(self, now_s: float, halted: bool = False, muted: bool = False) -> None:
        """`halted` winds every position down. `muted` stops dispatch and payment, for when the pools cannot hear."""
        if (halted, muted) != (self._halted, self._muted):
            self._halted, self._muted = halted, muted
            self._context.halted = halted
            self._context.book.changed = True
            self._wake(now_s)

    def step(self, cycle: int) -> list[Output]:
        """Run one cycle, later than the last."""
        self.cycle = cycle
        outputs: list[Output] = []
        if cycle >= self._tally.due:
            outputs += self._tally.advance(cycle)
        if self._floor.prepare(cycle):
            outputs += self._tally.cut(cycle)
        outputs += self._floor.trade(cycle, may_speak=not self._muted)
        if self._unreported_flow and self._context.speaking and (clearing := self.clearing):
            outputs.append(self._report(self._unreported_flow, clearing))
            self._unreported_flow = None
        self._set_rates(cycle)
        if cycle >= self._flow_due:
            outputs.append(self.flow_request(time_of(cycle)))
            outputs += self._context.routes.packets()  # Again, for any site that has restarted.
            self._flow_due = cycle + CYCLES_PER_MINUTE - (cycle - _FLOW_PHASE) % CYCLES_PER_MINUTE
        self.due = self._floor.due_after(cycle)
        if self.due > cycle + 1:
            self.due = min(self.due, self._flow_due, self._tally.due)
        return outputs

    def skip_to(self, cycle: int) -> list[Slice]:
        """Account for an absence since the last cycle: nothing was traded, and contracts went on. Leaves it muted."""
        self._muted = True
        self.due = self.cycle + 1
        slices = []
        if cycle - self.cycle > LONGEST_GAP_S * CYCLES_PER_S:
            slices = self.close(self.due)
            self._tally.start_at(cycle)
            self.due = cycle
        while self.due < cycle:
            slices += [output for output in self.step(self.due) if isinstance(output, Slice)]
        self.due = self._flow_due = max(cycle, self.cycle + 1)
        return slices

    def checkpoint(self, cycle: int) -> list[Slice]:
        """The open minute as far as this cycle. Longer slices with the same start will replace these."""
        return self.open_sums(cycle).slices()

    def open_sums(self, cycle: int) -> Sums:
        """What `checkpoint` is made from, for a driver that makes the slices off the cycle's path."""
        return self._tally.peek(min(max(cycle, self.cycle), self._tally.due))

    def close(self, cycle: int) -> list[Slice]:
        """Hand over the trades of every cycle before this one."""
        cycle = max(cycle, self.cycle)
        return self._tally.advance(cycle) + self._tally.cut(cycle)

    def flow_request(self, now_s: float) -> FlowRequest:
        """The metered state, brought up to date with the latest reports. Its reference has every shortage taken out
        and every move put back."""
        observer, traders = self._observer, self._floor.traders
        reference_kw = observer.untraded_kw.copy()
        for buyer in self._buyers:
            reference_kw[buyer] = min(reference_kw[buyer], self._context.contracts.kw[buyer])
        metered_kw = observer.bus_kw(observer.draw_kw)
        head_kw, voltage_pu = self._floor.operator.measurements.for_flow(now_s)
        return FlowRequest(
            now_s,
            metered_kw,
            observer.bus_kw(reference_kw),
            observer.bus_kvar.copy(),
            observer.estimated_meters,
            reduction_kw=observer.bus_kw(observer.untraded_kw) - metered_kw,
            wind_kw=observer.generation_kw,
            shortage_kw=sum(self._context.book.available_kw[buyer] for buyer in self._buyers),
            busy_servers=round(sum(trader.busy_servers for trader in traders)),
            head_kw=head_kw,
            voltage_pu=voltage_pu,
        )

    def _report(self, flow: FlowResult, clearing: Clearing) -> Output:
        if self.defers_grid:
            return GridRequest(flow.request.ts, self.site.market.mode, clearing)
        return Packet("", grid_state(self.site.grid, flow, self._exchange.auction, clearing))

    def _wake(self, now_s: float) -> None:
        cycle = cycle_at(now_s)
        if cycle < self.due:
            self.due = greater(cycle, self.cycle) + 1

    def _set_rates(self, cycle: int) -> None:
        """What the tally counts from this cycle on."""
        tally, context, observer = self._tally, self._context, self._observer
        tally.set_trades(cycle, context.holdings, self._exchange.factors)
        if self._two_sided:
            tally.set_operators_trade(cycle, *self._exchange.operators_trade())
        for unit in observer.redrawn:
            contract_kw = context.contracts.kw[unit] + context.shift_kw[unit]
            baseline_kw = observer.untraded_kw[unit] if self._is_mover[unit] else 0.0
            tally.set_draw(cycle, unit, contract_kw, observer.draw_kw[unit], baseline_kw)
        observer.redrawn.clear()
