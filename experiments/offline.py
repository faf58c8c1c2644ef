"""The controller and the field, joined without a broker, in virtual time.

Time jumps from one event to the next. Unless the site file delays it, a message arrives at the instant it is sent, and
so counts from the next cycle.
"""

from collections.abc import Callable
from typing import Any

from ..daemon.books.books import Books
from ..daemon.books.ledger import Ledger
from ..daemon.service.recording import Recorder
from ..daemon.service.stepper import Stepper
from ..market.bounds import lesser
from ..protocols.messages import Message, Packet, View
from ..simulators import Field
from ..simulators.head_power import Minute
from .scenario import Scenario
from .strategies import Bidder

_UNTIL_REPLACED_S = 1e9


class VirtualSite:
    """`on_published` sees all that the daemon would publish, and `on_reading` all that the field would.

    Without a `ledger`, nothing is settled. Without `publishes_grid`, the power flows' messages, which take longer than
    all the others together, are left out, and `stepper.grid` gives the last.
    """

    def __init__(
        self,
        scenario: Scenario,
        field: Field,
        ledger: Ledger | None,
        on_published: Callable[[Packet[Message]], None],
        on_reading: Callable[[Packet[Message]], None] | None = None,
        recorder: Recorder | None = None,
        publishes_grid: bool = True,
    ) -> None:
        site = scenario.site
        self.field = field
        self.stepper = Stepper(site, scenario.start_s, ledger and Books(site, ledger), recorder)
        self.stepper.controller.defers_grid = not publishes_grid
        self._end_s = scenario.end_s
        self._on_published = on_published
        self._on_reading = on_reading
        self._bidders = {
            trader: Bidder(site, trader, strategy, _UNTIL_REPLACED_S)
            for trader, strategy in scenario.strategies.items()
        }
        if self._bidders:
            self.stepper.controller.watch(list(self._bidders))

    @property
    def due_s(self) -> float:
        return lesser(self.stepper.due_s, self.field.due_s)

    def play_until(self, until_s: float) -> None:
        """Everything that is due before this time."""
        while (now_s := self.due_s) < until_s:
            self.play_daemon(now_s)
            self.play_field(now_s)

    def play_daemon(self, now_s: float) -> None:
        while self.stepper.due_s <= now_s:
            for packet in self.stepper.step():
                if type(packet.body) is View:
                    self._answer(packet.address, packet.body, now_s)
                else:
                    self.field.receive(packet, now_s)
                self._on_published(packet)

    def play_field(self, now_s: float) -> None:
        for packet in self.field.advance(now_s):
            self.stepper.receive(packet, now_s)
            if self._on_reading:
                self._on_reading(packet)

    def finish(self) -> dict[str, Any]:
        """Play to the end, settle the last period as far as it got, and return the field's summary."""
        self.play_until(self._end_s)
        for packet in self.field.finish(self._end_s):
            self.stepper.receive(packet, self._end_s)
        for packet in self.stepper.finish(self._end_s):
            self._on_published(packet)
        return self.field.summary()

    def _answer(self, trader: str, view: View, now_s: float) -> None:
        bidder = self._bidders.get(trader)
        if bidder and bidder.consider(view):
            self.stepper.receive(Packet(trader, bidder.bid), now_s)


def replay(
    scenario: Scenario,
    ledger: Ledger | None,
    on_minute: Callable[[Minute], None] = lambda _: None,
    on_posted: Callable[[Message], None] | None = None,
) -> dict[str, Any]:
    """Returns the field's summary. `on_posted` sees all that the daemon would publish."""
    field = scenario.make_field(on_minute)
    if on_posted is None:
        return VirtualSite(scenario, field, ledger, lambda _: None, publishes_grid=False).finish()
    return VirtualSite(scenario, field, ledger, lambda packet: on_posted(packet.body)).finish()
