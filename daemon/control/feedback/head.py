"""Head power as it would be with no market, which is what the operator has to cancel.

It is the measured head power with the participants' own reported moves put back. Those moves cancel out of it, so the
loop stays stable however late or slowly they come, and whatever the model gets wrong leaves no steady error. The model
only fills the time between readings, and takes over where the meter is stale or not believed.
"""

import math

from ....market.bounds import lesser, within
from .head_check import HeadCheck
from .reading_time import Moves, ReadingTime

_QUICKEST_S = 0.03  # The time constant with which readings are taken in, which smooths a quick meter's noise.
_UNTRACKED_S = 2.0  # The same, while some move is known only from a model.
_MEMORY_S = 120.0
_JITTER_READINGS = 200


class HeadEstimate:
    """`model_kw`, everywhere, is head power with no market by the last power flow and the present draws.

    `jitter_kw` is the usual change from one reading to the next that the model did not foresee.
    """

    def __init__(self, stale_after_s: float) -> None:
        self.check = HeadCheck()
        self.is_heard = self.is_stale = self.is_trusted = False
        self._stale_after_s = stale_after_s
        self._waiting: tuple[float, float] | None = None
        self._heard_s = self._used_s = -math.inf
        self._time = ReadingTime()
        # The estimate at the last reading, the model then, and how much of the model's change since is added.
        self._kw = self._model_then_kw = self._reading_kw = 0.0
        self._weight = 1.0
        self._products = self._squares = 0.0
        self.jitter_kw = 0.0
        self._readings = 0

    @property
    def stale_at_s(self) -> float:
        return math.inf if self.is_stale or not self.is_heard else self._heard_s + self._stale_after_s

    @property
    def has_news(self) -> bool:
        return self._waiting is not None

    def receive(self, ts: float, kw: float) -> None:
        if ts >= self._heard_s:
            self._heard_s = ts
            self.is_heard = True
            self._waiting = (ts, kw)

    def untraded_kw(self, model_kw: float) -> float:
        return self._kw + self._weight * (model_kw - self._model_then_kw)

    def rebase(self, model_change_kw: float, moves_change_kw: float) -> None:
        """A new power flow changes the model and the worth of the moves, and not the feeder."""
        if self._used_s > -math.inf:
            self._model_then_kw += model_change_kw
            self._kw += moves_change_kw
            self._reading_kw += moves_change_kw

    def advance(self, now_s: float, model_kw: float, moves_kw: Moves, is_tracked: bool) -> None:
        self.is_stale = self.is_heard and now_s > self._heard_s + self._stale_after_s
        reading = self._waiting
        self._waiting = None
        if reading and not self.is_stale:
            ts, kw = reading
            moved_kw = self._time.moved_kw(ts, now_s, moves_kw)
            if self.check.is_news(ts, kw, model_kw - moved_kw):
                self._time.sample(now_s, kw)
                foreseen_kw = self._weight * (model_kw - self._model_then_kw)
                self._note_change(kw + moved_kw - self._reading_kw - foreseen_kw)
                self._take(ts, kw + moved_kw, model_kw, _QUICKEST_S if is_tracked else _UNTRACKED_S)
            else:
                self._note_change(0.0)
        if self.is_trusted and (self.is_stale or self.check.fault):
            self._kw = self.untraded_kw(model_kw)
            self._model_then_kw = model_kw
            self._weight = 1.0
            self.is_trusted = False

    def _note_change(self, change_kw: float) -> None:
        """A rare large step counts for little."""
        if self.is_trusted:
            if self._readings < _JITTER_READINGS:
                self._readings += 1
            self.jitter_kw += (lesser(abs(change_kw), 4 * self.jitter_kw + 1) - self.jitter_kw) / self._readings

    def _take(self, ts: float, untraded_kw: float, model_kw: float, time_constant_s: float) -> None:
        step_s = ts - self._used_s
        model_change_kw = model_kw - self._model_then_kw
        if self.is_trusted:
            # The model counts between readings as far as it has foretold them. It cannot, where a rotor lags the wind.
            kept = math.exp(-step_s / _MEMORY_S)
            self._products = kept * self._products + model_change_kw * (untraded_kw - self._reading_kw)
            self._squares = kept * self._squares + model_change_kw**2
        predicted_kw = self.untraded_kw(model_kw)
        share = 1 - math.exp(-step_s / (time_constant_s + self._time.doubt_s))
        self._kw = predicted_kw + share * (untraded_kw - predicted_kw)
        self._model_then_kw, self._reading_kw, self._used_s = model_kw, untraded_kw, ts
        self._weight = within(self._products / (self._squares + 1.0), 0.0, 1.0)
        self.is_trusted = True
