"""Site time: Unix seconds, counted in 10 ms cycles."""

import math
import time
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo

from .errors import InputError

CYCLES_PER_S = 100
CYCLES_PER_MINUTE = 60 * CYCLES_PER_S


def cycle_at(time_s: float) -> int:
    # A float of Unix seconds is good to about 0.2 microseconds, so a cycle's own start can fall just short.
    return math.floor(time_s * CYCLES_PER_S + 1e-4)


def time_of(cycle: int) -> float:
    return cycle / CYCLES_PER_S


def rfc3339(time_s: float, zone: tzinfo = UTC) -> str:
    return datetime.fromtimestamp(round(time_s, 3), zone).isoformat().replace("+00:00", "Z")


def parse_time(text: str, flag: str, zone: tzinfo = UTC) -> float:
    """A time that a user typed. Without a zone of its own it is in `zone`."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"{flag}: '{text}' is not a time. Write it like 2014-03-16T00:00") from None
    if not 1970 <= moment.year <= 2080:
        raise InputError(f"{flag}: '{text}' is out of range. Choose a time from 1970 to 2080")
    return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()


@dataclass
class Clock:
    """Reads `start_s` until the wall clock reaches `released_at`, then runs at `speed`. The default is the wall clock.

    Processes that are given the same three values agree on the time.
    """

    start_s: float = 0.0
    speed: float = 1.0
    released_at: float = 0.0

    def now(self) -> float:
        return self.start_s + max(0.0, time.time() - self.released_at) * self.speed

    def wait_s(self, time_s: float) -> float:
        """Wall seconds until site time `time_s`; negative once it has passed."""
        return (time_s - self.start_s) / self.speed + self.released_at - time.time()
