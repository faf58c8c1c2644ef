"""Watches for what makes it unsafe to dispatch, and says how the daemon is."""

import asyncio
import math
import time
from collections.abc import Callable

import structlog

from ...protocols import InputError, Packet, Site
from ...protocols.clock import Clock
from ...protocols.messages import Message, Status
from ...protocols.mqtt.broker import Broker
from ...protocols.mqtt.link import Link, Session
from ...protocols.mqtt.topics import Topics

log = structlog.get_logger()

STATUS_EVERY_S = 1.0
_JOLT_S = 1.0


class ClockWatch:
    """Compares the clock with the monotonic one from tick to tick.

    After a jolt, `fault` stands for `rest_s`, by when every pool has gone back to full service by itself.
    """

    def __init__(self, clock: Clock, rest_s: float) -> None:
        self._clock, self._rest_s = clock, rest_s
        self._last = clock.now(), time.monotonic()
        self._cause, self._until = "", -math.inf

    @property
    def fault(self) -> str | None:
        return self._cause if time.monotonic() < self._until else None

    def jolted(self, now_s: float, accounted_s: float) -> bool:
        """No time is traded twice, so a clock that is behind `accounted_s` is waited for."""
        (before_s, then), now = self._last, time.monotonic()
        self._last = now_s, now
        stepped_s = (now_s - before_s) / self._clock.speed - (now - then)
        if (accounted_s - now_s) / self._clock.speed > _JOLT_S:
            self._cause = (
                "the wall clock is behind time that is already accounted for, so trading waits until it is past"
            )
        elif now - then > _JOLT_S:
            self._cause = f"the daemon was paused for {now - then:.1f} s"
        elif abs(stepped_s) > _JOLT_S:
            self._cause = f"the wall clock stepped by {stepped_s:+.1f} s"
        else:
            return False
        self._until = now + self._rest_s
        return True


class Herald:
    """Logs each change of state, and publishes the status then and once a second."""

    def __init__(self, clock: Clock) -> None:
        self.status = Status(state="offline")
        self._clock, self._sent_at = clock, -math.inf

    def announce(self, status: Status, link: Link | None) -> bool:
        """Whether it was published."""
        before, self.status = self.status, status
        news = (status.state, status.reasons) != (before.state, before.reasons)
        if news:
            (log.warning if status.state == "degraded" else log.info)(status.state, reasons=status.reasons)
        if (status.stale, status.not_following) != (before.stale, before.not_following) and status.state != "offline":
            log.warning("inputs changed", stale=status.stale, not_following=status.not_following)
        if link and link.fault is None and (news or time.monotonic() > self._sent_at + STATUS_EVERY_S):
            self._sent_at = time.monotonic()
            link.send(Packet("", status.model_copy(update={"ts": round(self._clock.now(), 3)})))
            return True
        return False


async def refuse_a_second_daemon(site: Site, broker: Broker, herald: Herald, stopped: Callable[[], bool]) -> bool:
    """Wait for the broker, unless `stopped`. A retained status may be a dead daemon's, so life takes a second one."""
    alive: list[Packet[Message]] = []

    def note(packet: Packet[Message]) -> None:
        alive.extend([packet] * (getattr(packet.body, "state", "") != "offline"))

    link = Link(broker, Topics(site, {Status: [""]}), Clock(start_s=4e9), note, Session(qos=0, logs=False))
    async with asyncio.TaskGroup() as tasks:
        listening = tasks.create_task(link.run())
        await link.tried.wait()
        while link.fault and not stopped():
            herald.announce(Status(state="degraded", reasons=[f"broker: {link.fault}"]), None)
            await asyncio.sleep(0.05)
        await asyncio.sleep(0.2)
        await asyncio.sleep(2 * STATUS_EVERY_S * bool(alive))
        listening.cancel()
    if len(alive) > 1:
        raise InputError(f"another daemon is running the site '{site.name}' on {broker}. Stop it, or rename this site")
    return not stopped()
