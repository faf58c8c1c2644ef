"""Drives the controller from a clock and a broker. Everything slow goes to a worker."""

import asyncio
import contextlib
import gc
import math
import time
from collections.abc import Callable

import structlog

from ..protocols import Packet, Site
from ..protocols.clock import Clock, cycle_at, rfc3339, time_of
from ..protocols.link import Broker, Link
from ..protocols.messages import Decision, Message, Plan, Statement, Status
from ..protocols.schedules import read_contracts
from ..protocols.terms import Quote
from ..protocols.topics import Topics
from ..settlement import OPERATOR
from .controller import Controller
from .flows import FlowRequest, FlowSolver
from .records import Record
from .timing import TICK_S, Timing
from .workers import Workers, open_books

log = structlog.get_logger()

_LAST_READINGS_S = 0.5  # At the end of a finite run, for the field's closing readings to arrive.
_WIND_DOWN_S = 5.0


class Service:
    """`status` and `timing` can be read at any time. `on_posted` sees each statement, plan and decision."""

    def __init__(
        self,
        site: Site,
        broker: Broker,
        ledger: str,
        workers: Workers,
        clock: Clock,
        on_posted: Callable[[Message], None] = lambda _: None,
    ) -> None:
        self.status = Status(state="offline")
        self.timing = Timing()
        self._workers, self._clock, self._on_posted = workers, clock, on_posted
        workers.flows.hold(FlowSolver, site.grid)
        workers.books.hold(open_books, site, ledger)
        self._link = Link(
            broker, Topics.of_daemon(site), clock, self._receive, Status(state="offline", reasons=["lost"])
        )
        self._controller = Controller(site, clock.now(), clock.speed, read_contracts(site))
        self._records: list[Record] = []
        self._request: FlowRequest | None = None
        self._has_request = asyncio.Event()
        self._faults: dict[str, str] = {}
        self._widened: tuple[str, ...] | None = None
        self._stop_at = math.inf
        self._stopped = asyncio.Event()

    def stop(self) -> None:
        """Wind the positions down, store the trades, and let `run` return. The next start resumes the period."""
        self._stop_at = min(self._stop_at, time.monotonic() + _WIND_DOWN_S)

    async def run(self, until_s: float = math.inf) -> None:
        """Run until stopped. A run that reaches `until_s` also settles its last period, complete or not."""
        # A ledger that cannot be opened is the user's to mend, before anything is traded.
        self._pass_on(await self._workers.books.call("standing", self._clock.now()))
        gc.freeze()  # The imports' objects would make each full collection last several cycles.
        async with asyncio.TaskGroup() as tasks:
            endless = [tasks.create_task(job()) for job in (self._link.run, self._solve_flows, self._report_status)]
            books = tasks.create_task(self._keep_books())
            end_cycle = await self._cycle(until_s)
            self._records += self._controller.close(end_cycle)
            final = self._stop_at == math.inf
            await asyncio.sleep(_LAST_READINGS_S * final)
            self._stopped.set()
            await books
            await self._post(final)
            self._set_status(Status(state="offline", reasons=["stopped"], dropped=dict(self._link.dropped)))
            await self._link.flush()
            for task in endless:
                task.cancel()

    def _receive(self, packet: Packet[Message]) -> None:
        self._records += self._controller.receive(packet, self._clock.now())

    async def _cycle(self, until_s: float) -> int:
        """Tick every 10 ms of wall time, and return the first cycle that was not run."""
        controller, clock = self._controller, self._clock
        cycles_per_tick = math.ceil(clock.speed)
        end = cycle_at(until_s) if math.isfinite(until_s) else math.inf
        while True:
            now_s, stopping = clock.now(), self._stop_at < math.inf
            cycle = cycle_at(now_s)
            if cycle >= end or (stopping and (controller.at_rest or time.monotonic() > self._stop_at)):
                return int(min(cycle + 1, end))
            # Trade only while dispatch can reach the pools and the trades can be stored.
            controller.halt(stopping or self._link.fault is not None or "ledger" in self._faults, now_s)
            # Cycles missed in a pause are not made up for: a burst of them would be a jump.
            while (due := max(controller.due, cycle - cycles_per_tick + 1)) <= cycle:
                self._step(due)
            await self._wait_for(time_of((cycle // cycles_per_tick + 1) * cycles_per_tick))

    async def _wait_for(self, tick_s: float) -> None:
        wait_s = self._clock.wait_s(tick_s)
        await asyncio.sleep(0)
        # uvloop rounds to the millisecond and can wake early. A clock that is held or set back must not stall the loop.
        while 0 < (left_s := self._clock.wait_s(tick_s)) <= wait_s < 0.5:
            await asyncio.sleep(math.ceil(left_s * 1000) / 1000)
        if left_s > 0:
            await asyncio.sleep(TICK_S)
        else:
            self.timing.tick(-left_s)

    def _step(self, cycle: int) -> None:
        began = time.perf_counter()
        for output in self._controller.step(cycle):
            if isinstance(output, Packet):
                self._link.send(output)
            elif isinstance(output, FlowRequest):
                self._request = output
                self._has_request.set()
            else:
                self._records.append(output)
        self.timing.work_s.append(time.perf_counter() - began)

    async def _solve_flows(self) -> None:
        while await self._has_request.wait():
            self._has_request.clear()
            try:
                result = await self._workers.flows.call("solve", self._request)
            except Exception as error:  # The market goes on with the last sensitivities.
                self._faults["power flow"] = str(error)
                continue
            self._faults.pop("power flow", None)
            self._controller.receive_flow(result, self._clock.now())
            if (widened := result.network.widened) != self._widened and (widened or self._widened):
                log.warning("limits that the reference breaks are widened to it", limits=list(widened))
            self._widened = widened

    async def _keep_books(self) -> None:
        await self._link.tried.wait()
        while not self._stopped.is_set():
            try:
                await self._post()
                self._faults.pop("ledger", None)
            except Exception as error:  # The records are kept for the next try.
                self._faults["ledger"] = str(error).partition("\n")[0]
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._stopped.wait(), 1.0)

    async def _post(self, final: bool = False) -> None:
        records = self._records.copy()
        outputs = await self._workers.books.call("post", records, self._clock.now(), final)
        del self._records[: len(records)]
        self._pass_on(outputs)

    def _pass_on(self, outputs: list[Packet[Message] | Quote]) -> None:
        for output in outputs:
            self._controller.receive_posted(output, self._clock.now())
            if isinstance(output, Quote):
                continue
            self._link.send(output)
            self._on_posted(body := output.body)
            if isinstance(body, Plan):
                log.info("day-ahead plan", day=body.day, planned=list(body.bids), unplanned=body.unplanned)
            elif isinstance(body, Decision):
                log.info("event decided", start=rfc3339(body.start), shifted=body.shifted, reasons=body.reasons)
            elif isinstance(body, Statement) and body.account == OPERATOR:
                log.info("period settled", start=body.period_start, revision=body.revision, notes=body.notes)

    async def _report_status(self) -> None:
        sent_at = -math.inf
        await self._link.tried.wait()
        while not self._stopped.is_set():
            faults = {**self._faults, "broker": self._link.fault, "solver": self._controller.solver_fault}
            reasons = [f"{part}: {fault}" for part, fault in faults.items() if fault]
            state = "degraded" if reasons else "starting" if self._widened is None else "online"
            status = Status(state=state, reasons=reasons, dropped=dict(self._link.dropped))
            news = (state, reasons) != (self.status.state, self.status.reasons)
            if news or (status.dropped != self.status.dropped and time.monotonic() > sent_at + 1):
                self._set_status(status)
                sent_at = time.monotonic()
            await asyncio.sleep(0.05)

    def _set_status(self, status: Status) -> None:
        if (status.state, status.reasons) != (self.status.state, self.status.reasons):
            (log.warning if status.state == "degraded" else log.info)(status.state, reasons=status.reasons)
        self.status = status
        if self._link.fault is None:
            self._link.send(Packet("", status.model_copy(update={"ts": round(self._clock.now(), 3)})))
