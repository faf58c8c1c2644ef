"""One source's energy over time, from its power and its registers, with what was found wrong on the way."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Self

import numpy as np

from ....protocols.clock import rfc3339
from ....protocols.fields import MAX_KW
from ..records import Reading
from .registers import Change, Register, Step

# How many readings before and after a stretch bear on it, and how far back the earlier ones are looked for.
READINGS_BEFORE = 7
READINGS_AFTER = 4
LOOK_BACK_S = 8 * 3600

_SLOWEST_PERIOD_S = 3600.0
_LATE = 1.5  # A steady meter's reading is missing once it has been this many of its periods.
_AGREEMENT = 0.05  # The share by which a register and the power may differ unremarked.
_UNSEEN = 10  # Between readings, up to this many times the load may flow unseen,
_SMALL_LOAD_KW = 100.0  # and no load counts as smaller than this.
_FORGOTTEN_S = 7200.0  # A register that no reading has carried for this long is gone.


@dataclass(frozen=True, eq=False)
class Samples:
    """One source's readings in order of time. A register that a reading lacks is NaN."""

    ts: np.ndarray
    p_kw: np.ndarray
    energy_kwh: np.ndarray
    export_kwh: np.ndarray

    @classmethod
    def of_rows(cls, rows: Sequence[Sequence[float | None]]) -> Self:
        """Rows of the four fields. Of two with one time, the later is a correction."""
        table = np.array(rows, dtype=float).reshape(-1, 4)[::-1]
        _, latest = np.unique(table[:, 0], return_index=True)
        return cls(*table[latest].T)


@dataclass(frozen=True, eq=False)
class Metered:
    """A source's energy in each interval, which is NaN where its readings do not cover the interval.

    `power_kwh` is by the power alone, and `outward_kwh` is the part of that which flowed out, as a positive amount.
    `doubts` are sentences, each of which marks the statement. `closing` is what the next period opens with.
    """

    kwh: np.ndarray
    power_kwh: np.ndarray
    outward_kwh: np.ndarray
    by_register: bool = False
    doubts: tuple[str, ...] = ()
    closing: dict[str, Register] = field(default_factory=dict)


@dataclass(frozen=True)
class Limits:
    """For how long a power holds, the most kW that can flow, and whether anything behind the meter can export.

    `nominal_kw` is the load behind the meter.
    """

    max_gap_s: float
    most_kw: float
    may_export: bool = False
    nominal_kw: float = 0.0


def metered_kwh(
    readings: Sequence[Reading], start_s: np.ndarray, end_s: np.ndarray, max_gap_s: float, most_kw: float = MAX_KW
) -> np.ndarray:
    """One source's energy in each interval, or NaN where its readings do not cover the interval."""
    samples = Samples.of_rows([(one.ts, one.p_kw, one.energy_kwh, one.export_kwh) for one in readings])
    return measure(samples, start_s, end_s, (start_s[0], end_s[-1]), Limits(max_gap_s, most_kw), {}).kwh


def measure(
    samples: Samples,
    start_s: np.ndarray,
    end_s: np.ndarray,
    period: tuple[float, float],
    limits: Limits,
    opening: Mapping[str, Register],
) -> Metered:
    """The intervals lie within `period`. `opening` has the registers, "import" and "export", as the last one left them.

    Step n runs from reading n to the next. The last step has no end, and lasts as long as its power holds.
    """
    ts, kw = samples.ts, samples.p_kw
    if not len(ts):
        nothing = np.full(len(start_s), np.nan)
        return Metered(nothing, nothing, nothing)
    steps = _Steps(samples, period, limits.max_gap_s)
    walks = {"import": _Walk(steps, kw, samples.energy_kwh, "register")}
    has_both = not np.isnan(samples.export_kwh[steps.first : steps.last + 1]).all() or "export" in opening
    if has_both:
        walks["export"] = _Walk(steps, -kw, samples.export_kwh, "export register")
    for name, walk in walks.items():
        walk.run(opening.get(name), limits, may_net=not has_both)

    bridged = walks["import"].followed
    known_s = np.where(bridged, steps.seconds, steps.held_s)
    power_kwh = np.where(bridged, steps.guess_kwh(kw), kw * steps.held_s / 3600)
    kwh = power_kwh + walks["import"].correction_kwh
    if has_both:
        kwh -= walks["export"].correction_kwh * (known_s == steps.seconds)
    knots = np.column_stack([ts, ts + known_s]).ravel()

    def within(amounts: np.ndarray) -> np.ndarray:
        total = np.column_stack([amounts.cumsum() - amounts, amounts.cumsum()]).ravel()
        return np.interp(end_s, knots, total) - np.interp(start_s, knots, total)

    # A first reading is seldom on the very instant that the daemon starts; a second's grace spares it the mark.
    covered_s = within(known_s)
    missing_s = end_s - start_s - covered_s
    grace_kwh = kw[(ts.searchsorted(start_s, side="right") - 1).clip(min=0)] * missing_s.round(4) / 3600
    unknown = np.where((missing_s < 1.0) & (covered_s > 0), 0.0, np.nan)
    return Metered(
        kwh=within(kwh) + grace_kwh + unknown,
        power_kwh=within(power_kwh) + grace_kwh + unknown,
        outward_kwh=within((-power_kwh).clip(min=0)) + unknown,
        by_register=any(walk.was_used for walk in walks.values()),
        doubts=tuple(doubt for walk in walks.values() for doubt in walk.doubts()),
        closing={name: walk.closing for name, walk in walks.items() if walk.closing},
    )


