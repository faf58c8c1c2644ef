"""The least-squares fit of a gain to a device's reports, for every pair of a lag and a delay."""

import math
from typing import NamedTuple

import numpy as np

from .lag_bank import LagBank

# A delay is negative where the device's clock is behind.
DELAYS_S = np.array([-3, -2, -1.5, -1, -0.7, -0.4, -0.2, 0, 0.02, 0.05, 0.15, *np.arange(1, 11) / 10, 1.25, 1.5, 2])
DELAYS_S.sort()
INSTANT_S = 1e-4  # So that a report at the very time of a command is taken to show it.
_TREND_S = 5.0  # Slower changes are not fitted, so that an offset in the reports does no harm.
_MEMORY_S = 300.0
_GAINS = 0.2, 3.0
_MOST_WAITING = 10


class _Report(NamedTuple):
    """`commands` had been given when it came. It moves the trends by `share` of the way. If it `counts`, the sums so
    far shrink to the share `kept`, and its `move_kw` from the trend is added."""

    ts: float
    commands: int
    share: float
    counts: bool
    kept: float
    move_kw: float


class ResponseFit:
    """The tables go by delay, and within that by lag. Reports wait to enter them together, which is much the quicker.

    `count` is the reports that moved by `noise_kw`, or whose command did, and `squares` is the sum of their moves'.
    """

    def __init__(self, bank: LagBank, lags: int, noise_kw: float) -> None:
        self.count = 0
        self.squares = 0.0
        self._bank, self._noise_kw = bank, noise_kw
        self._trends_kw, self._squares, self._products = np.zeros((3, len(DELAYS_S) * lags))
        self._report_trend_kw = self._command_trend_kw = 0.0
        self._waiting: list[_Report] = []

    def add(self, ts: float, step_s: float, kw: float) -> bool:
        """Returns whether it counts. `step_s` is the time since the last, and infinite to start the trends anew."""
        move_kw = kw - self._report_trend_kw
        command_move_kw = self._bank.command_at(ts + INSTANT_S) - self._command_trend_kw
        share = 1 - math.exp(-step_s / _TREND_S)
        self._report_trend_kw += share * move_kw
        self._command_trend_kw += share * command_move_kw

        counts = step_s < math.inf and (abs(command_move_kw) >= self._noise_kw or abs(move_kw) >= self._noise_kw)
        kept = 1.0
        if counts:
            kept = math.exp(-min(step_s, 1.0) / _MEMORY_S)
            self.squares = kept * self.squares + move_kw * move_kw
            self.count += 1
        self._waiting.append(_Report(ts, len(self._bank.times_s), share, counts, kept, move_kw))
        if len(self._waiting) >= _MOST_WAITING:
            self.catch_up()
        return counts

    def results(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's gain, and how much of `squares` it explains."""
        self.catch_up()
        gains = np.minimum(np.maximum(self._products / (self._squares + 1e-9), _GAINS[0]), _GAINS[1])
        return gains, gains * (2 * self._products - gains * self._squares)

    def catch_up(self) -> None:
        """Call this before the bank forgets any command."""
        if not (reports := self._waiting):
            return
        self._waiting = []
        times_s = np.array([[report.ts + INSTANT_S] for report in reports]) - DELAYS_S
        commands = np.array([[report.commands] for report in reports])
        moves_kw = self._bank.outputs_kw(times_s, commands).reshape(len(reports), -1)
        for report, own_kw in zip(reports, moves_kw, strict=True):
            own_kw -= self._trends_kw
            self._trends_kw += report.share * own_kw

        kept = 1.0
        weights = np.zeros(len(reports))
        for number, report in reversed(list(enumerate(reports))):
            weights[number] = kept * report.counts
            kept *= report.kept
        self._products = kept * self._products + (weights * [report.move_kw for report in reports]).dot(moves_kw)
        self._squares = kept * self._squares + weights.dot(moves_kw * moves_kw)
