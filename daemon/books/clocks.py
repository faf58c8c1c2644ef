"""Tells a meter whose clock has fallen back from a late correction, and gives its readings their true times.

Both bring a reading that is stamped before the newest one. A correction comes alone or in a burst. A wrong clock's
readings keep coming at the meter's own pace, all late by the same amount, and its register goes on from the newest.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

from .records import Reading

_ON_TIME_S = 10.0
_PROOF_S = 2.0  # Readings must keep pace for this long to show a wrong clock.
_LIVE_S = 3600.0  # A meter that was last on time longer ago than this is not waited for.


@dataclass(frozen=True)
class Doubt:
    """A reading that is stored as a correction, but may be the first from a clock that has fallen back."""

    ts: float
    received_s: float
    until_s: float  # The meter's next reading will have settled the matter by then.


@dataclass(frozen=True)
class Fall:
    """Readings that arrived from `received_s` on, and were kept at `first_s` to `last_s`, belong `by_s` later."""

    received_s: float
    first_s: float
    last_s: float
    by_s: float


@dataclass
class MeterClock:
    """What is known of one source's clock. Stamps from `behind_from_s` on are `behind_s` too early."""

    behind_s: float = 0.0
    behind_from_s: float = 0.0
    doubt: Doubt | None = None

    def place(self, reading: Reading, newest: list[Reading]) -> tuple[Reading, Fall | None]:
        """The reading at its true time, and the fall that it proves, if any.

        `newest` is the source's last few readings in order of time.
        """
        arrived_s = reading.received_s
        if arrived_s is None:
            return reading, None
        if is_on_time(reading):
            self.behind_s = 0.0
            self.doubt = None
            return reading, None
        stamped_s = reading.ts
        if self.behind_s and self.behind_from_s <= stamped_s <= arrived_s - self.behind_s + _ON_TIME_S:
            reading = replace(reading, ts=stamped_s + self.behind_s, stamped_s=stamped_s)
        if not newest or reading.ts > newest[-1].ts or is_on_time(reading):
            self.doubt = None
            return reading, None

        fall = self._fall_shown_by(reading, arrived_s, newest)
        if fall is None:
            return reading, None
        self.behind_from_s = fall.first_s - (reading.ts - stamped_s)
        self.behind_s = reading.ts - stamped_s + fall.by_s
        self.doubt = None
        return replace(reading, ts=reading.ts + fall.by_s, stamped_s=stamped_s), fall

    def _fall_shown_by(self, reading: Reading, arrived_s: float, newest: list[Reading]) -> Fall | None:
        late_s = arrived_s - reading.ts
        last = newest[-1]
        period_s = max((later.ts - earlier.ts for earlier, later in pairwise(newest)), default=0.0)
        if self.doubt:
            passed_s = reading.ts - self.doubt.ts
            first_late_s = self.doubt.received_s - self.doubt.ts
            if passed_s >= 0 and abs(late_s - first_late_s) <= 0.25 * max(passed_s, _PROOF_S):
                is_proof = passed_s >= _PROOF_S
                return Fall(self.doubt.received_s, self.doubt.ts, reading.ts, first_late_s) if is_proof else None
        elif reading.ts < last.ts and _register_goes_on(reading, newest, max(period_s, arrived_s - last.ts)):
            # In a backlog, the time of arrival says nothing.
            true_s = arrived_s if is_on_time(last) else min(arrived_s, last.ts + period_s)
            return Fall(arrived_s, reading.ts, reading.ts, true_s - reading.ts)
        is_live = is_on_time(last) and arrived_s - last.ts < _LIVE_S
        wait_s = 1.5 * min(period_s, _LIVE_S) + 2 * _PROOF_S if is_live else 0.0
        self.doubt = Doubt(reading.ts, arrived_s, arrived_s + wait_s)
        return None


def is_on_time(reading: Reading) -> bool:
    return reading.received_s is not None and reading.received_s - reading.ts <= _ON_TIME_S


def _register_goes_on(reading: Reading, newest: list[Reading], passed_s: float) -> bool:
    """Whether it is past the newest reading's, which was moving, by no more than can have flowed since."""
    first = newest[0]
    last = newest[-1]
    if reading.energy_kwh is None or first.energy_kwh is None or last.energy_kwh is None:
        return False
    most_kwh = 2 * max(reading.p_kw, last.p_kw) * passed_s / 3600
    return first.energy_kwh < last.energy_kwh < reading.energy_kwh <= last.energy_kwh + most_kwh
