"""`gridtick demo`: a broker, the field, the daemon and the page as processes, on one scaled clock."""

import math
import multiprocessing
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from ..experiments.demo_parts import READY, STOP, Part, daemon_part, field_part, play
from ..experiments.page_process import page_process
from ..experiments.results import Results, results_in
from ..experiments.scenario import Scenario
from ..protocols.clock import Clock
from ..protocols.messages import Message
from ..protocols.mqtt.broker import Broker
from ..reports.summary import show_summary
from ..simulators.broker import embedded_broker
from ..simulators.head_power import Minute
from .progress import Playing
from .signals import on_stop_signal

_LEAD_S = 0.7  # From the cue to the clock's release, for the field to connect.
_LAST_LOOK_S = 1.2  # For an open page to fetch the last statements.


def run_demo(
    scenario: Scenario,
    speed: float,
    broker_url: str | None,
    out: Path | None,
    record: Path | None,
    page: str,
    as_json: bool,
) -> None:
    on_stop_signal(_interrupt)
    clock, folder = (
        Clock(scenario.start_s, speed, released_at=math.inf),
        out or Path(tempfile.mkdtemp(prefix="gridtick-demo-")),
    )
    try:
        with results_in(folder, scenario.trace.zone) as results:
            with ExitStack() as stack:
                broker = Broker.parse(broker_url) if broker_url else stack.enter_context(embedded_broker())
                url = stack.enter_context(page_process(scenario.site, broker, str(results.ledger), page))
                print(f"Live page: {url}", file=sys.stderr, flush=True)
                playing = stack.enter_context(Playing(scenario, f"at {speed:g} times real speed, on {broker}"))
                pipes = {
                    stack.enter_context(
                        _child(daemon_part, scenario, broker, clock, str(results.ledger), record)
                    ): "daemon",
                    stack.enter_context(_child(field_part, scenario, broker, clock)): "field",
                }
                measured = _direct(pipes, clock, results, playing)
                time.sleep(_LAST_LOOK_S)
            summary = results.conclude(scenario, measured["field"] | measured["daemon"], replayed=False, compare=False)
    finally:
        if not out and not any(folder.iterdir()):
            folder.rmdir()
    show_summary(summary, as_json, folder)


def _interrupt() -> None:
    on_stop_signal(lambda: None)  # A second Ctrl-C must not cut the clean-up short.
    print("\nStopping the field, the daemon and the broker.", file=sys.stderr)
    sys.exit(128 + signal.SIGINT)


@contextmanager
def _child(part: Part, *arguments: Any) -> Iterator[Connection]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=play, args=(part, theirs, *arguments), name=part.__name__)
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


def _direct(
    pipes: dict[Connection, str], clock: Clock, results: Results, playing: Playing
) -> dict[str, dict[str, Any]]:
    """Release the clock when both parts are ready, and gather what they send until both have finished."""
    measured, starting = {}, set(pipes)
    while running := [pipe for pipe, name in pipes.items() if name not in measured]:
        ready = wait(running, timeout=0.2)
        for pipe in (pipe for pipe in running if pipe in ready):
            try:
                news = pipe.recv()
            except (EOFError, ConnectionError):
                sys.exit(f"error: the {pipes[pipe]} process ended unexpectedly")
            match news:
                case Minute():
                    results.add_minute(news)
                    playing.show(news)
                case Message():
                    results.add(news)
                case Exception():
                    raise news
                case dict():
                    measured[pipes[pipe]] = news
                case _ if news == READY:
                    starting.remove(pipe)
        if not starting and clock.released_at == math.inf:
            clock.released_at = time.time() + _LEAD_S
            for pipe in pipes:
                pipe.send(clock.released_at)
        if not starting:
            playing.reach(clock.now())
    return measured
