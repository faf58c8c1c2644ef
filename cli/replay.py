"""`gridtick replay`: the controller and the field, joined without a broker, in virtual time.

Time jumps from one event to the next. Unless the site file delays it, a message arrives at the instant it is sent, and
so counts from the next cycle.
"""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from ..daemon import Controller
from ..daemon.books import Books, Posted
from ..daemon.flows import FlowRequest, FlowSolver
from ..daemon.ledger import Ledger
from ..daemon.records import Record, records_of
from ..protocols import Packet
from ..protocols.clock import cycle_at, time_of
from ..protocols.messages import EventCall, Message
from ..protocols.schedules import read_contracts
from ..simulators import Field
from ..simulators.scope import Minute
from .display import show_summary
from .progress import Playing
from .results import results_in
from .scenario import Scenario

# Where no message is lost, heartbeats carry no news. This makes them one a minute.
_TIME_SCALE = 120


def replay(
    scenario: Scenario,
    ledger: Ledger,
    on_minute: Callable[[Minute], None] = lambda _: None,
    on_posted: Callable[[Message], None] = lambda _: None,
) -> dict[str, Any]:
    """Returns the field's summary."""
    site, start_s, end_s = scenario.site, scenario.start_s, scenario.end_s
    time_scale = 1 if site.simulation.loss or site.simulation.dropout else _TIME_SCALE
    field = Field(site, scenario.trace, start_s, on_minute=on_minute)
    controller, solver = Controller(site, start_s, time_scale, read_contracts(site)), FlowSolver(site.grid)
    books = Books(site, ledger)
    records: list[Record] = []
    books_due_s = books.due_after(start_s)

    def deliver(packets: list[Packet[Message]], now_s: float) -> None:
        nonlocal books_due_s
        for packet in packets:
            controller.receive(packet, now_s)
            records.extend(records_of(site, packet, now_s))
            if isinstance(packet.body, EventCall):
                books_due_s = min(books_due_s, now_s + 1)  # As in the service, which posts once a second.

    def pass_on(outputs: list[Posted], now_s: float) -> None:
        for output in outputs:
            controller.receive_posted(output, now_s)
            if isinstance(output, Packet):
                on_posted(output.body)
                field.receive(output, now_s)

    def post(now_s: float, final: bool) -> None:
        outputs = books.post(records, now_s, final)
        records.clear()
        pass_on(outputs, now_s)

    pass_on(books.standing(start_s), start_s)
    while (now_s := min(time_of(controller.due), field.due_s, books_due_s)) < end_s:
        if now_s == time_of(controller.due):
            for output in controller.step(controller.due):
                if isinstance(output, Packet):
                    field.receive(output, now_s)
                elif isinstance(output, FlowRequest):
                    controller.receive_flow(solver.solve(output), now_s)
                else:
                    records.append(output)
        deliver(field.advance(now_s), now_s)
        if now_s >= books_due_s:
            post(now_s, final=False)
            books_due_s = books.due_after(now_s)
    deliver(field.finish(end_s), end_s)
    records += controller.close(cycle_at(end_s))
    post(end_s, final=True)
    return field.summary()


def run_replay(scenario: Scenario, out: Path, as_json: bool) -> None:
    with results_in(out, scenario) as results, closing(Ledger(results.ledger)) as ledger:
        with Playing(scenario) as playing:

            def on_minute(minute: Minute) -> None:
                results.add_minute(minute)
                playing.show(minute)

            measured = replay(scenario, ledger, on_minute, results.add)
        summary = results.summarise(measured)
    show_summary(summary, as_json, out)
