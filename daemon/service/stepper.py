"""The controller, its power flows and its books in one process and in virtual time. Replay and lock-step drive it."""

import math
from typing import Any

from ...market.bounds import lesser
from ...protocols import Packet, Site
from ...protocols.clock import cycle_at, time_of
from ...protocols.messages import EventCall, GridState, Message
from ...protocols.site.datafiles import controller_schedules
from ..books.books import Books
from ..books.records import Posted, Record, records_of
from ..control.flows import FlowRequest, FlowSolver, GridRequest
from ..control.tally import Slice
from .recording import Recorder

# Where no message is lost, heartbeats carry no news. This makes them one a minute.
_TIME_SCALE = 120


class Stepper:
    """Power flows and settlement take no time. Without `books`, nothing is settled, planned or decided.

    Where the controller `defers_grid`, a power flow's message is not published, and is made only if `grid` is asked.
    """

    def __init__(self, site: Site, start_s: float, books: Books | None, recorder: Recorder | None = None) -> None:
        self._site = site
        self._books = books
        self._recorder = recorder or Recorder()
        time_scale = 1 if site.simulation.loss or site.simulation.dropout else _TIME_SCALE
        self.controller = self._recorder.controller(site, start_s, time_scale, controller_schedules(site))
        self._solver = FlowSolver(site.grid)
        self._records: list[Record] = []
        self._grid: GridState | GridRequest | None = None
        self._books_due_s = math.inf
        if books:
            self._books_due_s = books.due_after(start_s)
            self._pass_on(self._recorder.standing(books.standing(start_s)), start_s)

    @property
    def due_s(self) -> float:
        return lesser(time_of(self.controller.due), self._books_due_s)

    def findings(self) -> dict[str, Any]:
        return self.controller.findings

    def grid(self) -> GridState | None:
        """The message about the last power flow, whether it was published or deferred."""
        if isinstance(self._grid, GridRequest):
            self._grid = self._solver.report(self._grid)
        return self._grid

    def receive(self, packet: Packet[Message], now_s: float) -> None:
        self.controller.receive(packet, now_s)
        if self._books and (records := records_of(self._site, packet, now_s)):
            self._recorder.stored(packet, now_s)
            self._records += records
            if type(packet.body) is EventCall:
                self._books_due_s = min(self._books_due_s, now_s + 1)  # As in the service, which posts every moment.

    def step(self) -> list[Packet[Message]]:
        """Do what is due at `due_s`, and return what is to be published."""
        now_s = time_of(self.controller.due)
        if self._books_due_s < now_s:
            return self._post(self._books_due_s, final=False)
        packets = []
        for output in self.controller.step(self.controller.due):
            if type(output) is Packet:
                packets.append(output)
                if type(output.body) is GridState:
                    self._grid = output.body
            elif isinstance(output, GridRequest):
                self._grid = output
            elif isinstance(output, FlowRequest):
                self.controller.receive_flow(self._solver.solve(output), now_s)
            elif self._books and isinstance(output, Slice):
                self._records.append(output)
        return packets

    def finish(self, end_s: float, final: bool = True) -> list[Packet[Message]]:
        """Store everything before `end_s`. If `final`, the last period is settled as far as it got."""
        self._records += self.controller.close(cycle_at(end_s))
        return self._post(end_s, final)

    def _post(self, now_s: float, final: bool) -> list[Packet[Message]]:
        if not self._books:
            return []
        outputs = self._recorder.posted(self._books.post(self._records, now_s, final), now_s, final)
        self._records = []
        self._books_due_s = self._books.due_after(now_s)
        return self._pass_on(outputs, now_s)

    def _pass_on(self, outputs: list[Posted], now_s: float) -> list[Packet[Message]]:
        for output in outputs:
            self.controller.receive_posted(output, now_s)
        return [output for output in outputs if isinstance(output, Packet)]
