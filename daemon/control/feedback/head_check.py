"""Judges the head meter against what the other meters and the feeder's model say, so that a bad one moves nothing."""

import math

import numpy as np

_TOLERANCE = 0.25  # Of all that flows at the buses.
_UNMETERED = 0.2, 1.6  # A bus with no meter is taken to draw within these shares of its nominal load.
_JUMP_S = 60.0  # How long a reading is doubted after a jump by more than the tolerance, unless it jumps back.
_STUCK_S = 2.0
_STUCK_SHARE, _STUCK_LEAST_KW = 0.003, 5.0  # A meter should show a change of this size.


class HeadCheck:
    """`fault` says why the last reading was not believed."""

    def __init__(self) -> None:
        self.fault: str | None = None
        self._low_kw = self._high_kw = self._gross_kw = 0.0
        self._value_kw = self._expected_kw = math.nan  # The last reading, and what was expected when it first came.
        self._should_differ_s = math.inf
        self._surprise_kw: float | None = None
        self._jumped_s = math.inf

    def survey(
        self, bus_kw: np.ndarray, is_metered: np.ndarray, loss_kw: float, model_kw: float, nominal_kw: float
    ) -> None:
        """Work out how far from the model's head power a true reading could be."""
        unmetered_kw = float(abs(bus_kw[~is_metered]).sum())
        self._gross_kw = max(float(abs(bus_kw).sum()), 0.5 * nominal_kw)
        tolerance_kw = _TOLERANCE * (self._gross_kw - unmetered_kw) + 0.5 * abs(loss_kw)
        centre_kw = float(bus_kw.sum()) + loss_kw - model_kw
        self._low_kw = centre_kw - tolerance_kw - (1 - _UNMETERED[0]) * unmetered_kw
        self._high_kw = centre_kw + tolerance_kw + (_UNMETERED[1] - 1) * unmetered_kw

    def is_news(self, ts: float, kw: float, expected_kw: float) -> bool:
        """Whether to act on this reading. A repeated value is no news: its meter is slow, coarse or stuck."""
        if kw == self._value_kw:
            if abs(expected_kw - self._expected_kw) > max(_STUCK_SHARE * self._gross_kw, _STUCK_LEAST_KW):
                self._should_differ_s = min(self._should_differ_s, ts)
            if ts - self._should_differ_s >= _STUCK_S and not self.fault:
                self.fault = f"it is stuck at {kw:,.1f} kW"
            return False
        self._value_kw = kw
        self._expected_kw = expected_kw
        self._should_differ_s = math.inf
        self.fault = self._out_of_range(kw, expected_kw) or self._jump(ts, kw - expected_kw)
        return self.fault is None

    def _out_of_range(self, kw: float, expected_kw: float) -> str | None:
        if self._low_kw <= kw - expected_kw <= self._high_kw:
            return None
        others = f"the other meters and the model give about {expected_kw:,.0f} kW"
        if self._low_kw <= -kw - expected_kw <= self._high_kw:
            return f"it is probably reversed: it reads {kw:,.0f} kW, and {others}"
        return f"its scale is probably wrong: it reads {kw:,.0f} kW, and {others}"

    def _jump(self, ts: float, surprise_kw: float) -> str | None:
        if self._surprise_kw is not None and abs(surprise_kw - self._surprise_kw) > _TOLERANCE * self._gross_kw:
            self._jumped_s = min(self._jumped_s, ts)
            if ts - self._jumped_s < _JUMP_S:
                return f"it jumped by {surprise_kw - self._surprise_kw:+,.0f} kW, which nothing else shows"
        self._surprise_kw, self._jumped_s = surprise_kw, math.inf
        return None
