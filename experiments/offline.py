"""The controller and the field, joined without a broker, in virtual time.

Time jumps from one event to the next. Unless the site file delays it, a message arrives at the instant it is sent, and
so counts from the next cycle.
"""

from collections.abc import Callable
from typing import Any

from ..daemon.books.books import Books
from ..daemon.books.ledger import Ledger
from ..daemon.service.stepper import Stepper
from ..protocols.messages import Message
from ..simulators import Field
from ..simulators.head_power import Minute
from .scenario import Scenario


def replay(
    scenario: Scenario,
    ledger: Ledger | None,
    on_minute: Callable[[Minute], None] = lambda _: None,
    on_posted: Callable[[Message], None] = lambda _: None,
) -> dict[str, Any]:
    """Returns the field's summary. `on_posted` sees all that the daemon would publish."""
    site, end_s = scenario.site, scenario.end_s
    field = Field(site, scenario.trace, scenario.start_s, on_minute=on_minute)
    stepper = Stepper(site, scenario.start_s, ledger and Books(site, ledger))
    while (now_s := min(stepper.due_s, field.due_s)) < end_s:
        while stepper.due_s <= now_s:
            for packet in stepper.step():
                field.receive(packet, now_s)
                on_posted(packet.body)
        for packet in field.advance(now_s):
            stepper.receive(packet, now_s)
    for packet in field.finish(end_s):
        stepper.receive(packet, end_s)
    for packet in stepper.finish(end_s):
        on_posted(packet.body)
    return field.summary()
