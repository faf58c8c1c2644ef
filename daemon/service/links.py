"""The live daemon's links to the broker and its devices, and the way of each input from them.

There is one for the market, one for the ledger, and one for devices, so that none waits behind another's messages. The
ledger's is a session that the broker keeps while the daemon is away. A broker sends only some 20 unacknowledged
messages at a time, so on the market's link the wind would have to wait for the disk.
"""

import math
import time
from collections.abc import Callable, Coroutine, Sequence
from typing import Any

from ...protocols import Packet, Site
from ...protocols.clock import Clock
from ...protocols.devices.gateway import Gateway
from ...protocols.messages import QUOTATIONS, Message
from ...protocols.mqtt.broker import Broker
from ...protocols.mqtt.intake import Losses, is_for_a_span
from ...protocols.mqtt.link import Link, Session
from ...protocols.mqtt.topics import Topics
from .feed import Feed
from .ledger_writer import LedgerWriter
from .status import LAST_WILL

_LISTEN_S = 0.3  # After connecting, for what the broker kept to arrive before anything is dispatched.
# Dispatch to a frozen broker then ends after 1.5 s, before even the shortest command has run out. So a pool's report of
# its ramp back is newer than the last dispatch, and trading resumes from where the pool really is.
_PATIENCE_S = 1.2


class Links:
    """Set `on_input`, which is called after each read that brought any. `claim` is the link of the site's claim.

    `lasting` is false for a finite run, which leaves no session with the broker.
    """

    def __init__(
        self,
        site: Site,
        broker: Broker,
        clock: Clock,
        feed: Feed,
        writer: LedgerWriter,
        losses: Losses,
        claim: Link,
        lasting: bool,
    ) -> None:
        self.feed = feed
        self.on_input: Callable[[], None] = lambda: None
        self._clock = clock
        self._writer = writer
        self._connected_at = math.inf
        self._hearing_since_s = math.inf

        session = Session(qos=0, will=LAST_WILL, guards=True, patience_s=_PATIENCE_S)
        self.market = Link(broker, Topics.of_daemon(site), clock, None, session, on_read=self._heard, losses=losses)
        # It hears much the same as the market's link, which does the counting.
        session = Session(name=f"gridtick-{site.name}" if lasting else None, holds_acks=True, logs=False, guards=True)
        self.ledger = Link(broker, Topics.of_ledger(site), clock, None, session, on_read=self._heard_for_the_ledger)
        self._needed = [self.market, self.ledger, claim]
        self._own = [self.market, self.ledger]

        self._gateway: Gateway | None = None
        self._devices: Link | None = None
        if site.has_devices:
            self._gateway = Gateway(site, clock, losses, on_polled=self._heard_devices, on_metered=writer.take_samples)
            topics = Topics(site, {})
            topics.optional |= self._gateway.optional
            self._devices = Link(
                broker,
                topics,
                clock,
                session=Session(qos=0),
                on_read=lambda *_: self._heard_devices(),
                readers=self._gateway.readers,
                losses=losses,
            )
            self._own.append(self._devices)

    @property
    def fault(self) -> str | None:
        """Why there is no connection, or else what the broker does not allow."""
        faults = [*(link.fault for link in self._needed), *(link.refusal for link in self._own + self._needed)]
        return next(filter(None, faults), None)

    @property
    def devices_fault(self) -> str | None:
        if not (self._gateway and self._devices):
            return None
        return "; ".join(filter(None, (self._devices.fault, self._gateway.fault))) or None

    @property
    def input_fault(self) -> str | None:
        """The ledger's link is left out, since it has a backlog to read after any outage."""
        if self.market.is_behind or (self._devices and self._devices.is_behind):
            return "it comes faster than it can be read, so it is late and the broker may drop some. Send less of it"
        return None

    @property
    def connected_s(self) -> float:
        """For how long every link that trading needs has been up, as of the last tick."""
        return time.monotonic() - self._connected_at

    def jobs(self) -> Sequence[Coroutine[Any, Any, None]]:
        """Each runs until it is cancelled."""
        jobs = [link.run() for link in self._own]
        if self._gateway and self._devices:
            jobs.append(self._gateway.run(self._devices))
        return jobs

    async def tried(self) -> None:
        for link in self._own:
            await link.tried.wait()

    async def flush(self) -> None:
        await self.market.flush()
        if self._gateway:
            await self._gateway.flush()

    def may_dispatch(self) -> bool:
        """Call it at each tick."""
        if any(link.fault for link in self._needed):
            self._connected_at = math.inf
        else:
            self._connected_at = min(self._connected_at, time.monotonic())
        self._hearing_since_s = math.inf if self.market.fault else min(self._hearing_since_s, self._clock.now())
        return self.connected_s > _LISTEN_S

    def poll(self) -> None:
        """Just before a tick, so that the cycle sees the very latest."""
        self.market.poll()
        if self._devices:
            self._devices.poll()

    def release(self) -> None:
        """Before a cycle: the controller gets the newest of all that was held back."""
        for packet, arrived_s in self._gateway.take_newest() if self._gateway else ():
            self.feed.pass_on(packet, arrived_s)
        self.feed.release()

    def hand_over(self) -> None:
        """Before the last write: the ledger gets all that devices have sent."""
        if self._gateway:
            self._gateway.hand_over_metered()

    def publish(self, packets: list[Packet[Message]]) -> None:
        """One cycle's outputs, at once."""
        if self._gateway and self._devices:
            self._gateway.dispatch(packets, self._clock.now())
            self._devices.push()
        for packet in packets:
            self.market.send(packet)
        self.market.push()

    def _heard(self, packets: list[Packet[Message]], now_s: float) -> None:
        for packet in packets:
            if type(packet.body) not in QUOTATIONS:  # Those wait for the ledger's link.
                self.feed.offer(packet, now_s)
        if self.feed.first_input_at < math.inf:
            self.on_input()

    def _heard_for_the_ledger(self, packets: list[Packet[Message]], now_s: float) -> None:
        """The controller also gets what the market's link may have missed, if its time is known."""
        for packet in packets:
            ts = packet.body.ts
            if is_for_a_span(packet.body) or (ts is not None and ts < self._hearing_since_s):
                self.feed.offer(packet, now_s)
        self._writer.take(packets, now_s, self.ledger)

    def _heard_devices(self) -> None:
        if self._gateway and self._gateway.has_news:
            self.feed.note_input()
            self.on_input()
