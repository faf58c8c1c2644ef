"""The demo above real speed: a replay that waits for the wall clock, and shows itself on a broker.

The field and the controller meet in virtual time, so neither the speed nor the machine changes a figure. The broker
gets the newest of their messages, and bids, prices, contracts, events and targets are taken from it.
"""

import asyncio
import logging
import math
import time
from contextlib import closing
from pathlib import Path
from typing import Any

from ...daemon.service.claim import SiteClaim
from ...daemon.service.recording import Recorder
from ...daemon.service.status import LAST_WILL, StatusPublisher
from ...daemon.service.timing import TICK_S, Timing
from ...grid import NotConverged
from ...protocols import InputError, Site
from ...protocols.clock import Clock
from ...protocols.logs import configure_logs
from ...protocols.messages import Bid, Contract, EventCall, Message, Packet, PriceQuote, Status, Target
from ...protocols.mqtt.broker import Broker
from ...protocols.mqtt.link import Link, Session, run_loop
from ...protocols.mqtt.topics import Topics
from ...reports.progress import Playing
from ..offline import VirtualSite
from ..runs.replays import close_ups, virtual_site
from ..runs.results import Results
from ..runs.run import CloseUps
from ..scenario import Scenario
from ..signals import stop_signals_deferred

_BROKER_WAIT_S = 5.0
_LONGEST_TURN_S = 0.05  # Of work, before the broker is seen to.
_EACH_IS_SENT = frozenset(("statement", "plan", "decision", "routing", "grid"))
_BEHIND_S = 3.0


def play_sped_up(
    scenario: Scenario, speed: float, broker: Broker, results: Results, playing: Playing, record: Path | None
) -> tuple[dict[str, Any], CloseUps]:
    configure_logs(logging.ERROR)
    with closing(Recorder(record)) as recorder:
        paced = _Paced(scenario, speed, broker, playing)
        with (
            virtual_site(scenario, results, playing.show, on_packet=paced.publish, recorder=recorder) as site,
            stop_signals_deferred(paced.stop),  # An exit from inside the event loop would leave its tasks half ended.
        ):
            try:
                measured = run_loop(paced.play(site, recorder))
            except* NotConverged as errors:
                raise errors.exceptions[0] from None
    return measured, close_ups(site.field)


def _outside_inputs(site: Site) -> Topics:
    known = Topics.of_daemon(site).addresses
    return Topics(site, {model: known[model.kind] for model in (Bid, PriceQuote, Contract, EventCall, Target)})


class _Paced:
    def __init__(self, scenario: Scenario, speed: float, broker: Broker, playing: Playing) -> None:
        self._scenario = scenario
        self._speed = speed
        self._broker = broker
        self._playing = playing
        self._clock = Clock(scenario.start_s, released_at=math.inf)  # It stands wherever the run has got to.
        self._status = StatusPublisher(self._clock)
        self._timing = Timing()
        self._topics = _outside_inputs(scenario.site)
        self._inputs: list[Packet[Message]] = []
        self._rehearsed: list[Packet[Message]] = []
        self._newest: dict[tuple[str, str], Packet[Message]] = {}
        session = Session(qos=0, will=LAST_WILL)
        self._link = Link(broker, self._topics, self._clock, self._receive, session)
        self._stop_asked = False

    def publish(self, packet: Packet[Message]) -> None:
        if type(packet.body) is EventCall:
            self._rehearsed.append(packet)
        if packet.body.kind in _EACH_IS_SENT:
            self._link.send(packet)
        else:
            self._newest[packet.body.kind, packet.address] = packet

    async def play(self, site: VirtualSite, recorder: Recorder) -> dict[str, Any]:
        """Returns the field's summary, with the demo's own keys."""
        site.stepper.controller.watch([trader.id for trader in self._scenario.site.traders])
        async with asyncio.TaskGroup() as tasks:
            claim = SiteClaim(self._scenario.site, self._broker)
            endless = [tasks.create_task(claim.run())]
            await self._wait_for(claim)
            endless += [tasks.create_task(job()) for job in (self._link.run, recorder.run)]
            await self._link.tried.wait()
            began = time.monotonic()
            await self._keep_pace(site, began)
            took_s = time.monotonic() - began
            measured = {} if self._stop_asked else site.finish()
            self._send_newest()
            self._status.announce(Status(state="offline", reasons=["stopped"]), self._link)
            await self._link.flush()
            for task in endless:
                task.cancel()
        reached = (self._scenario.end_s - self._scenario.start_s) / took_s
        own = {"speed": self._speed, "speed_reached": round(reached, 2), "timing": self._timing.summary()}
        return measured | own | {"dropped": dict(self._link.dropped)}

    def stop(self) -> None:
        self._stop_asked = True

    def _receive(self, packet: Packet[Message]) -> None:
        """The field's own instructions come back from the broker, and must not call a second event."""
        if packet not in self._rehearsed:
            self._inputs.append(packet)

    async def _wait_for(self, claim: SiteClaim) -> None:
        give_up_at = time.monotonic() + _BROKER_WAIT_S

        def waited_too_long() -> bool:
            return self._status.status.state == "degraded" and time.monotonic() > give_up_at

        if not await claim.won(self._status, waited_too_long):
            raise InputError("; ".join(self._status.status.reasons))

    async def _keep_pace(self, site: VirtualSite, began: float) -> None:
        start_s, end_s = self._scenario.start_s, self._scenario.end_s
        said_behind = False
        while self._clock.start_s < end_s and not self._stop_asked:
            wanted_s = min(start_s + (time.monotonic() - began) * self._speed, end_s)
            reached_s = self._take_turn(site, wanted_s)
            self._clock.start_s = reached_s
            self._playing.reach(reached_s)
            self._send_newest()
            if self._status.is_due("online", []):
                status = Status(state="online", dropped=dict(self._link.dropped), **site.stepper.controller.findings)
                self._status.announce(status, self._link)
                self._link.send(Packet("", self._timing.metrics(reached_s)))
            if not said_behind and (wanted_s - reached_s) / self._speed > _BEHIND_S:
                said_behind = True
                self._playing.say(f"This machine cannot keep up {self._speed:g} times, so it goes as fast as it can.")
            pause_s = TICK_S if reached_s >= wanted_s else 0.0
            wake_at = time.monotonic() + pause_s
            await asyncio.sleep(pause_s)
            self._timing.lateness.add(max(0.0, time.monotonic() - wake_at))

    def _take_turn(self, site: VirtualSite, wanted_s: float) -> float:
        """Play towards `wanted_s`, and return the time before which nothing is left to do."""
        stepper = site.stepper
        if self._inputs:
            site.play_until(math.nextafter(self._clock.start_s, math.inf))  # What is due comes before an input.
        for packet in self._inputs:
            stepper.receive(packet, self._clock.start_s)
        self._inputs.clear()
        turn_ends_at = time.perf_counter() + _LONGEST_TURN_S
        while (now_s := site.due_s) < wanted_s:
            began = time.perf_counter()
            if began > turn_ends_at:
                return now_s
            if stepper.due_s <= now_s:
                site.play_daemon(now_s)
                self._timing.clearing.add(time.perf_counter() - began)
                self._timing.held(stepper.controller.cycle, *stepper.controller.traded_kw)
            site.play_field(now_s)
        return wanted_s

    def _send_newest(self) -> None:
        for packet in self._newest.values():
            self._link.send_raw(*self._topics.encode(packet))
        self._newest.clear()
