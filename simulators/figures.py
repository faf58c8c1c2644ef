"""How well head power and the voltages were held. Everything is weighted by time, and stands beside no market."""

import math
from typing import Any

import numpy as np

from ..protocols import Site
from .head_power import FLAT_KW, Spread
from .twins.base import Columns, joined

SETTLING_S = 120.0
_ROWS_AT_ONCE = 2000
# Errors are counted in bins that each reach 1% further, so that a percentile takes no more memory for a longer run.
_BIN_RATIO = 1.01
_BINS = math.ceil(math.log(1e8 / FLAT_KW, _BIN_RATIO))


class _Errors:
    def __init__(self) -> None:
        self.seconds = self._absolute = self._squares = self._most_kw = 0.0
        self._seconds_in_bin = np.zeros(_BINS + 1)

    def add(self, error_kw: np.ndarray, seconds: np.ndarray) -> None:
        size_kw = abs(error_kw)
        self.seconds += float(seconds.sum())
        self._absolute += float(size_kw @ seconds)
        self._squares += float(size_kw**2 @ seconds)
        self._most_kw = max(self._most_kw, float(size_kw.max(initial=0.0)))
        bins = np.ceil(np.log(np.maximum(size_kw / FLAT_KW, 1)) / math.log(_BIN_RATIO))
        self._seconds_in_bin += np.bincount(np.minimum(bins, _BINS).astype(int), seconds, _BINS + 1)

    @property
    def rms_kw(self) -> float:
        return math.sqrt(self._squares / self.seconds)

    def summary(self) -> dict[str, float]:
        """The percentile is the top of its bin: up to 1% too high, and never too low."""
        top_bin = int(self._seconds_in_bin.cumsum().searchsorted(0.95 * self.seconds))
        return {
            "rms_error_kw": round(self.rms_kw, 4),
            "mean_abs_error_kw": round(self._absolute / self.seconds, 4),
            "p95_error_kw": round(min(FLAT_KW * _BIN_RATIO**top_bin, self._most_kw), 4),
            "max_error_kw": round(self._most_kw, 4),
        }


class _Tracking:
    """The errors with the market and without. `target_kw` has a column for each."""

    def __init__(self) -> None:
        self.market = _Errors()
        self.baseline = _Errors()
        self._spread = Spread()

    def add(self, columns: Columns, target_kw: np.ndarray, seconds: np.ndarray, is_cap: bool) -> None:
        counted = np.isfinite(target_kw[:, 0]) & (seconds > 0)
        if not counted.any():
            return
        kw = np.column_stack((columns["head_kw"], columns["baseline_head_kw"]))[counted]
        error_kw = error_of(kw, target_kw[counted], is_cap)
        self.market.add(error_kw[:, 0], seconds[counted])
        self.baseline.add(error_kw[:, 1], seconds[counted])
        self._spread.add(kw, seconds[counted])

    def summary(self) -> dict[str, Any] | None:
        if not self.market.seconds:
            return None
        return {"seconds": round(self.market.seconds, 3), **self.market.summary(), "baseline": self.baseline.summary()}

    def left(self, errors: _Errors) -> float | None:
        std_kw = float(self._spread.std_kw[1])
        return round(errors.rms_kw / std_kw, 6) if std_kw > FLAT_KW else None

    @property
    def baseline_std_kw(self) -> float:
        return round(float(self._spread.std_kw[1]), 4)


class _TargetFigures:
    """Over the whole run, and after the loop has had time to settle."""

    def __init__(self, is_cap: bool) -> None:
        self._is_cap = is_cap
        self._whole = _Tracking()
        self._settled = _Tracking()

    def add(self, columns: Columns, target_kw: np.ndarray, seconds: np.ndarray, settled_s: np.ndarray) -> None:
        self._whole.add(columns, target_kw, seconds, self._is_cap)
        self._settled.add(columns, target_kw, settled_s, self._is_cap)

    def summary(self) -> dict[str, Any] | None:
        if (whole := self._whole.summary()) is None:
            return None
        if settled := self._settled.summary():
            settled["baseline"]["std_head_kw"] = self._settled.baseline_std_kw
        whole["baseline"]["left"] = self._settled.left(self._settled.baseline)
        return {"left": self._settled.left(self._settled.market), **whole, "settled": settled}


class _Excess:
    """How long something was past its limit, and the integral over time of how far."""

    def __init__(self, least: float) -> None:
        self._least = least
        self.seconds = self.integral = self.most = 0.0

    def add(self, excess: np.ndarray, seconds: np.ndarray) -> None:
        past = excess > self._least
        if past.any():
            self.seconds += float(seconds[past].sum())
            self.integral += float(excess[past] @ seconds[past])
            self.most = max(self.most, float(excess[past].max()))


