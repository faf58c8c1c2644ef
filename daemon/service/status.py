"""Says how the daemon is, in its log and on the topic `status`."""

import math
import time
from collections.abc import Mapping
from typing import Any, Literal

import structlog

from ...protocols import Packet
from ...protocols.clock import Clock
from ...protocols.messages import Status
from ...protocols.mqtt.intake import Losses
from ...protocols.mqtt.link import Link

log = structlog.get_logger()

STATUS_EVERY_S = 1.0
State = Literal["starting", "online", "degraded", "offline"]
LAST_WILL = Status(state="offline", reasons=["lost"])


def reasons_of(faults: Mapping[str, str | None]) -> list[str]:
    """From each part's fault, or None."""
    return [f"{part}: {fault}" for part, fault in faults.items() if fault]


def counts_of(losses: Losses) -> dict[str, Any]:
    """The inputs' part of the status, by the names of its fields."""
    return {"dropped": dict(losses.dropped), "merged": dict(losses.merged), "losing": losses.losing}


class StatusPublisher:
    """Logs each change of state, and publishes the status then and once a second."""

    def __init__(self, clock: Clock) -> None:
        self.status = Status(state="offline")
        self._clock = clock
        self._sent_at = -math.inf

    def is_due(self, state: State, reasons: list[str]) -> bool:
        """Whether a status that starts so is news, or the time has come for the next. It spares making one in vain."""
        is_news = (state, reasons) != (self.status.state, self.status.reasons)
        return is_news or time.monotonic() > self._sent_at + STATUS_EVERY_S

    def announce(self, status: Status, link: Link | None) -> bool:
        """Whether it was published."""
        before = self.status
        is_due = self.is_due(status.state, status.reasons)
        self.status = status
        is_news = (status.state, status.reasons) != (before.state, before.reasons)
        if is_news and status.state == "degraded":
            log.warning(status.state, reasons=status.reasons)
        elif is_news:
            log.info(status.state, reasons=status.reasons)
        if status.state != "offline" and _named(status) != _named(before):
            log.warning("inputs changed", **_named(status) | {"suspect": status.suspect})

        if link is None or link.fault or not is_due:
            return False
        self._sent_at = time.monotonic()
        link.send(Packet("", status.model_copy(update={"ts": round(self._clock.now(), 3)})))
        return True


def _named(status: Status) -> dict[str, list[str]]:
    return {"stale": status.stale, "not_following": status.not_following, "suspect": list(status.suspect)}
