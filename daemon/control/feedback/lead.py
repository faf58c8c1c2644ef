"""Turns a position into the command that brings a lagging device there quickly. All powers are reductions in kW."""

import math

from ....market.bounds import lesser, within
from ....protocols.clock import CYCLES_PER_S, time_of
from ..book import NEVER
from .response import Response

_HOLD_CYCLES = 10  # The command is worked out again this often, until the device has arrived.
_HOLD_S = time_of(_HOLD_CYCLES)
_CLOSING = 0.75  # The share of the gap that it aims to close in that time.
_SETTLED_KW = 0.1


class Lead:
    """`command_kw` moves by at most `ramp_kw` a cycle, in whole lots. `paid_kw` is the delivery that is expected.

    The command follows from the model's state and not from a summed error, so nothing winds up at a limit. A gap of up
    to `cushion_kw` is not hurried, since something quicker makes up for it.
    """

    def __init__(self, lag_s: float, ramp_kw: float, lot_kw: float) -> None:
        self._settled_kw = max(lot_kw, _SETTLED_KW)
        self.response = Response(lag_s, noise_kw=5 * self._settled_kw)
        self._ramp_kw, self._lot_kw = ramp_kw, lot_kw
        self.position_kw = self.command_kw = self.paid_kw = self.paid_per_mwh = 0.0
        self.due = self._review_due = NEVER
        self._aim_kw = self.cushion_kw = 0.0

    @property
    def reach(self) -> float:
        """The share of its range that it can really deliver."""
        gain = self.response.gain
        return 1.0 if gain >= 1 else round(gain * 100) / 100

    def start_at(self, now_s: float, kw: float, price_per_mwh: float) -> None:
        self.position_kw = self.command_kw = self.paid_kw = self._aim_kw = kw
        self.paid_per_mwh = price_per_mwh
        self.response.start_at(now_s, kw)
        self._review_due = 0

    def reported(self, ts: float, kw: float) -> None:
        self.response.reported(ts, kw)
        if self._review_due == NEVER:
            self._review_due = 0

    def follow(
        self, cycle: int, position_kw: float, price_per_mwh: float, least_kw: float, most_kw: float, halted: bool
    ) -> None:
        """When `halted`, the command is the position, so that both end at zero together."""
        now_s = time_of(cycle)
        if halted:
            self.position_kw = self._aim_kw = position_kw
            self._review_due = NEVER
        elif position_kw != self.position_kw or cycle >= self._review_due:
            self.position_kw = position_kw
            self._aim_kw, settled = self._aim(now_s)
            self._review_due = NEVER if settled else cycle + _HOLD_CYCLES

        aim_kw = within(self._aim_kw, least_kw, most_kw)
        step_kw = within(aim_kw - self.command_kw, -self._ramp_kw, self._ramp_kw)
        if lots := round(step_kw / self._lot_kw):
            self.command_kw = (round(self.command_kw / self._lot_kw) + lots) * self._lot_kw
            self.response.commanded(now_s, self.command_kw)
        ramping = abs(aim_kw - self.command_kw) >= self._lot_kw
        self.due = cycle + 1 if ramping else self._review_due
        self._pay(now_s, price_per_mwh, arrived=self.due == NEVER or halted)

    def _aim(self, now_s: float) -> tuple[float, bool]:
        """The command, and whether it will do for good."""
        response = self.response
        # With nothing traded, a device is left alone, whatever it draws by itself.
        steady_kw = response.command_for(self.position_kw) if self.position_kw else 0.0
        gap_kw = response.ends_at_kw(steady_kw) - response.expected_kw(now_s)
        size_kw = abs(gap_kw)
        if size_kw <= self._settled_kw:
            return steady_kw, True
        excess = _CLOSING / (1 - math.exp(-_HOLD_S / response.lag_s)) - 1
        if excess <= 0:
            return steady_kw, False
        cushioned_kw = lesser(size_kw, self.cushion_kw)
        beyond_kw = ((size_kw - cushioned_kw) * excess + cushioned_kw * lesser(excess, 1.0)) / response.gain
        # The ramp must be able to take the excess away again before the device gets there.
        braking_kw = math.sqrt(self._ramp_kw * CYCLES_PER_S * response.lag_s * size_kw / response.gain)
        return steady_kw + math.copysign(lesser(beyond_kw, braking_kw), gap_kw), False

    def _pay(self, now_s: float, price_per_mwh: float, arrived: bool) -> None:
        """What is paid moves toward the position as the device is expected to, and never past it."""
        if arrived or self.paid_kw == self.position_kw:
            self.paid_kw = self.position_kw
        else:
            expected_kw = round(self.response.expected_kw(now_s) / self._lot_kw) * self._lot_kw
            if self.paid_kw < self.position_kw:
                self.paid_kw = within(expected_kw, self.paid_kw, self.position_kw)
            else:
                self.paid_kw = within(expected_kw, self.position_kw, self.paid_kw)
        # What is only left over from an earlier position keeps that one's price.
        if self.paid_kw * (self.paid_kw - self.position_kw) <= 0:
            self.paid_per_mwh = price_per_mwh
