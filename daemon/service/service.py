"""Drives the controller from a clock and a broker. Everything slow goes to a worker."""

import asyncio
import contextlib
import gc
import math
import time
from collections.abc import Callable

import structlog

from ...protocols import Packet, Site
from ...protocols.clock import Clock, cycle_at, rfc3339, time_of
from ...protocols.devices.gateway import Gateway
from ...protocols.errors import first_line
from ...protocols.messages import QUOTATIONS, Decision, Dispatch, Message, Plan, Statement, Status
from ...protocols.mqtt.broker import Broker
from ...protocols.mqtt.link import Link, Session
from ...protocols.mqtt.topics import Rejected, Topics
from ...protocols.terms import Quote
from ...settlement import OPERATOR
from ..control.controller import LONGEST_GAP_S
from ..control.flows import FlowRequest, FlowSolver
from .health import ClockWatch, Herald, refuse_a_second_daemon
from .ledger_writer import Recorder
from .recording import Journal
from .timing import TICK_S, Timing
from .workers import Workers, open_books, open_store

log = structlog.get_logger()

_LISTEN_S = 0.3  # After connecting, for what the broker kept to arrive before anything is dispatched.
_BACKLOG_S = 2.0  # The same, before anything is settled.
_LAST_READINGS_S = 0.5  # At the end of a finite run, for the field's closing readings.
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
        journal: Journal | None = None,
    ) -> None:
        self._journal = journal or Journal()
        self._gateways = [Gateway(site, broker, clock)] if site.has_devices else []
        self.timing, self.flows_solved = Timing(), 0
        self._site, self._broker, self._workers, self._clock, self._on_posted = site, broker, workers, clock, on_posted
        workers.flows.hold(FlowSolver, site.grid)
        workers.store.hold(open_store, site, ledger)
        workers.books.hold(open_books, site, ledger)
        session = Session(qos=0, will=Status(state="offline", reasons=["lost"]))
        self._link = Link(broker, Topics.of_daemon(site), clock, self._receive, session)
        self._herald = Herald(clock)
        self._has_request = asyncio.Event()
        self._faults: dict[str, str] = {}
        self._widened: tuple[str, ...] | None = None
        self._connected_at = self._stop_at = self._input_at = math.inf
        self._stopped = asyncio.Event()
        self._unconfirmed = False
        self._open_cycle: int | None = None

    @property
    def status(self) -> Status:
        return self._herald.status

    def stop(self) -> None:
        """Wind the positions down, store the trades, and let `run` return. The next start resumes the period."""
        self._stop_at = min(self._stop_at, time.monotonic() + _WIND_DOWN_S)

    async def run(self, until_s: float = math.inf, lasting: bool = True) -> None:
        """Run until stopped. A run that reaches `until_s` also settles its last period, complete or not.

        Unless `lasting`, the broker keeps nothing for a next run. Raises InputError, and only before any trade.
        """
        if not await self._start(lasting):
            return
        recorder = self._recorder
        async with asyncio.TaskGroup() as tasks:
            recording = tasks.create_task(recorder.run(lambda: self._controller.checkpoint(self._ticked)))
            jobs = (self._link.run, recorder.link.run, self._solve_flows, self._report, self._journal.run)
            endless = [tasks.create_task(job()) for job in (*jobs, *(gateway.run for gateway in self._gateways))]
            books = tasks.create_task(self._keep_books())
            end_cycle = await self._cycle(until_s)
            recorder.add(self._controller.close(end_cycle))
            final = self._stop_at == math.inf
            await asyncio.sleep(_LAST_READINGS_S * final)
            self._stopped.set()
            recording.cancel()
            await books
            reasons = ["stopped"]
            try:
                await recorder.flush([])
                await self._post(final)
                await asyncio.gather(self._workers.store.call("close"), self._workers.books.call("close"))
            except Exception as error:
                reasons.append(f"ledger: {first_line(error)}")
            self._herald.announce(Status(state="offline", reasons=reasons, dropped=self._dropped()), self._link)
            await asyncio.gather(self._link.flush(), *(gateway.flush() for gateway in self._gateways))
            for task in endless:
                task.cancel()

    async def _start(self, lasting: bool) -> bool:
        """Take over from the last run. False if stopped while waiting for the broker."""
        site, clock = self._site, self._clock
        recorded, payloads = await self._workers.store.call("resume")
        contracts = await self._workers.books.call("contracts")
        from_s = time_of(recorded) if recorded and clock.now() - time_of(recorded) < LONGEST_GAP_S else clock.now()
        standing = await self._workers.books.call("standing", from_s)
        if not await refuse_a_second_daemon(site, self._broker, self._herald, lambda: self._stop_at < math.inf):
            return False

        self._controller = self._journal.controller(site, from_s, clock.speed, contracts)
        self._recorder = Recorder(site, self._broker, self._workers.store, clock, self._take, self._journal, lasting)
        topics = Topics.of_restart(site)
        for topic, payload in payloads.items():
            with contextlib.suppress(Rejected):  # The site may have changed.
                self._take(topics.decode(topic, payload.encode(), clock.now()))
        self._pass_on(self._journal.standing(standing))
        gc.freeze()  # The imports' objects would make each full collection last several cycles.
        gc.set_threshold(700)  # Often, so that each is short.
        self._recorder.add(self._controller.skip_to(cycle_at(clock.now())))
        self._ticked = self._controller.cycle
        self._watch = ClockWatch(clock, site.market.valid_for_s + 1)
        return True

    def _take(self, packet: Packet[Message]) -> None:
        self._controller.receive(packet, self._clock.now())

    def _receive(self, packet: Packet[Message]) -> None:
        if type(packet.body) in QUOTATIONS:  # Those wait for the ledger's connection.
            return
        self._recorder.remember(packet, now_s := self._clock.now())
        self._controller.receive(packet, now_s)
        if self._input_at == math.inf:
            self._input_at = time.perf_counter()
            # A cycle that had nothing to do at its tick can still be run, which spares the wait for the next.
            if self._controller.cycle < (cycle := cycle_at(now_s)) == self._open_cycle:
                self._step(cycle)

    async def _cycle(self, until_s: float) -> int:
        """Tick every 10 ms of wall time, and return the first cycle that was not run."""
        controller, clock = self._controller, self._clock
        cycles_per_tick = math.ceil(clock.speed)
        end = cycle_at(until_s) if math.isfinite(until_s) else math.inf
        while True:
            now_s, stopping, self._open_cycle = clock.now(), self._stop_at < math.inf, None
            cycle = cycle_at(now_s)
            if self._watch.jolted(now_s, time_of(max(controller.cycle, self._ticked))):
                self._recorder.add(controller.skip_to(int(min(cycle, end))))
            if cycle >= end or (stopping and (controller.at_rest or time.monotonic() > self._stop_at)):
                return int(min(max(cycle + 1, self._ticked), end))
            connected = self._link.fault is None and self._recorder.link.fault is None
            self._connected_at = min(self._connected_at, time.monotonic()) if connected else math.inf
            deaf = time.monotonic() < self._connected_at + _LISTEN_S or self._watch.fault is not None
            controller.restrain(now_s, halted=stopping or self._recorder.fault is not None, muted=deaf)
            # Cycles missed in a short delay are not made up for: a burst of them would be a jump.
            while (due := max(controller.due, cycle - cycles_per_tick + 1)) <= cycle:
                self._step(due)
            self._ticked = max(self._ticked, cycle)
            self._open_cycle = cycle if cycle == self._ticked else None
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
            self.timing.lateness.add(-left_s)

    def _step(self, cycle: int) -> None:
        began = time.perf_counter()
        for output in self._controller.step(cycle):
            if isinstance(output, Packet):
                self._link.send(output)
                if type(output.body) is Dispatch:
                    self._recorder.remember(output, time_of(cycle))
            elif isinstance(output, FlowRequest):
                self._request = output
                self._has_request.set()
            else:
                self._recorder.add([output])
        if self._controller.cleared_at == cycle:
            self.timing.clearing.add((ended := time.perf_counter()) - began)
            if self._input_at < ended:
                self.timing.response.add(ended - self._input_at)
        self._input_at = math.inf
        self.timing.held(cycle, *self._controller.traded_kw)

    async def _solve_flows(self) -> None:
        while await self._has_request.wait():
            self._has_request.clear()
            try:
                result = await self._workers.flows.call("solve", self._request)
            except Exception as error:  # The market goes on with the last sensitivities.
                self._faults["power flow"] = str(error)
                await asyncio.sleep(1)
                self._request = self._controller.flow_request(self._clock.now())
                self._has_request.set()
                continue
            self._faults.pop("power flow", None)
            self.flows_solved += 1
            self._controller.receive_flow(result, self._clock.now())
            if (widened := result.network.widened) != self._widened and (widened or self._widened):
                log.warning("limits that the reference breaks are widened to it", limits=list(widened))
            self._widened = widened

    async def _keep_books(self) -> None:
        connected_once = False
        while not self._stopped.is_set():
            connected_once |= time.monotonic() > self._connected_at + _BACKLOG_S
            try:
                # Time that is not stored yet would be settled short, and a clock that has jumped cannot be trusted.
                if connected_once and not (self._recorder.fault or self._watch.fault):
                    await self._post()
                    self._faults.pop("settlement", None)
            except Exception as error:
                self._faults["settlement"] = first_line(error)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._stopped.wait(), 0.5)

    async def _post(self, final: bool = False) -> None:
        now_s = self._clock.now()
        outputs = await self._workers.books.call("post", [], now_s, final)
        self._pass_on(self._journal.posted(outputs, now_s, final))
        self._unconfirmed = bool(outputs) or self._unconfirmed
        if self._unconfirmed and await self._link.flush():
            await self._workers.books.call("mark_published")
            self._unconfirmed = False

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

    def _dropped(self) -> dict[str, int]:
        return dict(
            sum((gateway.link.dropped for gateway in self._gateways), self._link.dropped + self._recorder.dropped)
        )

    async def _report(self) -> None:
        controller, ready = self._controller, False
        await asyncio.gather(self._link.tried.wait(), self._recorder.link.tried.wait())
        while not self._stopped.is_set():
            ready |= self._widened is not None and time.monotonic() > self._connected_at + _LISTEN_S
            faults = self._faults | {
                "broker": self._link.fault or self._recorder.link.fault,
                "ledger": self._recorder.fault if ready else None,
                "clock": self._watch.fault,
                "solver": controller.solver_fault,
                "devices": next((gateway.fault for gateway in self._gateways), None) if ready else None,
                "recording": self._journal.fault,
            }
            reasons = [f"{part}: {fault}" for part, fault in faults.items() if fault]
            state = "degraded" if reasons else "online" if ready else "starting"
            status = Status(state=state, reasons=reasons, dropped=self._dropped(), **controller.findings)
            if self._herald.announce(status, self._link):
                self._link.send(Packet("", self.timing.metrics(self._clock.now())))
            await asyncio.sleep(0.05)
