"""Runs the controller's cycles on the clock, and takes its outputs to where they go."""

import asyncio
import math
import time
from collections.abc import Callable

from ...protocols import Packet
from ...protocols.clock import Clock, cycle_at, time_of
from ...protocols.messages import Dispatch
from ..control.controller import Controller
from ..control.flows import FlowRequest, GridRequest
from .clock_watch import ClockWatch
from .ledger_writer import LedgerWriter
from .links import Links
from .power_flows import PowerFlows
from .timing import TICK_S, Timing


class Cycles:
    """`ticked` is the last cycle that the clock was seen to reach, whether or not it had anything to do."""

    def __init__(
        self,
        controller: Controller,
        clock: Clock,
        links: Links,
        writer: LedgerWriter,
        flows: PowerFlows,
        timing: Timing,
    ) -> None:
        self.ticked = controller.cycle
        self.watch = ClockWatch(clock, controller.site.market.valid_for_s + 1)
        self._controller = controller
        self._clock = clock
        self._links = links
        self._writer = writer
        self._flows = flows
        self._timing = timing
        self._open_cycle: int | None = None

    def run_if_open(self) -> None:
        """After an input. A cycle that had nothing to do at its tick can still be run, which spares the wait."""
        cycle = self._open_cycle
        if cycle is not None and self._controller.cycle < cycle == cycle_at(self._clock.now()):
            self._links.release()
            self._step(cycle)

    async def run(self, until_s: float, stop_at: Callable[[], float]) -> int:
        """Tick every 10 ms of wall time, and return the first cycle that was not run.

        Once `stop_at` is finite, positions wind down until they are at rest or the monotonic clock has passed it.
        """
        controller = self._controller
        cycles_per_tick = math.ceil(self._clock.speed)
        end = cycle_at(until_s) if math.isfinite(until_s) else math.inf
        while True:
            self._open_cycle = None
            self._links.poll()
            now_s = self._clock.now()
            cycle = cycle_at(now_s)
            if self.watch.jolted(now_s, time_of(max(controller.cycle, self.ticked))):
                self._writer.add(controller.skip_to(int(min(cycle, end))))
            stopping = stop_at() < math.inf
            if cycle >= end or (stopping and (controller.at_rest or time.monotonic() > stop_at())):
                return int(min(max(cycle + 1, self.ticked), end))

            halted = stopping or self._writer.fault is not None
            muted = not self._links.may_dispatch() or self.watch.fault is not None
            controller.restrain(now_s, halted, muted)
            self._run_up_to(cycle, first=cycle - cycles_per_tick + 1)
            self.ticked = max(self.ticked, cycle)
            if cycle == self.ticked:
                self._open_cycle = cycle
            await self._wait_for(time_of((cycle // cycles_per_tick + 1) * cycles_per_tick))

    def _run_up_to(self, cycle: int, first: int) -> None:
        """Cycles missed in a short delay are not made up for: a burst of them would be a jump."""
        self._links.release()
        while (due := max(self._controller.due, first)) <= cycle:
            self._step(due)
        # An input that came after this cycle's instant is due in the next, and need not wait for it.
        if self._links.feed.first_input_at < math.inf and max(self._controller.cycle + 1, self.ticked) <= cycle:
            self._step(cycle)

    async def _wait_for(self, tick_s: float) -> None:
        wait_s = self._clock.wait_s(tick_s)
        await asyncio.sleep(0)
        # uvloop rounds to the millisecond and can wake early. A clock that is held or set back must not stall the loop.
        while 0 < (left_s := self._clock.wait_s(tick_s)) <= wait_s < 0.5:
            await asyncio.sleep(math.ceil(left_s * 1000) / 1000)
        if left_s > 0:
            await asyncio.sleep(TICK_S)
        else:
            self._timing.lateness.add(-left_s)

    def _step(self, cycle: int) -> None:
        began = time.perf_counter()
        packets = []
        for output in self._controller.step(cycle):
            if isinstance(output, Packet):
                packets.append(output)
                if type(output.body) is Dispatch:
                    self._writer.latest.remember(output, time_of(cycle))
            elif isinstance(output, FlowRequest | GridRequest):
                self._flows.ask(output)
            else:
                self._writer.add([output])
        if packets:
            self._links.publish(packets)

        feed = self._links.feed
        if self._controller.cleared_at == cycle:
            ended = time.perf_counter()
            self._timing.clearing.add(ended - began)
            if feed.first_input_at < ended:
                self._timing.response.add(ended - feed.first_input_at)
        feed.first_input_at = math.inf
        self._timing.held(cycle, *self._controller.traded_kw)
