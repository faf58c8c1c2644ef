"""Follows one energy register against the power that was read beside it.

A register says something only when it changes. Until then the power is billed, and the change puts that right. So the
window over which the two are compared is as long as the register needs, and a period opens with the `Register` that the
last one closed with: no energy is lost or counted twice between them.
"""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

_HABIT = 6  # The changes that show a register's habit: two rounds of a sum of three phases.
_FIRST_CHANGES = 3  # At first, each part of a sum may bring up energy from before the first reading.
_ROUNDING_KWH = 5e-6  # A sum that stands still may flicker in its last digit.
_LARGEST_STEP_KWH = 100.0
_SMALLEST_STRAY_KWH = 0.1  # By less, one that nets may well come back to the very same value.
_SLOWEST_REFRESH_S = 1800.0  # Until a register has shown its own.
_SHORTEST_STOP_S = 300.0

Verdict = Literal["counted", "bridged", "first", "short", "stopped", "jumped", "stray"]


class Step(NamedTuple):
    """The time from one reading to the next, as the power shows it for the register's direction."""

    seconds: float
    kwh: float
    peak_kw: float  # The larger of the two readings.
    export_kwh: float  # What a register that nets both directions would take off.
    peak_export_kw: float
    unseen_kwh: float  # The most that can flow between two of the meter's readings.
    unseen_export_kwh: float  # The same outwards, which is zero where nothing behind the meter can export.
    is_gap: bool  # The power is a guess.
    value: float  # The register at the step's end, or NaN.


