"""The demo's two child processes. Each has a pipe to the demo for its cues and its results, and none to the other.

Down the pipe go the wall time at which the clock is released, or STOP. Up come READY, minutes, statements or plans,
and last of all a dict of measurements, or an error.
"""

import asyncio
import logging
import signal
from collections.abc import Callable, Coroutine
from contextlib import closing
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from ..daemon.service.recording import Journal
from ..daemon.service.service import Service
from ..daemon.service.workers import Workers, follow_parent
from ..grid import NotConverged
from ..protocols import InputError
from ..protocols.clock import Clock
from ..protocols.logs import configure_logs
from ..protocols.mqtt.broker import Broker
from ..protocols.mqtt.link import run_loop
from .scenario import Scenario

READY, STOP = "ready", "stop"
_BROKER_WAIT_S = 5.0

Part = Callable[..., Coroutine[Any, Any, dict[str, Any]]]


def play(part: Part, pipe: Connection, *arguments: Any) -> None:
    follow_parent()
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    configure_logs(logging.ERROR)
    try:
        pipe.send(run_loop(part(pipe, *arguments)))
    except* (InputError, NotConverged) as errors:
        pipe.send(errors.exceptions[0])


async def daemon_part(
    pipe: Connection, scenario: Scenario, broker: Broker, clock: Clock, ledger: str, record: Path | None
) -> dict[str, Any]:
    with Workers() as workers, closing(Journal(record)) as journal:
        # A simulation must never write to the real devices that its site file may name.
        site = scenario.site.model_copy(update={"inputs": [], "villas": [], "modbus": []})
        service = Service(site, broker, ledger, workers, clock, pipe.send, journal)
        async with asyncio.TaskGroup() as tasks:
            cues = [
                tasks.create_task(_follow_cues(pipe, clock, service.stop)),
                tasks.create_task(_ready(pipe, service)),
            ]
            await service.run(scenario.end_s, lasting=False)
            for task in cues:
                task.cancel()
    return {"speed": clock.speed, "timing": service.timing.summary(), "dropped": service.status.dropped}


async def field_part(pipe: Connection, scenario: Scenario, broker: Broker, clock: Clock) -> dict[str, Any]:
    from ..simulators import Field
    from ..simulators.live import LiveField

    field = Field(scenario.site, scenario.trace, scenario.start_s, on_minute=pipe.send)
    live = LiveField(field, broker, clock, scenario.end_s)
    pipe.send(READY)
    # The first readings wait for the cue, which comes once the daemon is listening.
    if (cue := pipe.recv()) != STOP:
        clock.released_at = cue
        cues = asyncio.create_task(_follow_cues(pipe, clock, live.stop))
        await live.run()
        cues.cancel()
    return field.summary()


async def _ready(pipe: Connection, service: Service) -> None:
    degraded_s = 0.0
    while service.status.state != "online":
        degraded_s += 0.05 * (service.status.state == "degraded")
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
