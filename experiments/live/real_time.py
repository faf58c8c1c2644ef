"""The demo at real speed or slower: the daemon's own service and the field, as two processes that share only a broker.

Each has a pipe to the demo. Down it go the wall time at which the clock is released, or STOP. Up come READY, minutes,
statements or plans, and last of all what the process measured, or an error.
"""

import asyncio
import logging
import math
import multiprocessing
import signal
import sys
import time
from collections.abc import Callable, Coroutine, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from ...daemon.service.recording import Recorder
from ...daemon.service.service import Service
from ...daemon.service.workers import Workers, follow_parent
from ...grid import NotConverged
from ...protocols import InputError
from ...protocols.clock import Clock
from ...protocols.logs import configure_logs
from ...protocols.messages import Dispatch, GridState, Message, Packet, Status
from ...protocols.mqtt.broker import Broker
from ...protocols.mqtt.link import Link, Session, run_loop
from ...protocols.mqtt.topics import Topics
from ...reports.progress import Playing
from ...simulators import Totals
from ...simulators.head_power import Minute
from ...simulators.live import LiveField
from ..runs.replays import close_ups
from ..runs.results import Results
from ..runs.run import CloseUps
from ..scenario import Scenario

READY = "ready"
STOP = "stop"
_BROKER_WAIT_S = 5.0
_LEAD_S = 0.7  # From the cue to the clock's release, for the field to connect.


@dataclass(frozen=True)
class _MinuteEnded:
    """`heard` is the daemon's latest status, power flow and dispatch."""

    minute: Minute
    totals: Totals
    heard: list[Packet[Message]]

    def findings(self) -> dict[str, Any]:
        return next((packet.body.model_dump() for packet in self.heard if isinstance(packet.body, Status)), {})

    def grid(self) -> GridState | None:
        return next((packet.body for packet in self.heard if isinstance(packet.body, GridState)), None)


@dataclass(frozen=True)
class _Finished:
    measured: dict[str, Any]
    close_ups: CloseUps = field(default_factory=dict)


Part = Callable[..., Coroutine[Any, Any, _Finished]]


def play_in_real_time(
    scenario: Scenario, speed: float, broker: Broker, results: Results, playing: Playing, record: Path | None
) -> tuple[dict[str, Any], CloseUps]:
    clock = Clock(scenario.start_s, speed, released_at=math.inf)
    with (
        _child(_daemon_part, scenario, broker, clock, str(results.ledger), record) as daemon_pipe,
        _child(_field_part, scenario, broker, clock) as field_pipe,
    ):
        finished = _direct({daemon_pipe: "daemon", field_pipe: "field"}, clock, results, playing)
    return finished["field"].measured | finished["daemon"].measured, finished["field"].close_ups


@contextmanager
def _child(part: Part, *arguments: Any) -> Iterator[Connection]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_play_part, args=(part, theirs, *arguments), name=part.__name__)
    process.start()
    theirs.close()
    try:
        yield ours
    finally:
        with suppress(OSError):
            ours.send(STOP)
        process.join(15)
        process.kill()
        process.join()


def _direct(pipes: dict[Connection, str], clock: Clock, results: Results, playing: Playing) -> dict[str, _Finished]:
    """Release the clock when both parts are ready, and gather what they send until both have finished."""
    finished: dict[str, _Finished] = {}
    starting = set(pipes)
    while running := [pipe for pipe, name in pipes.items() if name not in finished]:
        ready = wait(running, timeout=0.2)
        for pipe in (pipe for pipe in running if pipe in ready):
            try:
                news = pipe.recv()
            except (EOFError, ConnectionError):
                sys.exit(f"error: the {pipes[pipe]} process ended unexpectedly")
            match news:
                case _MinuteEnded():
                    _add_minute(results, news)
                    playing.show(news.minute)
                case Message():
                    results.add(Packet("", news))
                case Exception():
                    raise news
                case _Finished():
                    finished[pipes[pipe]] = news
                case _ if news == READY:
                    starting.remove(pipe)
        if not starting and clock.released_at == math.inf:
            clock.released_at = time.time() + _LEAD_S
            for pipe in pipes:
                pipe.send(clock.released_at)
        if not starting:
            playing.reach(clock.now())
    return finished


def _add_minute(results: Results, ended: _MinuteEnded) -> None:
    for packet in ended.heard:
        results.add(packet)
    results.add_minute(ended.minute, ended.totals, ended)


def _play_part(part: Part, pipe: Connection, *arguments: Any) -> None:
    follow_parent()
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    configure_logs(logging.ERROR)
    try:
        pipe.send(run_loop(part(pipe, *arguments)))
    except* (InputError, NotConverged) as errors:
        pipe.send(errors.exceptions[0])


async def _daemon_part(
    pipe: Connection, scenario: Scenario, broker: Broker, clock: Clock, ledger: str, record: Path | None
) -> _Finished:
    with Workers() as workers, closing(Recorder(record)) as recorder:
        # A simulation must never write to the real devices that its site file may name.
        site = scenario.site.model_copy(update={"inputs": [], "villas": [], "modbus": []})
        service = Service(site, broker, ledger, workers, clock, pipe.send, recorder)
        async with asyncio.TaskGroup() as tasks:
            cues = tasks.create_task(_follow_cues(pipe, clock, service.stop))
            readiness = tasks.create_task(_say_when_ready(pipe, service))
            await service.run(scenario.end_s, lasting=False)
            cues.cancel()
            readiness.cancel()
    return _Finished({"speed": clock.speed, "timing": service.timing.summary(), "dropped": service.status.dropped})


async def _field_part(pipe: Connection, scenario: Scenario, broker: Broker, clock: Clock) -> _Finished:
    heard: dict[tuple[str, str], Packet[Message]] = {}

    def hear(packet: Packet[Message]) -> None:
        heard[packet.body.kind, packet.address] = packet

    def end_minute(minute: Minute) -> None:
        pipe.send(_MinuteEnded(minute, simulated.totals(), list(heard.values())))

    simulated = scenario.make_field(end_minute)
    live = LiveField(simulated, broker, clock, scenario.end_s)
    topics = Topics(scenario.site, {Dispatch: scenario.site.dispatched, GridState: [""], Status: [""]})
    topics.max_bytes = Topics.of_page(scenario.site).max_bytes
    listener = Link(broker, topics, clock, hear, Session(qos=0, logs=False))
    pipe.send(READY)
    # The first readings wait for the cue, which comes once the daemon is listening.
    if (cue := pipe.recv()) != STOP:
        clock.released_at = cue
        async with asyncio.TaskGroup() as tasks:
            cues = tasks.create_task(_follow_cues(pipe, clock, live.stop))
            listening = tasks.create_task(listener.run())
            await live.run()
            cues.cancel()
            listening.cancel()
    return _Finished(simulated.summary(), close_ups(simulated))


async def _say_when_ready(pipe: Connection, service: Service) -> None:
    degraded_s = 0.0
    while service.status.state != "online":
        if service.status.state == "degraded":
            degraded_s += 0.05
        if degraded_s > _BROKER_WAIT_S:
            raise InputError("; ".join(service.status.reasons))
        await asyncio.sleep(0.05)
    pipe.send(READY)


async def _follow_cues(pipe: Connection, clock: Clock, stop: Callable[[], None]) -> None:
    while True:
        while not pipe.poll():
            await asyncio.sleep(0.05)
        if (cue := pipe.recv()) == STOP:
            return stop()
        clock.released_at = cue
