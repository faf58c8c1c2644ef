"""Drives the controller from a testbed's clock. Results depend on the messages and their order, and on no timing."""

import asyncio
import math
from collections import deque

from ...grid import NotConverged
from ...protocols import InputError, Packet, Site
from ...protocols.clock import Clock, rfc3339, time_of
from ...protocols.devices.gateway import Gateway
from ...protocols.messages import Ack, Message, Status, Tick
from ...protocols.mqtt.broker import Broker
from ...protocols.mqtt.link import Link, Session
from ...protocols.mqtt.topics import Rejected, Topics
from ..books.books import Books
from ..books.ledger import Ledger
from ..books.store import Store
from .health import Herald, refuse_a_second_daemon
from .recording import Journal
from .stepper import Stepper

_MAX_WAITING = 100_000
_MAX_STEP_S = 7 * 86_400


class LockStep:
    def __init__(self, site: Site, broker: Broker, ledger: Ledger, journal: Journal) -> None:
        if site.modbus:
            raise InputError("--lock-step: Modbus is polled by the wall clock. Remove [[modbus]], or run in real time")
        self._site, self._broker, self._ledger, self._journal = site, broker, ledger, journal
        self._recorded_s = time_of(Store(site, ledger).resume()[0] or 0)
        self._clock = Clock(released_at=math.inf)  # It stands at the testbed's last tick.
        self._herald, self._stepper = Herald(self._clock), None
        session = Session(qos=0, will=Status(state="offline", reasons=["lost"]), in_order=True)
        self._link = Link(broker, Topics.of_lock_step(site), self._clock, self._receive, session)
        self._gateways = [Gateway(site, broker, self._clock, lock_step=True)] if site.has_devices else []
        self._inbox: deque[Packet[Message]] = deque()
        self._inputs: list[Packet[Message]] = []
        self._has_mail, self._stopping = asyncio.Event(), False

    @property
    def status(self) -> Status:
        return self._herald.status

    def stop(self) -> None:
        self._stopping = True

    async def run(self) -> None:
        """Until stopped, or until the testbed's final tick. Raises InputError."""
        if not await refuse_a_second_daemon(self._site, self._broker, self._herald, lambda: self._stopping):
            return
        async with asyncio.TaskGroup() as tasks:
            jobs = (self._link.run, self._journal.run, *(gateway.run for gateway in self._gateways))
            endless = [tasks.create_task(job()) for job in (*jobs, self._report)]
            final = await self._follow()
            if self._stepper:
                await self._send(self._stepper.finish(self._clock.start_s, final))
            if final:
                self._link.send(Packet("", Ack(ts=self._clock.start_s, due=self._clock.start_s)))
            endless.pop().cancel()
            self._herald.announce(Status(state="offline", reasons=["stopped"], dropped=self._dropped()), self._link)
            await self._link.flush(30)
            for gateway in self._gateways:
                await gateway.flush()
            for task in endless:
                task.cancel()

    def _receive(self, packet: Packet[Message]) -> None:
        if len(self._inbox) + len(self._inputs) >= _MAX_WAITING and not isinstance(packet.body, Tick):
            raise Rejected("too_fast", f"over {_MAX_WAITING:,} inputs are waiting for the clock")
        self._inbox.append(packet)
        self._has_mail.set()

    async def _follow(self) -> bool:
        """Whether the run ended with a final tick."""
        while not self._stopping:
            if not self._inbox:
                self._has_mail.clear()
                await self._has_mail.wait()
            elif not isinstance(tick := self._inbox[0].body, Tick):
                self._inputs.append(self._inbox.popleft())
            elif self._inbox.popleft() and await self._tick(tick):
                return True
        return False

    async def _tick(self, tick: Tick) -> bool:
        if not self._stepper:
            if tick.ts < self._recorded_s:
                raise InputError(
                    f"{self._ledger.name}: has trades until {rfc3339(self._recorded_s)}, and the testbed's clock "
                    f"starts at {rfc3339(tick.ts)}. Give each run a --ledger of its own"
                )
            self._clock.start_s = tick.ts
            self._stepper = Stepper(self._site, tick.ts, Books(self._site, self._ledger), self._journal)
        if not 0 <= (step_s := tick.ts - self._clock.start_s) <= _MAX_STEP_S:
            self._link.drop("clock", Rejected("bad_clock", f"it moves by {step_s:+g} s; 0 to 7 days is allowed"))
            return False

        def counts_at(packet: Packet[Message]) -> float:
            return max(self._clock.start_s, packet.body.ts or 0.0)

        waiting = sorted(((counts_at(packet), packet) for packet in self._inputs), key=lambda pair: pair[0])
        self._inputs = [packet for time_s, packet in waiting if time_s > tick.ts]
        last_s = math.nextafter(tick.ts, -1) if tick.final else tick.ts
        for time_s, packet in waiting[: len(waiting) - len(self._inputs)]:
            await self._advance(self._stepper, min(time_s, last_s))
            self._stepper.receive(packet, time_s)
        await self._advance(self._stepper, last_s)
        self._clock.start_s = tick.ts
        if not tick.final:
            self._link.send(Packet("", Ack(ts=tick.ts, due=self._stepper.due_s)))
        return tick.final

    async def _advance(self, stepper: Stepper, until_s: float) -> None:
        while stepper.due_s <= until_s:
            try:
                await self._send(stepper.step())
            except NotConverged as error:
                stepper.finish(time_of(stepper.controller.cycle), final=False)
                raise InputError(f"at {rfc3339(until_s)}, {error}. Check the meters' scales") from None

    async def _send(self, packets: list[Packet[Message]]) -> None:
        for packet in packets:
            self._link.send(packet)
        await self._link.make_room()

    def _dropped(self) -> dict[str, int]:
        return dict(sum((gateway.link.dropped for gateway in self._gateways), self._link.dropped))

    async def _report(self) -> None:
        links = [self._link, *(gateway.link for gateway in self._gateways)]
        await asyncio.gather(*(link.tried.wait() for link in links))
        while True:
            reasons = [f"broker: {link.fault}" for link in links if link.fault][:1]
            reasons += [f"recording: {self._journal.fault}"] * bool(self._journal.fault)
            findings = self._stepper.controller.findings if self._stepper else {}
            status = Status(
                state="degraded" if reasons else "online", reasons=reasons, dropped=self._dropped(), **findings
            )
            self._herald.announce(status, self._link)
            self._has_mail.set()  # So that a stop is seen.
            await asyncio.sleep(0.05)
