"""How a pool or a battery answers its commands, learnt from its reports.

The model is a delay, a first-order lag and a gain. A bank of lags and delays is run on the commands that were sent, and
the pair that explains the reports best is used, with its least-squares gain. A bank cannot diverge, as a recursive fit
can, and it needs no steady rate of reports. All powers are reductions in kW.
"""

import math
from bisect import bisect
from collections.abc import Sequence

import numpy as np

from ....market.bounds import lesser
from ..observing.history import History
from .lag_bank import LagBank
from .response_fit import DELAYS_S, INSTANT_S, ResponseFit

_LAGS_S = np.append(1e-6, np.geomspace(0.05, 40.0, 47))
_LEARN_EVERY_S = 0.09
_LEAST_REPORTS = 8
_LEAST_FIT = 0.8  # The share of the variance that a fit must explain before it is used.
_TRACKED_S = 2.5


class Response:
    """It starts from the data sheet's `lag_s`. Moves of less than `noise_kw` teach it nothing."""

    def __init__(self, lag_s: float, noise_kw: float) -> None:
        self._lags_s = np.append(_LAGS_S, max(lag_s, 1e-6))
        self._lag = len(_LAGS_S)
        self.lag_s = self._lags_s.item(self._lag)
        self.delay_s = 0.0
        self.gain = 1.0
        self.is_learnt = False
        self._reports = History()
        self._reported_s = self._learnt_s = -math.inf
        self._heard_s = self._bias_kw = 0.0
        self._bank = LagBank(self._lags_s, self._lag)
        self._fit = ResponseFit(self._bank, len(self._lags_s), noise_kw)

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
            self._fit.catch_up()
            self._bank.start_at(ts, kw / self.gain)
            self._bias_kw = 0.0
            self._learnt_s = -math.inf

    def commanded(self, ts: float, kw: float) -> None:
        if self._bank.is_full:
            self._fit.catch_up()
            self._bank.forget_old()
        self._bank.command(ts, kw)

    def reported(self, ts: float, kw: float) -> None:
        if ts - self._learnt_s >= _LEARN_EVERY_S:
            self._learn(ts, kw)
        # A report that comes long after the commands that it answers would jolt a loop that has done without it.
        times_s = self._bank.times_s
        unanswered = bisect(times_s, self._heard_s)
        is_prompt = unanswered == len(times_s) or ts - times_s[unanswered] <= _TRACKED_S + abs(self.delay_s)
        self._heard_s = ts
        if not is_prompt:
            return
        self._reports.add(ts, kw)
        # What the model leaves unexplained is taken in slowly enough to be stable with a lag or delay that is wrong.
        time_constant_s = 1 + 2 * abs(self.delay_s) if self.is_learnt else 3.0
        share = 1 - math.exp(-lesser(ts - self._reported_s, time_constant_s) / time_constant_s)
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

    def measured_kw(self, times_s: Sequence[float]) -> list[float]:
        """At each of these times: the last report before it, brought up to it by the model."""
        reported_s, reports_kw = self._reports.times_s, self._reports.values
        output_kw = self._bank.output_kw
        shift_s = INSTANT_S - self.delay_s
        measured_kw = []
        for ts in times_s:
            report = bisect(reported_s, ts + INSTANT_S) - 1
            if report < 0:
                kw = self.gain * output_kw(ts + shift_s)
            elif ts - reported_s[report] < INSTANT_S:
                kw = reports_kw[report]
            else:
                since_kw = output_kw(ts + shift_s) - output_kw(reported_s[report] + shift_s)
                kw = reports_kw[report] + self.gain * since_kw
            measured_kw.append(kw)
        return measured_kw

    def _modelled_kw(self, ts: float) -> float:
        return self.gain * self._bank.output_kw(ts + INSTANT_S)

    def _learn(self, ts: float, kw: float) -> None:
        fit = self._fit
        counts = fit.add(ts, ts - self._learnt_s, kw)
        self._learnt_s = ts
        if counts and fit.count >= _LEAST_REPORTS and (fit.count < 100 or fit.count % 10 == 0):
            self._choose(ts, kw)

    def _choose(self, ts: float, kw: float) -> None:
        gains, explained = self._fit.results()
        squares = self._fit.squares
        # Where reports cannot tell models apart, as slow ones cannot, the one in use stays.
        best = int(explained.argmax())
        present = int(DELAYS_S.searchsorted(self.delay_s)) * len(self._lags_s) + self._lag
        if squares - explained.item(best) > 0.9 * (squares - explained.item(present)) - 1e-6:
            best = present
        if explained.item(best) <= _LEAST_FIT * squares:
            return
        before_kw = self._modelled_kw(ts - self.delay_s)
        delay, self._lag = divmod(best, len(self._lags_s))
        self._bank.use(self._lag)
        self.lag_s = self._lags_s.item(self._lag)
        self.delay_s = DELAYS_S.item(delay)
        self.gain = gains.item(best)
        # The bias goes on without a jump, unless the new model leaves less to explain.
        now_kw = self._modelled_kw(ts - self.delay_s)
        self._bias_kw = min(self._bias_kw + before_kw - now_kw, kw - now_kw, key=abs)
        self.is_learnt = True