class _Limits:
    """One side's record against the limits. `prefix` picks its columns."""

    def __init__(self, site: Site, prefix: str) -> None:
        self._site = site
        self._prefix = prefix
        self._cap = _Excess(FLAT_KW)
        self._export = _Excess(FLAT_KW)
        self._voltage = _Excess(1e-9)
        self._lowest_pu = math.inf
        self._highest_pu = -math.inf

    def add(self, columns: Columns, seconds: np.ndarray) -> None:
        grid = self._site.grid
        operator = self._site.operator
        head_kw = columns[f"{self._prefix}head_kw"]
        if operator.head == "cap":
            self._cap.add(head_kw - columns["target_kw"], seconds)
        if operator.max_export_kw is not None:
            self._export.add(-operator.max_export_kw - head_kw, seconds)
        lowest_pu = columns[f"{self._prefix}lowest_voltage_pu"]
        highest_pu = columns[f"{self._prefix}highest_voltage_pu"]
        self._lowest_pu = min(self._lowest_pu, float(lowest_pu.min()))
        self._highest_pu = max(self._highest_pu, float(highest_pu.max()))
        under_pu = np.maximum(grid.min_voltage_pu - lowest_pu, 0)
        self._voltage.add(under_pu + np.maximum(highest_pu - grid.max_voltage_pu, 0), seconds)

    def summary(self) -> dict[str, dict[str, Any]]:
        figures = {}
        if self._site.operator.head == "cap":
            figures["cap"] = _over(self._cap)
        if self._site.operator.max_export_kw is not None:
            figures["export_limit"] = _over(self._export)
        if math.isfinite(self._lowest_pu):
            figures["voltage"] = {
                "violation_pu_s": round(self._voltage.integral, 6),
                "seconds_outside": round(self._voltage.seconds, 3),
                "lowest_pu": round(self._lowest_pu, 6),
                "highest_pu": round(self._highest_pu, 6),
            }
        return figures


def _over(excess: _Excess) -> dict[str, float]:
    return {
        "seconds_over": round(excess.seconds, 3),
        "kwh_over": round(excess.integral / 3600, 4),
        "most_over_kw": round(excess.most, 4),
    }


def error_of(head_kw: np.ndarray, target_kw: np.ndarray, is_cap: bool) -> np.ndarray:
    """Under a cap, only what is above it is an error."""
    return np.maximum(head_kw - target_kw, 0) if is_cap else head_kw - target_kw


class Figures:
    def __init__(self, site: Site, start_s: float) -> None:
        self._operator = site.operator
        self._settled_s = start_s + SETTLING_S
        self.by_time = Spread()
        self._limits = _Limits(site, "")
        self._baseline_limits = _Limits(site, "baseline_")
        self._target = _TargetFigures(is_cap=site.operator.head == "cap")
        self._average = _TargetFigures(is_cap=False)
        self._standing = _Errors()
        self._waiting: list[tuple[Columns, np.ndarray]] = []
        self._waiting_rows = 0

    def add(self, columns: Columns, seconds: np.ndarray) -> None:
        """A row for each state, which held for so many seconds."""
        self.by_time.add(np.array([columns["head_kw"], columns["baseline_head_kw"]]).T, seconds)
        self._waiting.append((columns, seconds))
        self._waiting_rows += len(seconds)
        if self._waiting_rows >= _ROWS_AT_ONCE:
            self._catch_up()

    def _catch_up(self) -> None:
        """Nothing but the summary needs the other figures, so their states wait to be counted together."""
        if not self._waiting:
            return
        columns = joined([columns for columns, _ in self._waiting])
        seconds = np.concatenate([seconds for _, seconds in self._waiting])
        self._waiting = []
        self._waiting_rows = 0
        self._limits.add(columns, seconds)
        self._baseline_limits.add(columns, seconds)
        if self._operator.trades:
            settled_s = (columns["time"] + seconds - self._settled_s).clip(0, seconds)
            # With no market there is no standing reduction, so that must not count against the baseline.
            average_kw = columns["target_kw"] + columns.get("standing_kw", 0.0)
            self._target.add(columns, np.column_stack((columns["target_kw"], average_kw)), seconds, settled_s)
            if self._operator.head == "smooth":
                self._average.add(columns, np.column_stack((average_kw, average_kw)), seconds, settled_s)
                self._standing.add(columns["standing_kw"], seconds)

    def summary(self) -> dict[str, Any]:
        self._catch_up()
        baseline = self._baseline_limits.summary()
        figures = {name: own | {"baseline": baseline[name]} for name, own in self._limits.summary().items()}
        if target := self._target.summary():
            figures["target"] = {"head": self._operator.head, **target}
            if average := self._average.summary():
                standing = self._standing.summary()
                figures["target"]["from_moving_average"] = average
                figures["target"]["mean_standing_kw"] = standing["mean_abs_error_kw"]
                figures["target"]["most_standing_kw"] = standing["max_error_kw"]
        return figures
