"""How a pool or a battery answers its commands, learnt from its reports.

The model is a delay, a first-order lag and a gain. A bank of lags and delays is run on the commands that were sent, and
the pair that explains the reports best is used, with its least-squares gain. A bank cannot diverge, as a recursive fit
can, and it needs no steady rate of reports. All powers are reductions in kW.
"""

import bisect
import math

import numpy as np

from ..observing.history import History
from .lag_bank import LagBank

_LAGS_S = np.append(1e-6, np.geomspace(0.05, 40.0, 47))
# A delay is negative where the device's clock is behind.
_DELAYS_S = np.array([-3, -2, -1.5, -1, -0.7, -0.4, -0.2, 0, 0.02, 0.05, 0.15, *np.arange(1, 11) / 10, 1.25, 1.5, 2])
_DELAYS_S.sort()
_NO_DELAY = int(_DELAYS_S.searchsorted(0))
_LEARN_EVERY_S = 0.09
_TREND_S = 5.0  # Slower changes are not fitted, so that an offset in the reports does no harm.
_MEMORY_S = 300.0
_LEAST_REPORTS = 8
_LEAST_FIT = 0.8  # The share of the variance that a fit must explain before it is used.
_GAINS = 0.2, 3.0
_TRACKED_S = 2.5
_INSTANT_S = 1e-4  # So that a report at the very time of a command is taken to show it.


class Response:
    """It starts from the data sheet's `lag_s`. Moves of less than `noise_kw` teach it nothing."""

    def __init__(self, lag_s: float, noise_kw: float) -> None:
        self._lags_s = np.append(_LAGS_S, max(lag_s, 1e-6))
        self._lag = len(_LAGS_S)
        self.lag_s = self._lags_s.item(self._lag)
        self.delay_s = 0.0
        self.gain = 1.0
        self.is_learnt = False
        self._noise_kw = noise_kw
        self._reports = History()
        self._reported_s = self._learnt_s = -math.inf
        self._heard_s = self._bias_kw = 0.0
        self._bank = LagBank(self._lags_s)

        bank = len(_DELAYS_S), len(self._lags_s)
        self._trend_kw, self._squares, self._products = np.zeros((3, *bank))
        self._report_trend_kw = self._report_squares = 0.0
        self._count = 0

    @property
    def settling_s(self) -> float:
        return self.lag_s + abs(self.delay_s)

    @property
    def is_tracked(self) -> bool:
        """Whether it has reported since about when its command last changed."""
        times_s = self._bank.times_s
        return self._reported_s > times_s[-1] - _TRACKED_S - abs(self.delay_s) or len(times_s) == 1

    def start_at(self, ts: float, kw: float) -> None:
        """After a silence, it is taken to be steady here."""
        if kw or len(self._bank.times_s) > 1:
            self._bank.start_at(ts, kw / self.gain)
            self._bias_kw = 0.0
            self._learnt_s = -math.inf

    def commanded(self, ts: float, kw: float) -> None:
        self._bank.command(ts, kw)

    def reported(self, ts: float, kw: float) -> None:
        if ts - self._learnt_s >= _LEARN_EVERY_S:
            self._learn(ts, kw)
        # A report that comes long after the commands that it answers would jolt a loop that has done without it.
        times_s = self._bank.times_s
        unanswered = bisect.bisect(times_s, self._heard_s)
        is_prompt = unanswered == len(times_s) or ts - times_s[unanswered] <= _TRACKED_S + abs(self.delay_s)
        self._heard_s = ts
        if not is_prompt:
            return
        self._reports.add(ts, kw)
        # What the model leaves unexplained is taken in slowly enough to be stable with a lag or delay that is wrong.
        time_constant_s = 1 + 2 * abs(self.delay_s) if self.is_learnt else 3.0
        share = 1 - math.exp(-min(ts - self._reported_s, time_constant_s) / time_constant_s)
        self._bias_kw += share * (kw - self._modelled_kw(ts - self.delay_s) - self._bias_kw)
        self._reported_s = ts

    def expected_kw(self, now_s: float) -> float:
        """Where it will be once the commands that are under way have arrived."""
        return self._modelled_kw(now_s) + self._bias_kw

    def command_for(self, kw: float) -> float:
        """The command that would end at this delivery."""
        return (kw - self._bias_kw) / self.gain

    def ends_at_kw(self, command_kw: float) -> float:
        return self.gain * command_kw + self._bias_kw

    def measured_kw(self, ts: float) -> float:
        """The last report before this time, brought up to it by the model."""
        report = bisect.bisect(self._reports.times_s, ts + _INSTANT_S) - 1
        if report < 0:
            return self._modelled_kw(ts - self.delay_s)
        report_s, kw = self._reports.times_s[report], self._reports.values[report]
        if ts - report_s < _INSTANT_S:
            return kw
        return kw + self._modelled_kw(ts - self.delay_s) - self._modelled_kw(report_s - self.delay_s)

    def _modelled_kw(self, ts: float) -> float:
        return self.gain * self._bank.output_kw(ts + _INSTANT_S, self._lag)

    def _learn(self, ts: float, kw: float) -> None:
        bank_kw = self._bank.outputs_kw(ts + _INSTANT_S - _DELAYS_S)
        step_s = ts - self._learnt_s
        self._learnt_s = ts
        if step_s == math.inf:
            self._trend_kw, self._report_trend_kw = bank_kw, kw
            return
        bank_moves_kw = bank_kw - self._trend_kw
        move_kw = kw - self._report_trend_kw
        share = 1 - math.exp(-step_s / _TREND_S)
        self._trend_kw = self._trend_kw + share * bank_moves_kw
        self._report_trend_kw += share * move_kw
        if abs(bank_moves_kw.item(_NO_DELAY, 0)) < self._noise_kw and abs(move_kw) < self._noise_kw:
            return

        kept = math.exp(-min(step_s, 1.0) / _MEMORY_S)
        self._squares = kept * self._squares + bank_moves_kw * bank_moves_kw
        self._products = kept * self._products + bank_moves_kw * move_kw
        self._report_squares = kept * self._report_squares + move_kw * move_kw
        self._count += 1
        if self._count >= _LEAST_REPORTS and (self._count < 100 or self._count % 10 == 0):
            self._choose(ts, kw)

    def _choose(self, ts: float, kw: float) -> None:
        gains = (self._products / (self._squares + 1e-9)).clip(*_GAINS)
        explained = gains * (2 * self._products - gains * self._squares)
        # Where reports cannot tell models apart, as slow ones cannot, the one in use stays.
        best = int(explained.argmax())
        present = int(_DELAYS_S.searchsorted(self.delay_s)) * len(self._lags_s) + self._lag
        if self._report_squares - explained.item(best) > 0.9 * (self._report_squares - explained.item(present)) - 1e-6:
            best = present
        if explained.item(best) <= _LEAST_FIT * self._report_squares:
            return
        before_kw = self._modelled_kw(ts - self.delay_s)
        delay, self._lag = divmod(best, len(self._lags_s))
        self.lag_s = self._lags_s.item(self._lag)
        self.delay_s = _DELAYS_S.item(delay)
        self.gain = gains.item(best)
        # The bias goes on without a jump, unless the new model leaves less to explain.
        now_kw = self._modelled_kw(ts - self.delay_s)
        self._bias_kw = min(self._bias_kw + before_kw - now_kw, kw - now_kw, key=abs)
        self.is_learnt = True
