"""Has a worker keep the books, and passes what it posts to the controller and the broker."""

import asyncio
import contextlib
from collections.abc import Callable

import structlog

from ...protocols.clock import Clock, rfc3339
from ...protocols.errors import first_line
from ...protocols.messages import Decision, Message, Plan, Statement
from ...protocols.mqtt.link import Link
from ...protocols.terms import Quote
from ...settlement import OPERATOR
from ..books.records import Posted
from ..control.controller import Controller
from .recording import Recorder
from .workers import Worker

log = structlog.get_logger()

_EVERY_S = 0.5


class Bookkeeping:
    """`on_posted` sees each statement, plan and decision."""

    def __init__(
        self,
        controller: Controller,
        worker: Worker,
        clock: Clock,
        link: Link,
        recorder: Recorder,
        on_posted: Callable[[Message], None],
    ) -> None:
        self.fault: str | None = None
        self._controller = controller
        self._worker = worker
        self._clock = clock
        self._link = link
        self._recorder = recorder
        self._on_posted = on_posted
        self._has_unconfirmed = False

    async def run(self, may_settle: Callable[[], bool], stopped: asyncio.Event) -> None:
        while not stopped.is_set():
            try:
                if may_settle():
                    await self.post()
                    self.fault = None
            except Exception as error:
                self.fault = first_line(error)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_EVERY_S):
                    await stopped.wait()

    async def post(self, final: bool = False) -> None:
        now_s = self._clock.now()
        outputs = await self._worker.call("post", [], now_s, final)
        self.pass_on(self._recorder.posted(outputs, now_s, final))
        self._has_unconfirmed |= bool(outputs)
        if self._has_unconfirmed and await self._link.flush():
            await self._worker.call("mark_published")
            self._has_unconfirmed = False

    def pass_on(self, outputs: list[Posted]) -> None:
        for output in outputs:
            self._controller.receive_posted(output, self._clock.now())
            if not isinstance(output, Quote):
                self._link.send(output)
                self._on_posted(output.body)
                _log(output.body)


def _log(body: Message) -> None:
    if isinstance(body, Plan):
        log.info("day-ahead plan", day=body.day, planned=list(body.bids), unplanned=body.unplanned)
    elif isinstance(body, Decision):
        log.info("event decided", start=rfc3339(body.start), shifted=body.shifted, reasons=body.reasons)
    elif isinstance(body, Statement) and body.account == OPERATOR:
        log.info("period settled", start=body.period_start, revision=body.revision, notes=body.notes)
