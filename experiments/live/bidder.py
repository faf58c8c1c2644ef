"""A user's strategy as an MQTT client: views come in, and bids go out."""

import asyncio
import contextlib

import structlog

from ...protocols import Site
from ...protocols.clock import Clock
from ...protocols.logs import Throttle
from ...protocols.messages import Message, Packet, View
from ...protocols.mqtt.broker import Broker
from ...protocols.mqtt.link import Link, Session
from ...protocols.mqtt.topics import Topics
from ..strategies import BUILT_IN_BID, Bidder, Strategy, UserCodeError, users_traceback

log = structlog.get_logger()

_VALID_FOR_S = 60.0
_REPEAT_S = 0.5  # Of wall time, so that it is soon enough for a daemon whose clock runs 60 times as fast.


class LiveBidder:
    """The bid is repeated between views. So it stands while this runs, also across a restart of the daemon, and runs
    out within a minute if this process dies or its strategy hangs."""

    def __init__(self, site: Site, trader: str, strategy: Strategy, broker: Broker) -> None:
        self._trader = trader
        self._bidder = Bidder(site, trader, strategy, _VALID_FOR_S)
        self.link = Link(broker, Topics.of_bidder(site, trader), Clock(), self._receive, Session(qos=0))
        self._view: View | None = None
        self._has_view = asyncio.Event()
        self._stopping = False
        self._throttle = Throttle()

    def stop(self) -> None:
        self._stopping = True

    async def run(self) -> None:
        """Until stopped. The participant then has its built-in bid again."""
        async with asyncio.TaskGroup() as tasks:
            connection = tasks.create_task(self.link.run())
            while not self._stopping:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._has_view.wait(), _REPEAT_S)
                self._has_view.clear()
                view = self._view
                self._view = None
                if view:
                    await self._consider(view)
                if self.link.fault is None and (view or self._bidder.bid is not BUILT_IN_BID):
                    self.link.send(Packet(self._trader, self._bidder.bid))
            self.link.send(Packet(self._trader, BUILT_IN_BID))
            await self.link.flush()
            connection.cancel()

    def _receive(self, packet: Packet[Message]) -> None:
        """A strategy that is slower than the views gets only the newest."""
        if isinstance(packet.body, View):
            self._view = packet.body
            self._has_view.set()

    async def _consider(self, view: View) -> None:
        try:
            # In a thread, so that a slow strategy does not cost the connection.
            await asyncio.to_thread(self._bidder.consider, view)
        except UserCodeError as error:
            if self._throttle.allows("strategy"):
                log.error("the built-in bid stands in", reason=str(error), traceback=users_traceback(error))
