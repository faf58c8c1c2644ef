"""Solves every state that the plant has been in, however briefly, with the market and without."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .figures import SETTLING_S, Figures, error_of
from .head_power import Minute, Spread
from .plant import Plant, PowerFlow, States
from .signals import TOLERANCE_S
from .twins.base import Columns, joined

_REGISTER_REFRESH_S = 1.0
_BATCH_CELLS = 500_000  # States times buses. It bounds the memory that a minute takes on a large feeder.


class _Solution(NamedTuple):
    """`columns` are the feeder's, and `twin_columns` those of its pools and batteries. `by_voltage_kw` is what each bus
    draws beyond its load at 1 p.u., or 0 if loads do not follow the voltage."""

    columns: Columns
    twin_columns: Columns
    states: States
    by_voltage_kw: np.ndarray | float
    baseline_by_voltage_kw: np.ndarray | float


class _Solver:
    """Turns states, which come in the order of time, into columns."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._flows = {"": PowerFlow(plant.site), "baseline_": PowerFlow(plant.site)}
        self.batch_rows = max(1, _BATCH_CELLS // len(plant.site.grid.buses))

    def solve(self, starts_s: np.ndarray, seconds: np.ndarray) -> _Solution:
        plant = self._plant
        states = plant.states(starts_s, seconds)
        columns: Columns = {"time": starts_s}
        by_voltage_kw = []
        for (prefix, flow), demand in zip(self._flows.items(), (states.demand, states.baseline), strict=True):
            solved, rows = flow.solve_changes(demand)
            columns[f"{prefix}head_kw"] = solved.head_kw[rows]
            columns[f"{prefix}lowest_voltage_pu"] = solved.lowest_pu[rows]
            columns[f"{prefix}highest_voltage_pu"] = solved.highest_pu[rows]
            by_voltage_kw.append(solved.drawn_kw[rows] - demand.net_kw if flow.follows_voltage else 0.0)
        if plant.site.operator.trades:
            columns["target_kw"] = plant.operator.target.means(starts_s, seconds)
        if plant.site.operator.head == "smooth":
            columns["standing_kw"] = plant.operator.standing.means(starts_s, seconds)
        twin_columns: Columns = {}
        for twin in (*plant.pools, *plant.batteries):
            _extend(twin_columns, {f"{twin.id}_kw": states.added_kw[twin.id], **twin.columns(starts_s, seconds)})
        return _Solution(columns, twin_columns, states, *by_voltage_kw)


def _extend(columns: Columns, more: Columns) -> Columns:
    """A participant with an id such as "head" must not replace the column of that name."""
    for name, values in more.items():
        while name in columns:
            name = f"participant_{name}"
        columns[name] = values
    return columns


def _lengths_s(starts_s: np.ndarray, end_s: float) -> np.ndarray:
    return np.concatenate((starts_s[1:], (end_s,))) - starts_s


def _shown(solution: _Solution, plant: Plant) -> Columns:
    """Its columns, without those that serve only the figures."""
    hidden = {"baseline_lowest_voltage_pu", "baseline_highest_voltage_pu"}
    if not (plant.exporters or plant.batteries or plant.tenants or any(plant.site.grid.generation_kw)):
        hidden.add("highest_voltage_pu")
    columns = {name: values for name, values in solution.columns.items() if name not in hidden}
    return _extend(columns, solution.twin_columns)


class Series:
    """Hands `on_series` the state at every `step_s` from the start."""

    def __init__(self, plant: Plant, start_s: float, step_s: float, on_series: Callable[[Columns], None]) -> None:
        self._plant = plant
        self._start_s = start_s
        self._step_s = step_s
        self._on_series = on_series
        self._solver = _Solver(plant)
        self._done = 0

    def write_until(self, now_s: float) -> None:
        count = math.ceil((now_s - self._start_s - TOLERANCE_S) / self._step_s)
        while self._done < count:
            steps = np.arange(self._done, min(count, self._done + self._solver.batch_rows))
            self._done += len(steps)
            time_s = self._start_s + steps * self._step_s
            # A change at a row's own instant shows in that row, however the two times were rounded.
            after_s = time_s + TOLERANCE_S
            solution = self._solver.solve(after_s, np.zeros(len(steps)))
            columns = _shown(solution, self._plant) | {"time": time_s}
            self._on_series(_extend(columns, self._plant.consumer_columns(after_s, solution.states)))


class Recorder:
    """No message waits for these power flows, so they are solved in batches, which have reached `until_s`.

    `by_voltage_kwh` is what the market has added to each bus's load by moving the voltage.
    """

    def __init__(self, plant: Plant, start_s: float, series: Series | None) -> None:
        self._plant = plant
        self._series = series
        self._solver = _Solver(plant)
        self.until_s = self._start_s = start_s
        self.figures = Figures(plant.site, start_s)
        self.by_minute = Spread()
        self._net_kwh, self._export_kwh, self.by_voltage_kwh = np.zeros((3, len(plant.site.grid.buses)))
        self.shortage_kwh = 0.0
        self._latest: _Solution | None = None
        self._minute: list[Columns] = []
        self._last_minute: list[Columns] = []
        self._worst_minute: list[Columns] = []
        self._worst = (False, -math.inf)

    def record_until(self, now_s: float) -> None:
        if now_s <= self.until_s:
            return
        self._plant.run_until(now_s)
        starts_s = self._plant.changes(self.until_s, now_s)
        seconds = _lengths_s(starts_s, now_s)
        for first in range(0, len(starts_s), self._solver.batch_rows):
            batch = slice(first, first + self._solver.batch_rows)
            self._record(starts_s[batch], seconds[batch])
        if self._series:
            self._series.write_until(now_s)
        self._plant.forget()
        self.until_s = now_s

    def registers_kwh(self, now_s: float) -> tuple[np.ndarray, np.ndarray]:
        """What perfect meters show: the energy drawn less that given, and that given. Like real ones, they refresh
        at most once a second, which also keeps the batches large."""
        if now_s >= self.until_s + _REGISTER_REFRESH_S - TOLERANCE_S:
            self.record_until(now_s)
        return self._net_kwh, self._export_kwh

    def _record(self, starts_s: np.ndarray, seconds: np.ndarray) -> None:
        self._latest = solution = self._solver.solve(starts_s, seconds)
        self.figures.add(solution.columns, seconds)
        self._minute.append(_shown(solution, self._plant))
        hours = seconds / 3600
        drawn_kw = solution.states.demand.net_kw + solution.by_voltage_kw
        self._net_kwh += hours.dot(drawn_kw)
        self._export_kwh -= hours.dot(np.minimum(drawn_kw, 0.0))
        self.shortage_kwh += float(hours.dot(solution.states.shortage_kw))
        if isinstance(solution.by_voltage_kw, np.ndarray):
            self.by_voltage_kwh += hours @ (solution.by_voltage_kw - solution.baseline_by_voltage_kw)

    def end_minute(self, minute_s: float, now_s: float) -> Minute:
        """For the minute that started at `minute_s`, in which some time has passed."""
        self.record_until(now_s)
        assert self._latest is not None
        columns = self._latest.columns
        states = self._latest.states
        head_kw = float(columns["head_kw"][-1])
        baseline_head_kw = float(columns["baseline_head_kw"][-1])
        self.by_minute.add_alike((head_kw, baseline_head_kw), 1.0)

        self._last_minute = self._minute
        self._minute = []
        # The loop's first steps would always be the worst, so any later minute outranks them.
        rank = (minute_s >= self._start_s + SETTLING_S, self._badness(now_s))
        if rank > self._worst:
            self._worst = rank
            self._worst_minute = self._last_minute

        pools = self._plant.pools
        return Minute(
            time=minute_s,
            head_kw=round(head_kw, 4),
            baseline_head_kw=round(baseline_head_kw, 4),
            shortage_kw=round(float(states.shortage_kw[-1]), 4),
            reduction_kw=round(0.0 - sum(float(states.moved_kw[pool.id][-1]) for pool in pools), 4),
            busy_servers=round(sum(pool.busy_at(float(states.added_kw[pool.id][-1])) for pool in pools)),
            lowest_voltage_pu=round(float(columns["lowest_voltage_pu"][-1]), 6),
        )

    def _badness(self, end_s: float) -> float:
        """The last minute's squared error over time: from the target, or where there is none from its own mean."""
        columns = joined(self._last_minute)
        if len(columns["time"]) == 1 and not self._plant.site.operator.trades:
            return 0.0
        seconds = _lengths_s(columns["time"], end_s)
        head_kw = columns["head_kw"]
        error_kw = head_kw - head_kw @ seconds / seconds.sum()
        if self._plant.site.operator.trades:
            missed_kw = error_of(head_kw, columns["target_kw"], self._plant.site.operator.head == "cap")
            error_kw = np.where(np.isnan(missed_kw), error_kw, missed_kw)
        return float(error_kw**2 @ seconds)

    @property
    def last_minute(self) -> Columns | None:
        return joined(self._last_minute) if self._last_minute else None

    @property
    def worst_minute(self) -> Columns | None:
        return joined(self._worst_minute) if self._worst_minute else None
