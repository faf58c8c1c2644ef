"""What real meters do to their readings."""

import math
from typing import NamedTuple

from ..protocols.site.simulation import MeterHabits
from .signals import TOLERANCE_S

_PART_GAP_S = 0.02


class Truth(NamedTuple):
    """What a perfect meter would show. `export_kwh` is what flowed out, which `net_kwh` already has taken off."""

    p_kw: float
    net_kwh: float
    export_kwh: float


class Shown(NamedTuple):
    """A reading that is sent `later_s` after the truth was sampled, by a clock that is `clock_error_s` ahead."""

    later_s: float
    clock_error_s: float
    p_kw: float
    energy_kwh: float | None
    export_kwh: float | None


class _Register:
    def __init__(self, habits: MeterHabits, start_s: float) -> None:
        self._habits = habits
        self._start_s = start_s
        self._offset_kwh = habits.start_kwh
        restarts = [(habits.reset_after_s, 0.0), (habits.swapped_after_s, habits.swapped_kwh)]
        self._restarts = sorted((start_s + after_s, kwh) for after_s, kwh in restarts if after_s is not None)
        self._last: tuple[float, float] | None = None
        self._refreshed = -math.inf
        self._shown_kwh: float | None = None

    def show(self, now_s: float, true_kwh: float) -> float:
        habits = self._habits
        restarted = self._restart(now_s, true_kwh)
        self._last = (now_s, true_kwh)
        refresh = (now_s + TOLERANCE_S) // habits.refresh_s if habits.refresh_s else now_s
        stopped = habits.stops_after_s is not None and now_s > self._start_s + habits.stops_after_s + TOLERANCE_S
        if self._shown_kwh is None or (not stopped and (restarted or refresh > self._refreshed)):
            self._refreshed = refresh
            kwh = true_kwh + self._offset_kwh
            if habits.step_kwh:
                kwh = math.floor(kwh / habits.step_kwh + 1e-9) * habits.step_kwh
            self._shown_kwh = kwh % habits.rollover_kwh if habits.rollover_kwh else kwh
        return self._shown_kwh

    def _restart(self, now_s: float, true_kwh: float) -> bool:
        """After a reset or a swap it counts on from a new value. The energy at that instant is interpolated."""
        restarted = False
        while self._restarts and self._restarts[0][0] <= now_s + TOLERANCE_S:
            at_s, from_kwh = self._restarts.pop(0)
            last_s, last_kwh = self._last or (now_s, true_kwh)
            since = max(now_s - at_s, 0.0) / (now_s - last_s) if now_s > last_s else 0.0
            self._offset_kwh = from_kwh - (true_kwh - since * (true_kwh - last_kwh))
            restarted = True
        return restarted


class Habits:
    """One meter's. A meter that is a sum of parts sends a reading as each part comes in, with the rest as they were."""

    def __init__(self, habits: MeterHabits, start_s: float) -> None:
        self._habits = habits
        self._start_s = start_s
        self._energy = _Register(habits, start_s)
        self._export = _Register(habits, start_s)
        self._wrong_value_s = self._after(habits.wrong_value_after_s)
        self._clock_back_s = self._after(habits.clock_back_after_s)
        self._last: Shown | None = None

    def _after(self, seconds: float | None) -> float:
        return math.inf if seconds is None else self._start_s + seconds - TOLERANCE_S

    def show(self, now_s: float, truth: Truth) -> list[Shown]:
        whole = self._whole(now_s, truth)
        last = self._last
        self._last = whole
        parts = self._habits.parts if last else 1
        readings = [_partly(last or whole, whole, part, parts) for part in range(1, parts + 1)]
        if self._wrong_value_s <= now_s and whole.energy_kwh is not None:
            self._wrong_value_s = math.inf
            readings[-1] = readings[-1]._replace(energy_kwh=self._habits.wrong_value_kwh)
        return readings

    def _whole(self, now_s: float, truth: Truth) -> Shown:
        habits = self._habits
        p_kw = truth.p_kw
        in_kwh = truth.net_kwh + truth.export_kwh
        out_kwh = truth.export_kwh
        if habits.reversed:
            p_kw = -p_kw
            in_kwh, out_kwh = out_kwh, in_kwh
        energy_kwh = export_kwh = None
        if habits.registers != "none":
            energy_kwh = self._energy.show(now_s, in_kwh - out_kwh if habits.registers == "net" else in_kwh)
        if habits.registers == "import-export":
            export_kwh = self._export.show(now_s, out_kwh)
        clock_error_s = -habits.clock_back_s if self._clock_back_s <= now_s else 0.0
        return Shown(0.0, clock_error_s, p_kw, energy_kwh, export_kwh)


def _partly(old: Shown, new: Shown, part: int, parts: int) -> Shown:
    """The sum once `part` of its equal parts are new."""

    def mixed(before: float, after: float) -> float:
        return after - (after - before) * (parts - part) / parts

    def register(before: float | None, after: float | None) -> float | None:
        return None if before is None or after is None else round(mixed(before, after), 6) + 0.0

    return Shown(
        later_s=(part - 1) * _PART_GAP_S,
        clock_error_s=new.clock_error_s,
        p_kw=round(mixed(old.p_kw, new.p_kw), 6) + 0.0,
        energy_kwh=register(old.energy_kwh, new.energy_kwh),
        export_kwh=register(old.export_kwh, new.export_kwh),
    )
