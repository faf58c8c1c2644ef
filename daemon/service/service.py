"""The live daemon: starts its parts, reports on them, and stops them in order. Everything slow goes to a worker."""

import asyncio
import contextlib
import gc
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from ...protocols import Packet, Site
from ...protocols.clock import Clock, cycle_at, time_of
from ...protocols.errors import first_line
from ...protocols.messages import Message, Status
from ...protocols.mqtt.broker import Broker
from ...protocols.mqtt.intake import Losses
from ...protocols.mqtt.topics import Rejected, Topics
from ...protocols.terms import Schedule
from ..books.records import Posted
from ..control.controller import LONGEST_GAP_S
from .bookkeeping import Bookkeeping
from .claim import SiteClaim
from .cycles import Cycles
from .feed import Feed
from .ledger_writer import LedgerWriter
from .links import Links
from .power_flows import PowerFlows
from .recording import Recorder
from .status import State, StatusPublisher, counts_of, reasons_of
from .timing import Timing
from .workers import Workers, open_books, open_solver, open_store

_BACKLOG_S = 2.0  # After connecting, for what the broker kept to arrive before anything is settled.
_LAST_READINGS_S = 0.5  # At the end of a finite run, for the field's closing readings.
_WIND_DOWN_S = 5.0
_REPORT_EVERY_S = 0.05


class _LastRun(NamedTuple):
    """What the ledger and the site's files give a run that starts: it accounts for the time from `from_s`."""

    from_s: float
    payloads: dict[str, str]
    schedules: list[Schedule]
    standing: list[Posted]


