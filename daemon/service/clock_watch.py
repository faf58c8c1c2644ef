"""Notices a clock that jumps and a process that was paused, after which it is not safe to dispatch."""

import math
import time

from ...protocols.clock import Clock

_JOLT_S = 1.0


class ClockWatch:
    """Compares the clock with the monotonic one from tick to tick.

    After a jolt, `fault` stands for `rest_s`, by when every pool has gone back to full service by itself.
    """

    def __init__(self, clock: Clock, rest_s: float) -> None:
        self._clock = clock
        self._rest_s = rest_s
        self._last_s = clock.now()
        self._last_monotonic = time.monotonic()
        self._cause = ""
        self._until = -math.inf

    @property
    def fault(self) -> str | None:
        return self._cause if time.monotonic() < self._until else None

    def jolted(self, now_s: float, accounted_s: float) -> bool:
        """No time is traded twice, so a clock that is behind `accounted_s` is waited for."""
        now = time.monotonic()
        passed_s = now - self._last_monotonic
        stepped_s = (now_s - self._last_s) / self._clock.speed - passed_s
        self._last_s = now_s
        self._last_monotonic = now
        if (accounted_s - now_s) / self._clock.speed > _JOLT_S:
            self._cause = (
                "the wall clock is behind time that is already accounted for, so trading waits until it is past"
            )
        elif passed_s > _JOLT_S:
            self._cause = f"the daemon was paused for {passed_s:.1f} s"
        elif abs(stepped_s) > _JOLT_S:
            self._cause = f"the wall clock stepped by {stepped_s:+.1f} s"
        else:
            return False
        self._until = now + self._rest_s
        return True
