"""Has a worker solve the controller's power flows, while the cycles go on."""

import asyncio

import structlog

from ...grid.network import in_short
from ...protocols import Packet
from ...protocols.clock import Clock
from ...protocols.mqtt.link import Link
from ..control.controller import Controller
from ..control.flows import FlowRequest, GridRequest
from .workers import Worker

log = structlog.get_logger()

_MOST_BUSES_IN_A_CYCLE = 200  # A larger feeder's message is made by the worker.


class PowerFlows:
    """`solved` counts them. While there is a `fault`, the market goes on with the last sensitivities."""

    def __init__(self, controller: Controller, worker: Worker, clock: Clock, link: Link) -> None:
        controller.defers_grid = len(controller.site.grid.buses) > _MOST_BUSES_IN_A_CYCLE
        self.solved = 0
        self.fault: str | None = None
        self._controller = controller
        self._worker = worker
        self._clock = clock
        self._link = link
        self._flow: FlowRequest | None = None
        self._grid: GridRequest | None = None
        self._asked = asyncio.Event()
        self._widened: tuple[str, ...] = ()

    def ask(self, request: FlowRequest | GridRequest) -> None:
        """It replaces one of its kind that is still waiting."""
        if isinstance(request, FlowRequest):
            self._flow = request
        else:
            self._grid = request
        self._asked.set()

    async def run(self) -> None:
        while await self._asked.wait():
            self._asked.clear()
            flow, grid = self._flow, self._grid
            self._flow = self._grid = None
            try:
                if grid and (state := await self._worker.call("report", grid)):
                    self._link.send(Packet("", state))
                if flow:
                    await self._solve(flow)
            except Exception as error:
                self.fault = str(error)
                await asyncio.sleep(1)
                self.ask(self._controller.flow_request(self._clock.now()))

    async def _solve(self, request: FlowRequest) -> None:
        result = await self._worker.call("solve", request)
        self.fault = None
        self.solved += 1
        self._controller.receive_flow(result, self._clock.now())
        if result.network.widened != self._widened:
            self._widened = result.network.widened
            log.warning("limits that the reference breaks are widened to it", limits=in_short(self._widened))
