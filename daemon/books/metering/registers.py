"""Follows one energy register against the power that was read beside it.

A register says something only when it changes. Until then the power is billed, and the change puts that right. So the
window over which the two are compared is as long as the register needs, and nothing depends on later readings: a period
opens with the `Register` that the last one closed with, and no energy is lost or counted twice between them.
"""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

_HABIT = 6  # The changes that show a register's habit: two rounds of a sum of three phases.
_FIRST_CHANGES = 3  # At first, each part of a sum may bring up energy from before the first reading.
_LARGEST_STEP_KWH = 100.0
_SLOWEST_REFRESH_S = 1800.0  # Until a register has shown its own.
_SHORTEST_STOP_S = 300.0

Verdict = Literal["counted", "bridged", "first", "stopped", "jumped", "stray"]


class Step(NamedTuple):
    """The time from one reading to the next, as the power shows it for the register's direction."""

    seconds: float
    kwh: float
    peak_kw: float  # The larger of the two readings.
    export_kwh: float  # What a register that nets both directions would take off.
    peak_export_kw: float
    is_gap: bool  # The power is a guess.
    value: float  # The register at the step's end, or NaN.


class Change(NamedTuple):
    """What came of a new value. Adding `correction_kwh` to the energy billed on power makes it the register's.

    It is "counted" if it was checked against the power, and "bridged" if that had a gap. The other verdicts pass it
    over: "first" as it may be from before the readings, "stopped" as too small, "jumped" as impossible, and
    "stray" as the next value shows it to be wrong.
    """

    verdict: Verdict
    counted_kwh: float
    power_kwh: float
    correction_kwh: float = 0.0


@dataclass
class Wait:
    """What has been billed on power since the register last changed."""

    seconds: float = 0.0
    flowing_s: float = 0.0  # The part in which it had something to count.
    repeats: int = 0  # The readings that gave its old value meanwhile.
    kwh: float = 0.0
    export_kwh: float = 0.0
    most_export_kwh: float = 0.0
    largest_step_kwh: float = 0.0
    gap_s: float = 0.0
    gap_kwh: float = 0.0


