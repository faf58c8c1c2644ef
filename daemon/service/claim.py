"""Makes sure that one daemon, and only one, runs a site.

Each daemon repeats its claim on the topic `claim`, and answers any other at once. Both then apply one rule: a daemon
that holds the site beats one that asks for it, an earlier holder beats a later one, and the lower id settles the rest.
So of two that start together, or meet after the network was split, exactly one gives way.
"""

import asyncio
import math
import secrets
import time
from collections.abc import Callable

from ...protocols import InputError, Packet, Site
from ...protocols.clock import Clock
from ...protocols.messages import Message, Status
from ...protocols.mqtt.broker import Broker
from ...protocols.mqtt.link import Link, Session
from ...protocols.mqtt.topics import Claim, Topics
from .status import STATUS_EVERY_S, StatusPublisher

_ASK_S = 0.2
_LOOK_EVERY_S = 0.02


class SiteClaim:
    """Keep `run` going as a task for as long as the daemon does, and await `won` before publishing anything."""

    def __init__(self, site: Site, broker: Broker) -> None:
        topics = Topics(site, {Status: [""], Claim: [""]})
        topics.max_lead_s = math.inf
        self.link = Link(broker, topics, Clock(), self._receive, Session(qos=0, logs=False))
        self._refusal = f"another daemon is running the site '{site.name}' on {broker}. Stop it, or rename this site"
        self._own = Claim(daemon=secrets.token_hex(8), since=None)
        self._living_statuses = 0
        self._is_beaten = False
        self._sent_at = -math.inf

    async def run(self) -> None:
        """Raises InputError once another daemon has the better claim."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.link.run())
            while not self._is_beaten:
                every_s = _LOOK_EVERY_S if self._own.since is None else STATUS_EVERY_S
                if self.link.fault:
                    self._sent_at = -math.inf
                elif time.monotonic() > self._sent_at + every_s:
                    self._send()
                await asyncio.sleep(2 * _LOOK_EVERY_S)
            raise InputError(self._refusal)

    async def won(self, publisher: StatusPublisher, stopped: Callable[[], bool]) -> bool:
        """Wait for the broker, and for any other daemon to answer. False if `stopped` first."""
        await self.link.tried.wait()
        asking_since = time.monotonic()
        while not stopped():
            if self.link.fault:
                publisher.announce(Status(state="degraded", reasons=[f"broker: {self.link.fault}"]), None)
                asking_since = time.monotonic()
            # A retained status may be a dead daemon's, so life takes a second one.
            wait_s = _ASK_S + 2 * STATUS_EVERY_S if self._living_statuses else _ASK_S
            self.link.poll()
            if not self._is_beaten and time.monotonic() > asking_since + wait_s:
                self._own = Claim(daemon=self._own.daemon, since=time.time())
                self._send()
                return True
            await asyncio.sleep(_LOOK_EVERY_S)
        return False

    def _send(self) -> None:
        self._sent_at = time.monotonic()
        self.link.send(Packet("", self._own))

    def _receive(self, packet: Packet[Message]) -> None:
        body = packet.body
        if isinstance(body, Claim) and body.daemon != self._own.daemon:
            if _rank(body) < _rank(self._own):
                self._is_beaten = True
            elif not self._is_beaten:
                self._send()
        elif isinstance(body, Status) and self._own.since is None:
            # A daemon of an earlier version makes no claim, and is known by its status alone.
            self._living_statuses = 0 if body.state == "offline" else self._living_statuses + 1
            self._is_beaten |= self._living_statuses > 1


def _rank(claim: Claim) -> tuple[float, str]:
    """The lowest wins."""
    return math.inf if claim.since is None else claim.since, claim.daemon
