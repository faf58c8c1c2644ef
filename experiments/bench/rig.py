"""The real service on a real broker, and its peers, each in a process of its own."""

import asyncio
import json
import logging
import multiprocessing
import os
import socket
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

import aiomqtt
import numpy as np

from ...daemon.service.service import Service
from ...daemon.service.timing import TICK_S
from ...daemon.service.workers import Workers, follow_parent
from ...protocols import InputError, Site
from ...protocols.clock import Clock
from ...protocols.logs import configure_logs
from ...protocols.messages import Message
from ...protocols.mqtt.broker import Broker
from ...protocols.mqtt.link import run_loop

_PATIENCE_S = 120


class Child:
    """A process that answers each `ask` with what it has measured since the last."""

    def __init__(self, pipe: Connection) -> None:
        self._pipe = pipe

    def ask(self) -> Any:
        self._pipe.send(True)
        with suppress(EOFError):
            if self._pipe.poll(_PATIENCE_S):
                return self._pipe.recv()
        raise InputError(
            "a benchmark's process does not answer. Check that the machine is idle, and has memory to spare"
        )


@contextmanager
def child(part: Callable[..., Coroutine[Any, Any, None]], *arguments: Any) -> Iterator[Child]:
    """`part` gets the pipe first. This yields once it has answered."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_play, args=(part, theirs, *arguments))
    process.start()
    theirs.close()
    try:
        (started := Child(ours)).ask()
        yield started
    finally:
        ours.close()
        process.join(10)
        process.kill()
        process.join()


def _play(part: Callable[..., Coroutine[Any, Any, None]], *arguments: Any) -> None:
    follow_parent()
    configure_logs(logging.ERROR)
    logging.getLogger("asyncio").disabled = True  # It would report the exit as a task's fault.
    run_loop(part(*arguments))


async def answer(pipe: Connection, measured: Callable[[], object]) -> None:
    """Ends the process once the pipe is closed."""
    asked = asyncio.Event()
    asyncio.get_running_loop().add_reader(pipe.fileno(), asked.set)
    os.set_blocking(pipe.fileno(), True)  # uvloop has turned that off, and a long answer needs it.
    while await asked.wait():
        asked.clear()
        if pipe.poll():
            try:
                pipe.recv()
            except (EOFError, OSError):
                raise SystemExit from None
            pipe.send(measured())


@dataclass(frozen=True)
class Measured:
    lateness_s: np.ndarray
    messages: int = 0
    dropped: int = 0
    flows: int = 0
    statements: int = 0
    state: str = "online"

    @property
    def late_percent(self) -> float:
        """A tick that is 30 ms late has made three cycles over 10 ms late."""
        late = float((self.lateness_s // TICK_S).sum())
        return 100 * late / (len(self.lateness_s) + late)

    def ms(self, percentile: float) -> float:
        return float(np.percentile(self.lateness_s, percentile)) * 1000


class _Counted(Service):
    statements = 0
    _messages_before = 0
    _flows_before = 0

    def measured(self) -> Measured:
        """Since the last call, except for `dropped`."""
        result = Measured(
            np.array(self.timing.lateness.recent),
            messages=self.links.market.received - self._messages_before,
            dropped=sum(self.losses.dropped.values()),
            flows=self.flows.solved - self._flows_before,
            statements=self.statements,
            state="; ".join([self.status.state, *self.status.reasons]),
        )
        self.timing.lateness.recent.clear()
        self._messages_before = self.links.market.received
        self._flows_before = self.flows.solved
        self.statements = 0
        return result


async def daemon(pipe: Connection, site: Site, broker: Broker, ledger: str, clock: Clock) -> None:
    def count(posted: Message) -> None:
        service.statements += posted.kind == "statement"

    with Workers() as workers:
        service = _Counted(site, broker, ledger, workers, clock, count)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(service.run(lasting=False))
            while service.status.state != "online":
                await asyncio.sleep(0.05)
            await asyncio.sleep(2.5)  # For the books' first look.
            await answer(pipe, service.measured)


async def bare_timer(pipe: Connection) -> None:
    lateness_s: list[float] = []

    def measured() -> Measured:
        result = Measured(np.array(lateness_s))
        lateness_s.clear()
        return result

    answering = asyncio.create_task(answer(pipe, measured))
    while not answering.done():
        tick_s = (time.time() // TICK_S + 1) * TICK_S
        while (left_s := tick_s - time.time()) > 0:
            await asyncio.sleep(max(left_s, 0.001))
        lateness_s.append(-left_s)


@asynccontextmanager
async def client(broker: Broker, *topics: str) -> AsyncIterator[aiomqtt.Client]:
    options = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client(broker.host, broker.port, socket_options=options) as connected:
        for topic in topics:
            await connected.subscribe(topic)
        yield connected


async def echo(pipe: Connection, broker: Broker) -> None:
    async with client(broker, "echo/in") as peer:
        answering = asyncio.create_task(answer(pipe, lambda: None))
        async for message in peer.messages:
            await peer.publish("echo/out", f'{{"covered_kw": {100 - json.loads(message.payload)["p_kw"]}}}')
        answering.cancel()


async def gusts(pipe: Connection, broker: Broker, topic: str) -> None:
    """New wind in every cycle."""
    random = np.random.default_rng(1)
    async with client(broker) as turbine:
        answering = asyncio.create_task(answer(pipe, lambda: None))
        while not answering.done():
            await turbine.publish(topic, f'{{"p_kw": {random.uniform(20, 24):.3f}}}')
            await asyncio.sleep(0.008)