class _Steps:
    """The steps' lengths, and which of them belong to the period: those from `first` up to, but not with, `last`."""

    def __init__(self, samples: Samples, period: tuple[float, float], max_gap_s: float) -> None:
        self.ts = ts = samples.ts
        self.first = max(0, int(ts.searchsorted(period[0], side="right")) - 1)
        self.last = min(len(ts) - 1, int(ts.searchsorted(period[1], side="left")))
        self.closes_at = int(ts.searchsorted(period[1], side="right")) - 1  # The next period's first reading.
        self.seconds = np.diff(ts, append=np.inf)
        self.held_s = np.minimum(self.seconds, max_gap_s)
        for step in np.flatnonzero(self.seconds > max_gap_s).tolist():
            self.held_s[step] = min(self.seconds[step], max(max_gap_s, _LATE * self._usual_s(step)))
        self.is_gap = self.held_s < self.seconds

    def guess_kwh(self, kw: np.ndarray) -> np.ndarray:
        """The power holds, and for the rest of a gap whichever of the gap's two readings is nearer zero."""
        following = np.append(kw[1:], 0.0)
        smaller = np.where(abs(following) < abs(kw), following, kw)
        rest_s = np.append((self.seconds - self.held_s)[:-1], 0.0)
        return (kw * self.held_s + smaller * rest_s) / 3600

    def between_readings_s(self) -> np.ndarray:
        """Each step's length, or that of one of the two before it: the parts of a sum may report in a burst."""
        earlier_s = np.concatenate([[0.0, 0.0], np.where(self.is_gap, 0.0, self.seconds)])
        return np.maximum(self.seconds, np.maximum(earlier_s[:-2], earlier_s[1:-1]))

    def _usual_s(self, step: int) -> float:
        """The meter's own period: the longest that two steps near this one reach, or one if it has only just begun."""
        before = self.seconds[max(0, step + 1 - READINGS_BEFORE) : step].tolist()
        after = self.seconds[step + 1 : -1][: READINGS_AFTER - 1].tolist()
        near = sorted((seconds for seconds in before + after if seconds <= _LATE * _SLOWEST_PERIOD_S), reverse=True)
        needed = 2 if len(before) == READINGS_BEFORE - 1 else 1
        return min(near[needed - 1], _SLOWEST_PERIOD_S) if len(near) >= needed else 0.0


