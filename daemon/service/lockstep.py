"""Drives the controller from a testbed's clock. Results depend on the messages and their order, and on no timing."""

import asyncio
import math
import time
from collections import deque
from operator import attrgetter
from typing import NamedTuple

from ...grid import NotConverged
from ...protocols import InputError, Packet, Site
from ...protocols.clock import Clock, rfc3339, time_of
from ...protocols.devices.gateway import Gateway
from ...protocols.messages import Ack, Message, Status, Tick, View
from ...protocols.mqtt.broker import Broker
from ...protocols.mqtt.intake import Losses
from ...protocols.mqtt.link import Link, Session
from ...protocols.mqtt.topics import Rejected, Topics, name_of
from ..books.books import Books
from ..books.ledger import Ledger
from ..books.store import Store
from .claim import SiteClaim
from .recording import Recorder
from .status import LAST_WILL, StatusPublisher, counts_of, reasons_of
from .stepper import Stepper

_MAX_WAITING = 100_000
_MAX_STEP_S = 7 * 86_400
_LONGEST_TURN_S = 0.02  # Of work, before the broker is seen to.


class _Input(NamedTuple):
    counts_s: float
    packet: Packet[Message]


class LockStep:
    """Devices' topics share the one link, so that their samples keep their order with the clock."""

    def __init__(self, site: Site, broker: Broker, ledger: Ledger, recorder: Recorder) -> None:
        if site.modbus:
            raise InputError("--lock-step: Modbus is polled by the wall clock. Remove [[modbus]], or run in real time")
        self._site = site
        self._ledger = ledger
        self._recorder = recorder
        self._recorded_s = time_of(Store(site, ledger).resume()[0] or 0)
        self._clock = Clock(released_at=math.inf)  # It stands at the testbed's last tick.
        self._claim = SiteClaim(site, broker)
        self._publisher = StatusPublisher(self._clock)
        self._losses = Losses()
        self._gateway = Gateway(site, self._clock, self._losses, lock_step=True) if site.has_devices else None

        topics = Topics.of_lock_step(site)
        readers = {}
        if self._gateway:
            topics.optional |= self._gateway.optional
            readers = self._gateway.readers
        session = Session(qos=0, will=LAST_WILL, in_order=True)
        self._link = Link(broker, topics, self._clock, self._receive, session, readers=readers, losses=self._losses)

        self._stepper: Stepper | None = None
        self._inbox: deque[Packet[Message]] = deque()
        self._inputs: list[Packet[Message]] = []
        self._views: dict[str, Packet[Message]] = {}
        self._has_mail = asyncio.Event()
        self._stopping = False
        self._turn_ends_at = -math.inf

    @property
    def status(self) -> Status:
        return self._publisher.status

    def stop(self) -> None:
        self._stopping = True

    async def run(self) -> None:
        """Until stopped, or until the testbed's final tick. Raises InputError."""
        async with asyncio.TaskGroup() as tasks:
            endless = [tasks.create_task(self._claim.run())]
            if await self._claim.won(self._publisher, lambda: self._stopping):
                endless += [tasks.create_task(self._link.run()), tasks.create_task(self._recorder.run())]
                if self._gateway:
                    endless.append(tasks.create_task(self._gateway.run(self._link)))
                reporting = tasks.create_task(self._report())
                await self._finish(final=await self._follow())
                reporting.cancel()
                await self._say_goodbye()
            for task in endless:
                task.cancel()

    def _receive(self, packet: Packet[Message]) -> None:
        if len(self._inbox) + len(self._inputs) >= _MAX_WAITING and type(packet.body) is not Tick:
            rejected = Rejected("too_fast", f"over {_MAX_WAITING:,} inputs are waiting for the clock")
            self._losses.drop(name_of(packet.body.kind, packet.address), rejected)
            return
        self._inbox.append(packet)
        self._has_mail.set()

    async def _follow(self) -> bool:
        """Whether the run ended with a final tick."""
        while not self._stopping:
            if not self._inbox:
                self._has_mail.clear()
                await self._has_mail.wait()
                self._turn_ends_at = time.monotonic() + _LONGEST_TURN_S
                continue
            packet = self._inbox.popleft()
            if type(packet.body) is not Tick:
                self._inputs.append(packet)
            elif await self._tick(packet.body):
                return True
        return False

    async def _tick(self, tick: Tick) -> bool:
        """Whether it ends the run."""
        stepper = self._stepper or self._start(tick.ts)
        if not 0 <= (step_s := tick.ts - self._clock.start_s) <= _MAX_STEP_S:
            self._losses.drop("clock", Rejected("bad_clock", f"it moves by {step_s:+g} s; 0 to 7 days is allowed"))
            return False
        last_s = math.nextafter(tick.ts, -1) if tick.final else tick.ts
        for counts_s, packet in self._take_inputs(tick.ts):
            await self._advance(stepper, min(counts_s, last_s))
            stepper.receive(packet, counts_s)
        await self._advance(stepper, last_s)
        self._clock.start_s = tick.ts
        if not tick.final:
            self._acknowledge(stepper.due_s)
        return tick.final

    def _start(self, start_s: float) -> Stepper:
        if start_s < self._recorded_s:
            raise InputError(
                f"{self._ledger.name}: has trades until {rfc3339(self._recorded_s)}, and the testbed's clock "
                f"starts at {rfc3339(start_s)}. Give each run a --ledger of its own"
            )
        self._clock.start_s = start_s
        self._stepper = Stepper(self._site, start_s, Books(self._site, self._ledger), self._recorder)
        self._stepper.controller.watch([trader.id for trader in self._site.traders])
        return self._stepper

    def _take_inputs(self, until_s: float) -> list[_Input]:
        """Those that count by then, in order. Each counts at its own time, or at the last tick if that is later."""
        waiting = [_Input(max(self._clock.start_s, packet.body.ts or 0.0), packet) for packet in self._inputs]
        waiting.sort(key=attrgetter("counts_s"))
        self._inputs = [one.packet for one in waiting if one.counts_s > until_s]
        return waiting[: len(waiting) - len(self._inputs)]

    async def _advance(self, stepper: Stepper, until_s: float) -> None:
        while (now_s := stepper.due_s) <= until_s:
            try:
                self._send(stepper.step(), now_s)
            except NotConverged as error:
                stepper.finish(time_of(stepper.controller.cycle), final=False)
                raise InputError(f"at {rfc3339(until_s)}, {error}. Check the meters' scales") from None
            await self._link.make_room()
            if time.monotonic() > self._turn_ends_at:
                await asyncio.sleep(0)
                self._turn_ends_at = time.monotonic() + _LONGEST_TURN_S

    def _send(self, packets: list[Packet[Message]], now_s: float) -> None:
        """Of each trader's views, only the newest in a step is sent."""
        for packet in packets:
            if type(packet.body) is View:
                self._views[packet.address] = packet
            else:
                self._link.send(packet)
        if self._gateway:
            self._gateway.dispatch(packets, now_s)

    def _acknowledge(self, due_s: float) -> None:
        for view in self._views.values():
            self._link.send(view)
        self._views.clear()
        self._link.send(Packet("", Ack(ts=self._clock.start_s, due=due_s)))
        if self._gateway:
            self._gateway.acknowledge(self._clock.start_s)
        self._link.push()

    async def _finish(self, final: bool) -> None:
        now_s = self._clock.start_s
        for packet in self._stepper.finish(now_s, final) if self._stepper else ():
            self._link.send(packet)
            await self._link.make_room()
        if final:
            self._acknowledge(now_s)

    async def _say_goodbye(self) -> None:
        if self._gateway:
            await self._gateway.flush()
        status = Status(state="offline", reasons=["stopped"], dropped=dict(self._losses.dropped))
        self._publisher.announce(status, self._link)
        await self._link.flush(30)

    async def _report(self) -> None:
        await self._link.tried.wait()
        while True:
            reasons = reasons_of({"broker": self._link.fault or self._link.refusal, "recording": self._recorder.fault})
            state = "degraded" if reasons else "online"
            if self._publisher.is_due(state, reasons):
                findings = self._stepper.controller.findings if self._stepper else {}
                status = Status(state=state, reasons=reasons, **counts_of(self._losses), **findings)
                self._publisher.announce(status, self._link)
            if self._stopping:
                self._has_mail.set()
            await asyncio.sleep(0.05)