@dataclass
class Register:
    """A register's last value, what has been billed since, and what is known of its habits."""

    value: float
    wait: Wait = field(default_factory=Wait)
    nets: bool = False  # It has been seen to run backwards on export.
    lags: bool = False  # It has been seen to repeat a value and then catch up, so it is coarse or slow.
    changes: int = 0  # Since it began, or last jumped.
    unheard_s: float = 0.0  # For how long readings have come without it.
    recent_s: list[float] = field(default_factory=list)  # For how long power flowed in the last few waits,
    recent_kwh: list[float] = field(default_factory=list)  # and how much energy that was.
    recent_corrections_kwh: list[float] = field(default_factory=list)
    resolution_kwh: float = 0.0  # The largest amount that divides every change.
    behind_kwh: float = 0.0  # How far it has been behind the power. Parts of a sum make that up in a leap.
    owed_kwh: float = 0.0  # Billed on power at a stop. It is not billed again if the register makes it up.
    owed_until: int = 0
    # The value before the last change, and how far that change was above the power, in case it is taken back.
    former_value: float | None = None
    former_excess_kwh: float = 0.0

    def advance(self, step: Step, following: Step, most_kw: float) -> Change | None:
        """Take a step. None if the register did not change in it."""
        wait = self.wait
        wait.seconds += step.seconds
        wait.kwh += step.kwh
        wait.export_kwh += step.export_kwh
        wait.most_export_kwh += step.peak_export_kw * step.seconds / 3600
        if step.is_gap:
            wait.gap_s += step.seconds
            wait.gap_kwh += step.kwh
        elif step.kwh or (self.nets and step.export_kwh):
            wait.flowing_s += step.seconds
            peak_kw = max(step.peak_kw, step.peak_export_kw if self.nets else 0.0)
            wait.largest_step_kwh = max(wait.largest_step_kwh, peak_kw * step.seconds / 3600)
        if math.isnan(step.value):
            self.unheard_s += 0.0 if step.is_gap else step.seconds
            return None
        self.unheard_s = 0.0
        if step.value == self.value:
            wait.repeats += wait.flowing_s > 0
            return None
        if self._is_stray(step, following, most_kw):
            return Change("stray", step.value - self.value, self._power_kwh)
        change = self._judge(step, most_kw)
        self._remember(change, step)
        return change

    @property
    def has_stopped(self) -> bool:
        """Whether it has now stood still for far longer, and far more energy, than a working one would."""
        knows_habit = self.changes > _HABIT
        longest_s = max(3 * max(self.recent_s, default=0.0), _SHORTEST_STOP_S if knows_habit else _SLOWEST_REFRESH_S)
        resolution_kwh = self.resolution_kwh or next((unit for unit in (10.0, 1.0) if self.value % unit == 0), 0.1)
        most_kwh = 3 * max([resolution_kwh, *self.recent_kwh])
        return self.wait.flowing_s - self.unheard_s > longest_s and abs(self._power_kwh) > most_kwh

    @property
    def _power_kwh(self) -> float:
        """What it should have counted since it last changed."""
        return self.wait.kwh - self.wait.export_kwh if self.nets else self.wait.kwh

    def _is_stray(self, step: Step, following: Step, most_kw: float) -> bool:
        """Whether the value is out of line with the last and the next, while those follow on from one another."""
        out_kwh = step.value - self.value
        back_kwh = following.value - step.value
        if not out_kwh * back_kwh < 0:
            return False
        if not (self.nets or step.peak_export_kw or following.peak_export_kw):
            return following.value >= self.value
        if not self.nets and following.value == self.value:
            return abs(out_kwh) > 1.5 * self.resolution_kwh
        # One that nets may well turn round, but not by more than can flow.
        most_kwh = most_kw * max(step.seconds, following.seconds) / 3600 + 2 * abs(self._power_kwh)
        return min(abs(out_kwh), abs(back_kwh)) > max(most_kwh + self.resolution_kwh, abs(out_kwh + back_kwh))

    def _judge(self, step: Step, most_kw: float) -> Change:
        wait = self.wait
        value = step.value
        counted = value - self.value
        # The most that can have flowed unseen: in the gaps, and since the reading before.
        unseen_kwh = most_kw * (wait.gap_s + (0.0 if step.is_gap else step.seconds)) / 3600
        if counted < 0 and not self.nets and -counted <= 2 * wait.most_export_kwh + self._slack_for_export():
            self.nets = True
        power = self._power_kwh
        taken_back = self._is_taken_back(value)
        if counted < 0 and not (self.nets or taken_back):
            return Change("jumped", counted, power)

        most_kwh = 2 * abs(power) + unseen_kwh + self.resolution_kwh + self.behind_kwh + abs(self.owed_kwh)
        if abs(counted) > most_kwh and not taken_back:
            may_be_old = self.changes < _FIRST_CHANGES and abs(counted) <= max(_LARGEST_STEP_KWH, step.peak_kw)
            return Change("first" if may_be_old else "jumped", counted, power)
        if self.changes == 0 and wait.repeats and not wait.gap_s:
            return Change("first", counted, power)
        if self._fell_short(counted, power):
            return Change("stopped", counted, power)

        correction = counted - power
        if correction * self.owed_kwh > 0:
            made_up = math.copysign(min(abs(correction), abs(self.owed_kwh)), correction)
            self.owed_kwh -= made_up
            correction -= made_up
        return Change("bridged" if wait.gap_s else "counted", counted, power, correction)

    def _slack_for_export(self) -> float:
        """A coarse register that nets can tick down on the least export."""
        return self.resolution_kwh if self.wait.most_export_kwh else 0.0

    def _is_taken_back(self, value: float) -> bool:
        """Whether this value follows on from the one before the last, which was too high."""
        if self.former_value is None or not self.former_value <= value < self.value:
            return False
        return self.value - value <= 2 * self.former_excess_kwh + self.resolution_kwh and self.former_excess_kwh > 0

    def _fell_short(self, counted: float, power: float) -> bool:
        """Whether it stood still for unusually long, and then went on without the energy of that time."""
        wait = self.wait
        if not wait.repeats or wait.flowing_s <= 1.5 * max(self.recent_s, default=0.0):
            return False
        seen_kwh = abs(power) - wait.gap_kwh
        if seen_kwh <= 1.5 * max(self.recent_kwh, default=0.0):
            return False
        if self.changes > _HABIT and not self.lags:
            return seen_kwh - abs(counted) > 1.4 * seen_kwh / (wait.repeats + 1)
        # A refresh may come up to a reading late.
        return seen_kwh - abs(counted) > 1.2 * wait.largest_step_kwh + min(0.2 * seen_kwh, abs(counted))

    def _remember(self, change: Change, step: Step) -> None:
        self.changes += 1
        self.former_value = None
        if change.verdict == "jumped":  # It may be another meter now.
            self.changes = 0
            self.nets = False
            self.behind_kwh = 0.0
            self.owed_until = 0
        else:
            micro_kwh = math.gcd(round(self.resolution_kwh * 1e6), round(change.counted_kwh * 1e6))
            self.resolution_kwh = micro_kwh / 1e6
        if change.verdict == "stopped":
            self.owed_kwh = change.power_kwh - change.counted_kwh
            self.owed_until = self.changes + _HABIT
        elif self.changes >= self.owed_until:
            self.owed_kwh = 0.0
        if change.verdict in ("counted", "bridged"):
            an_hour_kwh = step.peak_kw
            self.behind_kwh = max(0.0, min(self.behind_kwh - change.correction_kwh, max(an_hour_kwh, self.behind_kwh)))
            self.recent_corrections_kwh = [*self.recent_corrections_kwh[1 - _HABIT :], change.correction_kwh]
            self.former_value = self.value
            self.former_excess_kwh = change.correction_kwh
        if self.wait.repeats and change.verdict in ("counted", "first"):
            self.lags = True
        self.recent_s = [*self.recent_s[1 - _HABIT :], self.wait.flowing_s]
        self.recent_kwh = [*self.recent_kwh[1 - _HABIT :], max(0.0, abs(change.power_kwh) - self.wait.gap_kwh)]
        self.value = step.value
        self.wait = Wait()
