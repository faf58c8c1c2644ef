"""The recent commands to a device, and what each of a bank of first-order lags has made of them."""

import math
from bisect import bisect

import numpy as np

_KEPT = 600  # Commands, of which there is at most one a cycle.


class LagBank:
    """`times_s` are the commands'. Before the first, every lag's output is what it was then.

    The lag that is in use is followed at each command. The others are brought up to date together, when asked for.
    A gap is how far a lag's output was above a command when that was given.
    """

    def __init__(self, lags_s: np.ndarray, in_use: int) -> None:
        self._lags_s = lags_s
        self._all_gaps_kw = np.zeros((2 * _KEPT, len(lags_s)))
        self._lag_s = lags_s.item(in_use)
        self.start_at(0.0, 0.0)

    def start_at(self, ts: float, kw: float) -> None:
        """Every lag has arrived at this command."""
        self.times_s = [ts]
        self._commands_kw = [kw]
        self._gaps_kw = [0.0]
        self._all_gaps_kw[0] = 0.0
        self._caught_up = 1

    @property
    def is_full(self) -> bool:
        return len(self.times_s) >= 2 * _KEPT

    def forget_old(self) -> None:
        """Makes room when it is full."""
        self._catch_up()
        self._all_gaps_kw[:_KEPT] = self._all_gaps_kw[_KEPT:]
        self._caught_up = _KEPT
        del self.times_s[:_KEPT], self._commands_kw[:_KEPT], self._gaps_kw[:_KEPT]

    def use(self, lag: int) -> None:
        """The lag with this index."""
        if self._lags_s.item(lag) != self._lag_s:
            self._catch_up()
            self._lag_s = self._lags_s.item(lag)
            self._gaps_kw = self._all_gaps_kw[: self._caught_up, lag].tolist()

    def command(self, ts: float, kw: float) -> None:
        remaining = math.exp((self.times_s[-1] - ts) / self._lag_s)
        self._gaps_kw.append(self._gaps_kw[-1] * remaining + (self._commands_kw[-1] - kw))
        self._commands_kw.append(kw)
        self.times_s.append(ts)

    def command_at(self, ts: float) -> float:
        return self._commands_kw[bisect(self.times_s, ts, 1) - 1]

    def output_kw(self, ts: float) -> float:
        """Of the lag that is in use."""
        times_s = self.times_s
        row = -1 if ts >= times_s[-1] else bisect(times_s, ts, 1) - 1
        if ts < times_s[row]:
            return self._commands_kw[0] + self._gaps_kw[0]
        return self._commands_kw[row] + self._gaps_kw[row] * math.exp((times_s[row] - ts) / self._lag_s)

    def outputs_kw(self, times_s: np.ndarray, known: np.ndarray) -> np.ndarray:
        """For each of these times, with a last axis by lag, as if there had been only the first `known` commands."""
        self._catch_up()
        first = min(bisect(self.times_s, times_s.min(), 1), int(known.min())) - 1
        commanded_s = np.array(self.times_s[first:])
        rows = np.minimum(commanded_s[1:].searchsorted(times_s, side="right"), known - 1 - first)
        since_s = np.minimum(commanded_s[rows] - times_s, 0.0)
        # Single precision is ample for a fit, and only there does NumPy take several exponentials at once.
        remaining = np.exp(since_s.astype(np.float32)[..., None] / self._lags_s.astype(np.float32))
        outputs_kw = self._all_gaps_kw[first:][rows]
        outputs_kw *= remaining
        outputs_kw += np.array(self._commands_kw[first:])[rows][..., None]
        return outputs_kw

    def _catch_up(self) -> None:
        last = self._caught_up - 1
        self._caught_up = len(self.times_s)
        times_s, commands_kw = np.array(self.times_s[last:]), self._commands_kw[last:]
        gaps_kw = np.exp((times_s[:-1] - times_s[1:])[:, None] / self._lags_s)
        before_kw = self._all_gaps_kw[last]
        for row, gap_kw in enumerate(gaps_kw):
            gap_kw *= before_kw
            gap_kw += commands_kw[row] - commands_kw[row + 1]
            before_kw = gap_kw
        self._all_gaps_kw[last + 1 : self._caught_up] = gaps_kw