class _Walk:
    """Takes one register through a period's steps. `kw` is positive in the direction that it counts."""

    def __init__(self, steps: _Steps, kw: np.ndarray, values: np.ndarray, name: str) -> None:
        self._steps = steps
        self._kw = kw
        self._name = name
        self._values = values
        self._guess_kwh = steps.guess_kwh(kw)
        self._changes: dict[int, Change] = {}
        self._stops: list[str] = []
        self._resolution_kwh = 0.0
        self._lags = False
        self._earlier_corrections_kwh: list[float] = []
        self.correction_kwh = np.zeros(len(kw))
        self.followed = np.zeros(len(kw), dtype=bool)  # The steps whose energy the register has put right, or will.
        self.closing: Register | None = None

    @property
    def was_used(self) -> bool:
        return bool(self.followed.any())

    def run(self, opening: Register | None, limits: Limits, may_net: bool) -> None:
        steps = self._steps
        register = copy.deepcopy(opening)
        if register is None and np.isnan(self._values[steps.first : steps.last + 1]).all():
            return
        self._earlier_corrections_kwh = opening.recent_corrections_kwh if opening else []
        values = self._values.tolist()
        for index, (step, following) in enumerate(pairwise(self._as_steps(limits, may_net)), start=steps.first):
            if register and register.unheard_s > _FORGOTTEN_S:
                register = None
            if register is None and not math.isnan(values[index]):
                register = Register(values[index])
            if index == steps.closes_at:
                self.closing = copy.deepcopy(register)
            if register is None or index == steps.last:
                continue
            waited_s = register.wait.seconds + step.seconds
            change = register.advance(step, following)
            self.followed[index] = change is None or change.verdict != "jumped"
            if change:
                self._changes[index] = change
                self.correction_kwh[index] = change.correction_kwh
            if change and change.verdict == "stopped":
                self._note_a_stop(change, steps.ts[index + 1], waited_s)
        if register:
            self._resolution_kwh = register.resolution_kwh
            self._lags = register.lags
            if register.has_stopped and steps.first < steps.last:
                since = rfc3339(round(steps.ts[steps.last] - register.wait.seconds))
                self._stops.append(f"has stood still since {since} while power flowed, so the power was billed")

    def doubts(self) -> list[str]:
        found = [*self._stops[-1:], *self._wrong_values(), *self._guesses(), *self._disagreement()]
        return [f"its {self._name} {doubt}" for doubt in found]

    def _as_steps(self, limits: Limits, may_net: bool) -> list[Step]:
        steps = self._steps
        following = np.append(self._kw[1:], 0.0)
        nothing = np.zeros(len(following))
        usual_kw = np.maximum(abs(self._kw), abs(following)).clip(min=max(limits.nominal_kw, _SMALL_LOAD_KW))
        unseen_kwh = np.minimum(_UNSEEN * usual_kw, limits.most_kw) * steps.between_readings_s() / 3600
        columns = {
            "seconds": steps.seconds,
            "kwh": self._guess_kwh.clip(min=0),
            "peak_kw": np.maximum(self._kw, following).clip(min=0),
            "export_kwh": (-self._guess_kwh).clip(min=0) if may_net else nothing,
            "peak_export_kw": (-np.minimum(self._kw, following)).clip(min=0) if may_net else nothing,
            "unseen_kwh": unseen_kwh,
            "unseen_export_kwh": unseen_kwh if may_net and limits.may_export else nothing,
            "is_gap": steps.is_gap,
            "value": np.append(self._values[1:], np.nan),
        }
        rows = zip(*(columns[name][steps.first : steps.last + 1].tolist() for name in Step._fields), strict=True)
        found = list(map(Step._make, rows))
        return [*found, found[-1]]  # The last is only looked ahead to, and needs a pair of its own.

    def _note_a_stop(self, change: Change, now_s: float, waited_s: float) -> None:
        when = f"from {rfc3339(round(now_s - waited_s))} to {rfc3339(round(now_s))}"
        missed_kwh = abs(change.power_kwh - change.counted_kwh)
        self._stops.append(f"stood still {when} and missed {missed_kwh:,.3f} kWh, so the power was billed")

    def _wrong_values(self) -> list[str]:
        strays = [index + 1 for index, change in self._changes.items() if change.verdict == "stray"]
        jumps = [index + 1 for index, change in self._changes.items() if change.verdict == "jumped"]
        found = []
        if strays:
            found.append(f"gave a wrong value {self._when(strays)}, which was passed over")
        if jumps:
            found.append(f"jumped {self._when(jumps)}, as at a reset, rollover or swap, so the power was billed there")
        return found

    def _when(self, readings: list[int]) -> str:
        first = rfc3339(self._steps.ts[readings[0]])
        return f"at {first}" if len(readings) == 1 else f"{len(readings)} times from {first}"

    def _guesses(self) -> list[str]:
        guessed_kwh = 0.0
        for gap in np.flatnonzero(self.followed & self._steps.is_gap).tolist():
            if gap not in self._changes or self._changes[gap].verdict != "bridged":
                guessed_kwh += max(0.0, self._guess_kwh[gap])
        if guessed_kwh <= self._resolution_kwh + 1e-6:
            return []
        return [f"did not bridge a gap in the readings, for which {guessed_kwh:,.3f} kWh was estimated from the power"]

    def _disagreement(self) -> list[str]:
        checked = [change for change in self._changes.values() if change.verdict == "counted"]
        counted_kwh = sum(change.counted_kwh for change in checked)
        power_kwh = sum(change.power_kwh for change in checked)
        difference = sum(change.correction_kwh for change in checked)
        allowed_kwh = _AGREEMENT * sum(abs(change.power_kwh) for change in checked)
        if abs(difference) <= allowed_kwh + 1e-3 or abs(difference) <= allowed_kwh + self._noise_kwh(difference):
            return []
        both = f"counted {counted_kwh:,.3f} kWh where its power gives {power_kwh:,.3f} kWh"
        return [f"{both}, a difference of {counted_kwh - power_kwh:+,.3f} kWh. The register was billed"]

    def _noise_kwh(self, difference_kwh: float) -> float:
        """How far a working register can be from the power, in the direction of this difference."""
        steps = self._steps
        own = slice(steps.first, steps.last)
        # A reading says little of a load that moves a lot.
        noise_kwh = 2 * float(np.linalg.norm(np.diff(self._kw)[own] * steps.held_s[own])) / 3600
        # The parts of a sum take turns, so it swings to both sides of the power.
        corrections = [*self._earlier_corrections_kwh, *(change.correction_kwh for change in self._changes.values())]
        noise_kwh += 3 * max((abs(kwh) for kwh in corrections if kwh * difference_kwh < 0), default=0.0)
        if not (self._lags or np.isnan(self._values[own]).any()):
            return noise_kwh + self._resolution_kwh
        # One that is coarse, slow or seldom read may be a whole step behind, in each of three parts.
        checked = [change for change in self._changes.values() if change.verdict == "counted"]
        step_kwh = max(max(abs(change.counted_kwh), abs(change.power_kwh)) for change in checked)
        return noise_kwh + 2 * self._resolution_kwh + step_kwh
