"""A battery that obeys dispatch within its limits, and goes to 0 when its command runs out. Charging is positive."""

import math

import numpy as np

from ...market.bounds import greater, lesser, within
from ...protocols import Packet, Site
from ...protocols.messages import BatteryReport, Dispatch, millionths
from ...protocols.site.participants import Battery
from ...protocols.trusted import maker_of
from ..agenda import Packets
from ..signals import Response, next_tick
from .base import REPORT_HZ, Columns, Dispatched, rounded

_CUT_OFF_S = 1e-4  # It stops at once when it is this near to being full or empty.
_report = maker_of(BatteryReport)


class SimulatedBattery(Dispatched):
    """One that answers at once reports each change, and on the minute. Any other reports at a steady rate."""

    def __init__(self, battery: Battery, site: Site, start_s: float) -> None:
        super().__init__(battery.id, site.grid.index[battery.bus])
        self.battery = battery
        self._capacity_kwh, self._most_kw, self._gain = battery.capacity_kwh, battery.power_kw, battery.true_gain
        self._one_way = battery.model.one_way
        lag_s = battery.response_s if battery.true_response_s is None else battery.true_response_s
        self._told = Response(0.0, start_s)
        self._power = Response(0.0, start_s, lag_s)
        self.responses = [self._told, self._power]

        report_hz = battery.report_hz or (REPORT_HZ if lag_s else None)
        self._report_period_s = 1 / report_hz if report_hz else 60.0
        self.due_s = self._report_due_s = self._now_s = start_s

        self._stored_kwh = self._least_kwh = self._most_kwh = battery.start_kwh
        self._history = [(start_s, self._stored_kwh)]
        self.charged_kwh = self.discharged_kwh = self._market_revenue = self._travel_kw = 0.0

    def obey(self, command: Dispatch, now_s: float) -> Packets:
        self.run_until(now_s)
        if command.p_kw is None or not self._accept(command, now_s):
            return []
        before_kw = self._power.at(now_s)
        self._tell(command.p_kw, now_s)
        return self._settle(before_kw, now_s)

    def act(self, now_s: float) -> Packets:
        self.run_until(now_s)
        before_kw = self._power.at(now_s)
        if self._expires_s <= now_s:
            self._command = None
            self._expires_s = math.inf
            self._tell(0.0, now_s)
        return self._settle(before_kw, now_s)

    def _tell(self, told_kw: float, now_s: float) -> None:
        self._travel_kw += abs(told_kw - self._told.target)
        self._told.aim(now_s, told_kw)
        self._power.aim(now_s, within(self._gain * told_kw, -self._most_kw, self._most_kw))

    def _settle(self, before_kw: float, now_s: float) -> Packets:
        """Stop at a limit, find when to look again, and report if that is due or the power has jumped."""
        kw = self._power.at(now_s)
        target_kw = self._power.target
        # The power stays between these two, so no limit is reached sooner than at the one or at the other.
        left_s = lesser(self._seconds_left(kw), self._seconds_left(target_kw))
        if left_s < _CUT_OFF_S:
            kw = kw if self._seconds_left(kw) >= _CUT_OFF_S else 0.0
            target_kw = target_kw if self._seconds_left(target_kw) >= _CUT_OFF_S else 0.0
            self._power.jump(now_s, kw, target_kw)
            left_s = lesser(self._seconds_left(kw), self._seconds_left(target_kw))
        packets: Packets = []
        if self._report_due_s <= now_s or abs(kw - before_kw) > 1e-6:
            self._report_due_s = next_tick(now_s, self._report_period_s)
            packets.append(self.report(now_s))
        self.due_s = min(self._expires_s, self._report_due_s, now_s + left_s)
        return packets

    def _seconds_left(self, kw: float) -> float:
        """Until it would be full or empty at this power."""
        if kw > 0:
            return 3600 * (self._capacity_kwh - self._stored_kwh) / (kw * self._one_way)
        return 3600 * self._stored_kwh * self._one_way / -kw if kw < 0 else math.inf

    def run_until(self, now_s: float) -> None:
        if now_s <= self._now_s:
            return
        first_kw = self._power.at(self._now_s)
        target_kw = self._power.target
        if first_kw * target_kw < 0:  # Charging and discharging lose differently, so part them where the power turns.
            turns_s = self._now_s + self._power.lag_s * math.log(1 - first_kw / target_kw)
            self._flow_until(min(turns_s, now_s))
        self._flow_until(now_s)

    def _flow_until(self, now_s: float) -> None:
        """The bounds on what is stored are against the rounding of times."""
        hours = (now_s - self._now_s) / 3600
        kwh = self._power.mean(self._now_s, now_s) * hours
        self._now_s = now_s
        if kwh > 0:
            self.charged_kwh += kwh
            self._stored_kwh = lesser(self._stored_kwh + kwh * self._one_way, self._capacity_kwh)
            self._most_kwh = greater(self._most_kwh, self._stored_kwh)
        else:
            self.discharged_kwh -= kwh
            self._stored_kwh = greater(self._stored_kwh + kwh / self._one_way, 0.0)
            self._least_kwh = lesser(self._least_kwh, self._stored_kwh)
        self._history.append((now_s, self._stored_kwh))
        if (command := self._command) is not None:
            held_kwh = kwh if command.position_kw is None else command.position_kw * hours
            self._market_revenue -= held_kwh * command.price_per_mwh / 1000

    def report(self, now_s: float) -> Packet[BatteryReport]:
        self.run_until(now_s)
        fields = {"ts": now_s, "p_kw": millionths(self._power.at(now_s)), "stored_kwh": millionths(self._stored_kwh)}
        return Packet(self.id, _report(fields))

    def added_kw(self, now_s: float) -> float:
        return self._power.at(now_s)

    def added(self, starts_s: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        return self._power.means(starts_s, seconds)

    def columns(self, starts_s: np.ndarray, seconds: np.ndarray) -> Columns:
        time_s, stored_kwh = np.array(self._history).T
        return {
            f"{self.id}_told_kw": self._told.means(starts_s, seconds),
            f"{self.id}_stored_kwh": np.interp(starts_s, time_s, stored_kwh),
        }

    def forget(self) -> None:
        super().forget()
        del self._history[:-1]

    def summary(self) -> dict[str, float]:
        gained_kwh = self._stored_kwh - self.battery.start_kwh
        return rounded(
            {
                "start_kwh": self.battery.start_kwh,
                "end_kwh": self._stored_kwh,
                "least_kwh": self._least_kwh,
                "most_kwh": self._most_kwh,
                "charged_kwh": self.charged_kwh,
                "discharged_kwh": self.discharged_kwh,
                "losses_kwh": self.charged_kwh - self.discharged_kwh - gained_kwh,
                "wear": self.discharged_kwh / 1000 * self.battery.wear_per_mwh,
                "market_revenue": self._market_revenue,
                "command_travel_kw": self._travel_kw,
            }
        )