class Service:
    """`status`, `timing` and `losses` can be read at any time, and `links` and `flows` once it has started.

    `on_posted` sees each statement, plan and decision.
    """

    def __init__(
        self,
        site: Site,
        broker: Broker,
        ledger: str,
        workers: Workers,
        clock: Clock,
        on_posted: Callable[[Message], None] = lambda _: None,
        recorder: Recorder | None = None,
    ) -> None:
        self.timing = Timing()
        self.losses = Losses()
        self._site = site
        self._broker = broker
        self._workers = workers
        self._clock = clock
        self._on_posted = on_posted
        self._recorder = recorder or Recorder()
        self._claim = SiteClaim(site, broker)
        self._publisher = StatusPublisher(clock)
        self._writer = LedgerWriter(site, workers.store, clock, self._recorder, self.losses)
        self._stop_at = math.inf
        self._stopped = asyncio.Event()
        self._has_heard_the_backlog = False
        workers.flows.hold(open_solver, site.grid)
        workers.flows.prepare()
        workers.store.hold(open_store, site, ledger)
        workers.books.hold(open_books, site, ledger)

    @property
    def status(self) -> Status:
        return self._publisher.status

    def stop(self) -> None:
        """Wind the positions down, store the trades, and let `run` return. The next start resumes the period."""
        self._stop_at = min(self._stop_at, time.monotonic() + _WIND_DOWN_S)

    async def run(self, until_s: float = math.inf, lasting: bool = True) -> None:
        """Run until stopped. A run that reaches `until_s` also settles its last period, complete or not.

        Unless `lasting`, the broker keeps nothing for a next run. Raises InputError before any trade, or later if it
        meets another daemon with a better claim to the site.
        """
        # The ledger is claimed first. Of two daemons that share one, the same must not lose it and win the broker.
        recorded, payloads = await self._workers.store.call("resume")
        async with asyncio.TaskGroup() as tasks:
            claiming = tasks.create_task(self._claim.run())
            winning = tasks.create_task(self._claim.won(self._publisher, lambda: self._stop_at < math.inf))
            last_run = await self._read_last_run(recorded, payloads)
            if await winning:
                self._assemble(last_run, lasting)
                await self._trade(until_s)
            claiming.cancel()

    async def _read_last_run(self, recorded: int | None, payloads: dict[str, str]) -> _LastRun:
        schedules = await self._workers.books.call("contracts")
        from_s = self._clock.now()
        if recorded and from_s - time_of(recorded) < LONGEST_GAP_S:
            from_s = time_of(recorded)
        return _LastRun(from_s, payloads, schedules, await self._workers.books.call("standing", from_s))

    def _assemble(self, last_run: _LastRun, lasting: bool) -> None:
        """Make the parts, and take over from the last run."""
        site = self._site
        clock = self._clock
        writer = self._writer
        controller = self._controller = self._recorder.controller(
            site, last_run.from_s, clock.speed, last_run.schedules
        )
        controller.watch([trader.id for trader in site.traders])
        feed = Feed(controller, writer.latest, self.losses.merged)
        self.links = Links(site, self._broker, clock, feed, writer, self.losses, self._claim.link, lasting)
        market = self.links.market
        self.flows = PowerFlows(controller, self._workers.flows, clock, market)
        self._books = Bookkeeping(controller, self._workers.books, clock, market, self._recorder, self._on_posted)

        topics = Topics.of_restart(site)
        for topic, payload in last_run.payloads.items():
            with contextlib.suppress(Rejected):  # The site may have changed.
                controller.receive(topics.decode(topic, payload.encode(), clock.now()), clock.now())
        self._books.pass_on(self._recorder.standing(last_run.standing))
        gc.freeze()  # The imports' objects would make each full collection last several cycles.
        gc.set_threshold(700)  # Often, so that each is short.
        writer.add(controller.skip_to(cycle_at(clock.now())))
        self._cycles = Cycles(controller, clock, self.links, writer, self.flows, self.timing)
        self.links.on_input = self._cycles.run_if_open

    async def _trade(self, until_s: float) -> None:
        controller, writer = self._controller, self._writer
        async with asyncio.TaskGroup() as tasks:
            writing = tasks.create_task(writer.run(lambda: controller.open_sums(self._cycles.ticked)))
            jobs = [*self.links.jobs(), self.flows.run(), self._report(), self._recorder.run()]
            endless = [tasks.create_task(job) for job in jobs]
            bookkeeping = tasks.create_task(self._books.run(self._may_settle, self._stopped))
            end_cycle = await self._cycles.run(until_s, lambda: self._stop_at)

            writer.add(controller.close(end_cycle))
            final = self._stop_at == math.inf
            if final:
                await asyncio.sleep(_LAST_READINGS_S)
            self._stopped.set()
            writing.cancel()
            await bookkeeping
            await self._close(final)
            for task in endless:
                task.cancel()

    async def _close(self, final: bool) -> None:
        reasons = ["stopped"]
        try:
            self.links.hand_over()
            await self._writer.flush(is_last=True)
            await self._books.post(final)
            await asyncio.gather(self._workers.store.call("close"), self._workers.books.call("close"))
        except Exception as error:
            reasons.append(f"ledger: {first_line(error)}")
        counts = self._counts()
        status = Status(state="offline", reasons=reasons, dropped=counts["dropped"], merged=counts["merged"])
        self._publisher.announce(status, self.links.market)
        await self.links.flush()

    def _may_settle(self) -> bool:
        """Time that is not stored yet would be settled short, and a clock that has jumped cannot be trusted."""
        self._has_heard_the_backlog |= self.links.connected_s > _BACKLOG_S
        return self._has_heard_the_backlog and not (self._writer.fault or self._cycles.watch.fault)

    def _counts(self) -> dict[str, Any]:
        """Samples are merged for the controller and for the books apart. The larger count is given."""
        return counts_of(self.losses) | {"merged": dict(self.losses.merged | self._writer.merged)}

    async def _report(self) -> None:
        ready = False
        await self.links.tried()
        while not self._stopped.is_set():
            ready = ready or (self.flows.solved > 0 and self.links.may_dispatch())
            faults = {
                "power flow": self.flows.fault,
                "settlement": self._books.fault,
                "broker": self.links.fault,
                "input": self.links.input_fault,
                "ledger": self._writer.fault if ready else None,
                "clock": self._cycles.watch.fault,
                "solver": self._controller.solver_fault,
                "devices": self.links.devices_fault if ready else None,
                "recording": self._recorder.fault,
            }
            reasons = reasons_of(faults)
            if self._publisher.is_due(state := _state(reasons, ready), reasons):
                status = Status(state=state, reasons=reasons, **self._counts(), **self._controller.findings)
                if self._publisher.announce(status, self.links.market):
                    self.links.market.send(Packet("", self.timing.metrics(self._clock.now())))
            await asyncio.sleep(_REPORT_EVERY_S)


def _state(reasons: list[str], ready: bool) -> State:
    if reasons:
        return "degraded"
    return "online" if ready else "starting"
