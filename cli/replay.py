"""`gridtick replay`: the controller and the field, joined without a broker, in virtual time.

Time jumps from one event to the next. A message arrives at the instant it is sent, and so counts from the next cycle.
"""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from ..daemon import Controller
from ..daemon.books import keep_books
from ..daemon.flows import FlowRequest, FlowSolver
from ..daemon.ledger import Ledger
from ..daemon.records import Record
from ..protocols import Packet
from ..protocols.clock import cycle_at, time_of
from ..protocols.messages import Message, Statement
from ..simulators import Field
from ..simulators.scope import Minute
from .display import Playing, show_summary
from .results import results_in
from .scenario import Scenario

# No message is lost here, so heartbeats carry no news. This makes them one a minute.
_TIME_SCALE = 120


def replay(
    scenario: Scenario,
    ledger: Ledger,
    on_minute: Callable[[Minute], None] = lambda _: None,
    on_statement: Callable[[Statement], None] = lambda _: None,
) -> dict[str, Any]:
    """Returns the field's summary."""
    site, start_s, end_s = scenario.site, scenario.start_s, scenario.end_s
    field = Field(site, scenario.trace, start_s, on_minute=on_minute)
    controller, solver = Controller(site, start_s, _TIME_SCALE), FlowSolver(site.grid)
    records: list[Record] = []
    period_s = time_of(site.settlement.period_cycles)
    books_due_s = (start_s // period_s + 1) * period_s + site.settlement.wait_s

    def deliver(packets: list[Packet[Message]], now_s: float) -> None:
        for packet in packets:
            records.extend(controller.receive(packet, now_s))

    def post(now_s: float, final: bool) -> None:
        for statement in keep_books(site, ledger, records, now_s, final):
            on_statement(statement)
        records.clear()

    while (now_s := min(time_of(controller.due), field.due_s)) < end_s:
        if now_s == time_of(controller.due):
            for output in controller.step(controller.due):
                if isinstance(output, Packet):
                    deliver(field.receive(output, now_s), now_s)
                elif isinstance(output, FlowRequest):
                    controller.receive_flow(solver.solve(output), now_s)
                else:
                    records.append(output)
        deliver(field.advance(now_s), now_s)
        if now_s >= books_due_s:
            post(now_s, final=False)
            books_due_s += period_s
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

            measured = replay(scenario, ledger, on_minute, results.add_statement)
        summary = results.summarise(measured)
    show_summary(summary, as_json, out)