class Change(NamedTuple):
    """What came of a new value. Adding `correction_kwh` to the energy billed on power makes it the register's.

    It is "counted" if it was checked against the power, and "bridged" if that had a gap. The other verdicts pass it
    over: "first" as it may be from before the readings, "short" as too small, "stopped" as too small after so long that
    no habit explains it, "jumped" as impossible, and "stray" as the next value shows it to be wrong.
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
    gap_kwh: float = 0.0
    unseen_in_gaps_kwh: float = 0.0


@dataclass
class Register:
    """A register's last value, what has been billed since, and what is known of its habits."""

    value: float
    wait: Wait = field(default_factory=Wait)
    nets: bool = False  # It has been seen to run backwards on export.
    lags: bool = False  # It has been seen to repeat a value and then catch up, so it is coarse or slow.
    changes: int = 0  # Since it began, or last jumped.
    unheard_s: float = 0.0  # For how long readings have come without it.
    resolution_kwh: float = 0.0  # The largest amount that divides every change.
    recent_s: list[float] = field(default_factory=list)  # For how long power flowed in the last few waits,
    recent_kwh: list[float] = field(default_factory=list)  # how much energy that was,
    recent_corrections_kwh: list[float] = field(default_factory=list)  # and how far the register was from it.
    behind_kwh: float = 0.0  # How far it has fallen behind the power. Parts of a sum make that up in a leap.
    owed_kwh: float = 0.0  # Billed on power, and not billed again if the register makes it up by `owed_until`.
    owed_until: int = 0
    former_value: float | None = None  # Before the last change, in case that is taken back.

    def advance(self, step: Step, following: Step) -> Change | None:
        """Take a step. None if the register did not change in it."""
        flows = self._add(step)
        if math.isnan(step.value):
            self.unheard_s += 0.0 if step.is_gap else step.seconds
            return None
        self.unheard_s = 0.0
        if abs(step.value - self.value) < _ROUNDING_KWH:
            self.wait.repeats += flows
            return None
        if self._is_stray(step, following):
            return Change("stray", step.value - self.value, self._power_kwh)
        self.nets = self._runs_both_ways(step)
        change = self._judge(step)
        self._remember(change, step)
        return change

    @property
    def has_stopped(self) -> bool:
        """Whether it has now stood still for far longer, and far more energy, than a working one would."""
        least_s = _SHORTEST_STOP_S if self._is_prompt else _SLOWEST_REFRESH_S
        longest_s = max(3 * max(self.recent_s, default=0.0), least_s)
        resolution_kwh = self.resolution_kwh or next((unit for unit in (10.0, 1.0) if self.value % unit == 0), 0.1)
        most_kwh = 3 * max([resolution_kwh, *self.recent_kwh])
        flowed_kwh = max(self.wait.kwh, self.wait.export_kwh if self.nets else 0.0)
        return self.wait.flowing_s - self.unheard_s > longest_s and flowed_kwh > most_kwh

    @property
    def _is_prompt(self) -> bool:
        """Whether it is known to change at every reading while power flows."""
        return self.changes > _HABIT and not self.lags

    @property
    def _power_kwh(self) -> float:
        """What it should have counted since it last changed."""
        return self.wait.kwh - self.wait.export_kwh if self.nets else self.wait.kwh

    def _add(self, step: Step) -> bool:
        """Whether power was seen to flow that it should count."""
        wait = self.wait
        wait.seconds += step.seconds
        wait.kwh += step.kwh
        wait.export_kwh += step.export_kwh
        wait.most_export_kwh += step.peak_export_kw * step.seconds / 3600
        if step.is_gap:
            wait.gap_kwh += step.kwh
            wait.unseen_in_gaps_kwh += step.unseen_kwh
            return False
        if not (step.kwh or (self.nets and step.export_kwh)):
            return False
        wait.flowing_s += step.seconds
        peak_kw = max(step.peak_kw, step.peak_export_kw if self.nets else 0.0)
        wait.largest_step_kwh = max(wait.largest_step_kwh, peak_kw * step.seconds / 3600)
        return True

    def _is_stray(self, step: Step, following: Step) -> bool:
        """Whether the value is out of line with the last and the next, while those follow on from one another."""
        out_kwh = step.value - self.value
        back_kwh = following.value - step.value
        if not out_kwh * back_kwh < 0:
            return False
        falling = step if out_kwh < 0 else following
        if not (self.nets or falling.peak_export_kw or falling.unseen_export_kwh):
            return following.value > self.value - _ROUNDING_KWH
        if not self.nets and abs(following.value - self.value) < _ROUNDING_KWH:
            return abs(out_kwh) > max(1.5 * self.resolution_kwh, _SMALLEST_STRAY_KWH)
        # One that nets may well turn round, but not by more than can flow.
        most_kwh = max(step.unseen_kwh, following.unseen_kwh) + 2 * abs(self._power_kwh) + self.resolution_kwh
        return min(abs(out_kwh), abs(back_kwh)) > max(most_kwh, abs(out_kwh + back_kwh))

    def _runs_both_ways(self, step: Step) -> bool:
        """It nets if it falls by what can have been exported. It does not if it stood still through an export."""
        wait = self.wait
        counted = step.value - self.value
        if counted < 0 and not self._is_taken_back(step.value):
            shown_kwh = 2 * wait.most_export_kwh + self.resolution_kwh if wait.most_export_kwh else 0.0
            is_reset = 0 <= step.value <= max(step.kwh, self.resolution_kwh)
            return self.nets or -counted <= max(shown_kwh, 0.0 if is_reset else step.unseen_export_kwh)
        ignored_export = wait.repeats > 1 and abs(counted - wait.kwh) < wait.export_kwh / 4
        return self.nets and not (ignored_export and wait.export_kwh > 3 * max([self.resolution_kwh, *self.recent_kwh]))

    def _is_taken_back(self, value: float) -> bool:
        """Whether this value follows on from the one before the last, which was too high."""
        if self.former_value is None or not self.former_value <= value < self.value:
            return False
        excess_kwh = self.recent_corrections_kwh[-1]
        is_export = self.nets or self.wait.most_export_kwh > 0
        return not is_export and excess_kwh > 0 and self.value - value <= 2 * excess_kwh + self.resolution_kwh

    def _judge(self, step: Step) -> Change:
        wait = self.wait
        counted = step.value - self.value
        power = self._power_kwh
        if not self._is_taken_back(step.value):
            if counted < 0 and not self.nets:
                return Change("jumped", counted, power)
            if abs(counted) > self._most_kwh(step):
                may_be_old = self.changes < _FIRST_CHANGES and abs(counted) <= max(_LARGEST_STEP_KWH, step.peak_kw)
                return Change("first" if may_be_old else "jumped", counted, power)
        is_rounding = self.lags and abs(counted - power) <= self.resolution_kwh
        if self.changes == 0 and (wait.repeats or is_rounding) and not wait.unseen_in_gaps_kwh:
            return Change("first", counted, power)
        if self._fell_short(counted, power):
            is_sure = self.has_stopped or (self._is_prompt and wait.repeats > 2)
            return Change("stopped" if is_sure else "short", counted, power)

        correction = counted - power
        if correction * self.owed_kwh > 0:
            made_up = math.copysign(min(abs(correction), abs(self.owed_kwh)), correction)
            self.owed_kwh -= made_up
            correction -= made_up
        return Change("bridged" if wait.unseen_in_gaps_kwh else "counted", counted, power, correction)

    def _most_kwh(self, step: Step) -> float:
        """The largest change that is possible: twice what the power shows, all that it cannot show, and a late step."""
        unseen_kwh = self.wait.unseen_in_gaps_kwh + (0.0 if step.is_gap else step.unseen_kwh)
        late_kwh = self.resolution_kwh + max([self.behind_kwh, abs(self.owed_kwh), *self.recent_kwh])
        return 2 * abs(self._power_kwh) + unseen_kwh + late_kwh

    def _fell_short(self, counted: float, power: float) -> bool:
        """Whether it stood still for unusually long, and then went on without the energy of that time."""
        wait = self.wait
        if not wait.repeats:
            return False
        seen_kwh = abs(power) - wait.gap_kwh
        missed_kwh = seen_kwh - abs(counted)
        # A refresh may come up to a reading late, so a little more than one step's energy is let pass.
        if self._is_prompt:
            return missed_kwh > 1.4 * max(seen_kwh, wait.largest_step_kwh) / (wait.repeats + 1)
        usual_kwh = max(self.recent_kwh, default=0.0)
        is_longer = wait.flowing_s > 1.5 * max(self.recent_s, default=0.0)
        if seen_kwh <= (1.5 if is_longer else 3) * usual_kwh:
            return False
        return missed_kwh > 1.2 * wait.largest_step_kwh + min(0.2 * seen_kwh, abs(counted))

    def _remember(self, change: Change, step: Step) -> None:
        self.changes += 1
        self.former_value = None
        if self.changes >= self.owed_until:
            self.owed_kwh = 0.0
        if change.verdict == "jumped":  # It may be another meter now, whose first change is to be passed over.
            self.changes = 0
            self.behind_kwh = self.owed_kwh = 0.0
        else:
            self.resolution_kwh = math.gcd(round(self.resolution_kwh * 1e6), round(change.counted_kwh * 1e6)) / 1e6
        if change.verdict in ("counted", "bridged"):
            an_hour_kwh = max(step.peak_kw, self.behind_kwh)
            self.behind_kwh = max(0.0, min(self.behind_kwh - change.correction_kwh, an_hour_kwh))
            self.recent_corrections_kwh = _with(self.recent_corrections_kwh, change.correction_kwh)
            self.former_value = self.value
        elif change.verdict != "jumped" and abs(change.power_kwh) > abs(change.counted_kwh):
            self.owed_kwh = change.power_kwh - change.counted_kwh
            self.owed_until = self.changes + _HABIT
        if self.wait.repeats and change.verdict in ("counted", "first"):
            self.lags = True
        self.recent_s = _with(self.recent_s, self.wait.flowing_s)
        self.recent_kwh = _with(self.recent_kwh, max(0.0, abs(change.power_kwh) - self.wait.gap_kwh))
        self.value = step.value
        self.wait = Wait()


def _with(recent: list[float], latest: float) -> list[float]:
    return [*recent[1 - _HABIT :], latest]
