"""The three market modes on the same wind, for a run's report.

The run's own mode and the market off were both measured in the run itself. Only another mode needs a replay.
"""

import math
import tempfile
from collections import deque
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, get_args

import numpy as np

from ...daemon.books.ledger import Ledger
from ...market import Mode
from ...protocols.clock import rfc3339
from ...simulators import Totals
from ...simulators.head_power import Minute, Spread
from ..offline import replay
from ..scenario import Scenario

_MINUTES = 60
_FLAT_KW = 1e-3
_AT_THE_START = Totals(0.0, np.zeros(2), np.zeros(2), 0.0, 0.0, {})


@dataclass(frozen=True)
class _Hour:
    """Its minutes, and the field's totals at its two ends."""

    minutes: list[Minute]
    before: Totals
    after: Totals


class WindiestHour:
    """Keeps the 60 minutes in which head power would have varied most. `hour` is None for a run of about an hour."""

    def __init__(self) -> None:
        self._minutes: deque[Minute] = deque(maxlen=_MINUTES)
        self._totals = deque([_AT_THE_START], maxlen=_MINUTES + 1)
        self._baseline_kw = np.zeros(_MINUTES)
        self._count = 0
        self._most_kw = -math.inf
        self._best: _Hour | None = None

    @property
    def hour(self) -> _Hour | None:
        return self._best if self._count > _MINUTES + 1 else None

    def add(self, minute: Minute, totals: Totals) -> None:
        self._minutes.append(minute)
        self._totals.append(totals)
        self._baseline_kw[self._count % _MINUTES] = minute.baseline_head_kw
        self._count += 1
        if self._count < _MINUTES:
            return
        apart_kw = self._baseline_kw - self._baseline_kw.sum() / _MINUTES
        if (std_kw := round(math.sqrt(apart_kw.dot(apart_kw) / (_MINUTES - 1)), 3)) > self._most_kw:
            self._most_kw = std_kw
            self._best = _Hour(list(self._minutes), self._totals[0], totals)


def compare_modes(scenario: Scenario, measured: dict[str, Any], hour: _Hour | None) -> dict[str, Any]:
    """On that `hour`, or else on the whole run, of which `measured` is the field's summary."""
    if hour:
        start_s = max(scenario.start_s, hour.minutes[0].time)
        scenario = replace(scenario, start_s=start_s, end_s=min(scenario.end_s, hour.minutes[-1].time + 60))
        measured = _summary_of(hour)
    own = scenario.site.market.mode
    summaries = {mode: _replay(scenario, mode) for mode in get_args(Mode) if mode not in (own, "off")}
    replayed = next(iter(summaries.values()))
    if hour and not np.allclose(*(list(one["baseline"].values()) for one in (replayed, measured)), rtol=0, atol=1e-3):
        # The field has a past, or chance: an hour played afresh is not the run's hour. All modes must meet the same.
        measured = replayed if own == "off" else _replay(scenario, own)
    summaries |= {own: measured, "off": _with_no_market(measured)}
    by_mode = {mode: _figures(summaries[mode]) for mode in get_args(Mode)}
    zone = scenario.trace.zone
    return {"start": rfc3339(scenario.start_s, zone), "end": rfc3339(scenario.end_s, zone), "by_mode": by_mode}


def _replay(scenario: Scenario, mode: Mode) -> dict[str, Any]:
    """The books are left out unless they decide events, which move head power."""
    scenario = replace(scenario, site=scenario.site.with_mode(mode))
    if not scenario.site.cluster:
        return replay(scenario, None)
    with tempfile.TemporaryDirectory() as folder, closing(Ledger(Path(folder, "ledger.sqlite"))) as ledger:
        return replay(scenario, ledger)


def _figures(summary: dict[str, Any]) -> dict[str, Any]:
    keys = ("residual_fluctuation_time_weighted", "residual_fluctuation", "std_head_kw", "reduction_kwh")
    paid = sum(pool["market_revenue"] for pool in summary["pools"].values())
    return {key: summary[key] for key in keys} | {"paid_to_pools": round(paid, 4)}


def _with_no_market(summary: dict[str, Any]) -> dict[str, Any]:
    shares = ("residual_fluctuation_time_weighted", "residual_fluctuation")
    all_left = {key: None if summary[key] is None else 1.0 for key in shares}
    return all_left | {"std_head_kw": summary["baseline"]["std_head_kw"], "reduction_kwh": 0.0, "pools": {}}


def _summary_of(hour: _Hour) -> dict[str, Any]:
    by_minute = Spread()
    by_minute.add(np.array([[one.head_kw, one.baseline_head_kw] for one in hour.minutes]), np.ones(len(hour.minutes)))
    left_kw, baseline_kw = std_between(hour.before, hour.after).tolist()
    return by_minute.summary() | {
        "residual_fluctuation_time_weighted": round(left_kw / baseline_kw, 6) if baseline_kw > _FLAT_KW else None,
        "reduction_kwh": round(hour.after.reduction_kwh - hour.before.reduction_kwh, 4),
        "pools": {"all": {"market_revenue": hour.after.market_revenue - hour.before.market_revenue}},
    }


def std_between(before: Totals, after: Totals) -> np.ndarray:
    """The standard deviations in kW between two running totals: the pooled variance, solved for one part."""
    seconds = after.seconds - before.seconds
    shift_kw = after.mean_kw - before.mean_kw
    between_means = shift_kw**2 * before.seconds * after.seconds / seconds
    squares = after.std_kw**2 * after.seconds - before.std_kw**2 * before.seconds - between_means
    return np.sqrt(squares.clip(min=0) / seconds)
