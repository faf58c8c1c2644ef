"""The head power that the operator wants: from the topic, a file, the site file, or a moving average."""

import math
from collections import deque
from collections.abc import Iterable

from ....protocols.clock import cycle_at
from ....protocols.messages import Target
from ....protocols.site.operator import OperatorSection
from ....protocols.terms import TARGET, Schedule
from ..book import NEVER

_TOPIC_S = 60.0
_MOST_WAITING = 10_000
_UNDATED_S = 1e8  # A file with no calendar times starts near time 0.


class GivenTarget:
    """`kw` is None while there is none. `due` is the next cycle in which it may change.

    A file with no calendar times starts with the run. Outside a file's times, `target_kw` holds.
    """

    def __init__(self, settings: OperatorSection, schedules: Iterable[Schedule], start_s: float) -> None:
        self.kw = self._fixed_kw = settings.target_kw
        self.due = 0
        self._file = next((schedule for schedule in schedules if schedule.name == TARGET), None)
        self._file_start_s = start_s if self._file and self._file.time_s[0] < _UNDATED_S else 0.0
        self._sent: list[tuple[float, float, float]] = []  # Start, end and kW. A later one outranks an earlier.

    def receive(self, target: Target, ts: float) -> None:
        start_s = ts if target.start is None else target.start
        end_s = start_s + _TOPIC_S if target.end is None else target.end
        others = [sent for sent in self._sent if not (start_s <= max(sent[0], ts) and sent[1] <= end_s)]
        self._sent = [*others[-_MOST_WAITING:], (start_s, end_s, target.p_kw)]
        self.due = 0

    def advance(self, cycle: int, now_s: float) -> None:
        if cycle < self.due:
            return
        now_s += 1e-4  # A row's own time must find it.
        self.kw, next_s = self._from_file(now_s)
        self._sent = [sent for sent in self._sent if sent[1] > now_s]
        for start_s, end_s, kw in self._sent:
            if start_s <= now_s:
                self.kw = kw
            next_s = min(next_s, start_s if start_s > now_s else end_s)
        self.due = NEVER if next_s == math.inf else max(cycle_at(next_s), cycle + 1)

    def _from_file(self, now_s: float) -> tuple[float | None, float]:
        """The target, and when it next changes."""
        if (file := self._file) is None:
            return self._fixed_kw, math.inf
        own_s = now_s - self._file_start_s
        after = int(file.time_s.searchsorted(own_s, side="right"))
        next_s = file.time_s.item(after) if after < len(file.time_s) else file.time_s.item(-1) + file.step_s
        if own_s >= next_s:
            return self._fixed_kw, math.inf
        return file.values.item(after - 1) if after else self._fixed_kw, next_s + self._file_start_s


class SmoothTarget:
    """The moving average of head power with no market, less a standing reduction. It takes one sample a second.

    A pool can only shed, so it can answer a fall in head power only by shedding less than it did. The standing
    reduction is the deepest recent fall below the average that storage could not take. It also brings storage back to
    half full, over two windows.
    """

    def __init__(self, window_s: float) -> None:
        self._window_s = window_s
        self._samples_kw: deque[float] = deque()
        self._sum_kw = self._deepest_kw = self._for_swings_kw = 0.0
        self.average_kw = self.standing_kw = 0.0

    def sample(self, untraded_kw: float, can_raise_kw: float, can_lower_kw: float, over_half_kwh: float) -> None:
        self._samples_kw.append(untraded_kw)
        self._sum_kw += untraded_kw
        if len(self._samples_kw) > self._window_s:
            self._sum_kw -= self._samples_kw.popleft()
        self.average_kw = self._sum_kw / len(self._samples_kw)

        self._deepest_kw = max(self.average_kw - untraded_kw, self._deepest_kw * math.exp(-1 / (2 * self._window_s)))
        wanted_kw = min(max(self._deepest_kw - can_raise_kw, 0.0), can_lower_kw / 2)
        self._for_swings_kw += (wanted_kw - self._for_swings_kw) * min(1.0, 10 / self._window_s)
        self.standing_kw = self._for_swings_kw + over_half_kwh * 3600 / (2 * self._window_s)
