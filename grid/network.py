"""The feeder as linear limits around the reference state. This is all that the market knows of any solver."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from .feeder import Feeder, Phases
from .flow import Flow, OnDemand, Sensitivities

# Where a line's current is nearly all reactive, the tangent to its rating would let any active current through.
_STEEPEST_TANGENT = 2.0
_FEW_VOLTAGES = 500  # Up to here, keeping every limit costs less than finding those that could bind.
_REACH_MARGIN = 1.5  # For loads above their nominal size, and for what is not linear.
_COLUMNS_AT_ONCE = 64
_LONGEST_LIST = 30


@dataclass(frozen=True, eq=False)
class Rows:
    """The limits' sensitivities, as the mean over `states`: each chosen voltage down and up, then each current.

    `voltages` and `currents` are masks over those of `Feeder.phases`. `slope` goes by chosen current. `kept` has the
    columns for the sorted bus indices in `places`.
    """

    states: Sequence[Sensitivities]
    voltages: np.ndarray
    currents: np.ndarray
    slope: np.ndarray
    places: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    kept: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def at(self, buses: np.ndarray) -> np.ndarray:
        if len(self.places):
            columns = self.places.searchsorted(buses)
            if self.places.take(columns, mode="clip").tolist() == buses.tolist():
                return self.kept[:, columns]
        parts = [self._compute(buses[part]) for part in _parts(len(buses))]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        count = np.count_nonzero(self.voltages)
        down, up = weights[: 2 * count].reshape(2, count)
        forth, back = weights[2 * count :].reshape(2, len(self.slope))
        by_voltage = np.zeros(len(self.voltages))
        by_current = np.zeros(len(self.currents), complex)
        by_voltage[self.voltages] = up - down
        by_current[self.currents] = forth - back - 1j * self.slope * (forth + back)
        return np.mean([state.weighted(by_voltage, by_current) for state in self.states], axis=0)

    def _compute(self, buses: np.ndarray) -> np.ndarray:
        columns = [state.at(buses) for state in self.states]
        voltage = sum(per_kw[self.voltages] for per_kw, _ in columns) / len(columns)
        if not len(self.slope):
            return np.concatenate([-voltage, voltage])
        current = sum(per_kw[self.currents] for _, per_kw in columns) / len(columns)
        reactive = self.slope[:, None] * np.imag(current)
        return np.vstack([-voltage, voltage, reactive + np.real(current), reactive - np.real(current)])


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Extra consumption `p` (kW by bus) moves head power by `head_per_kw @ p`, and needs `limit_per_kw @ p <= room`.

    `room` is never negative: a limit that the reference breaks is widened to the reference, and named in `widened`.
    Voltage rows are in p.u., line rows in amperes. `metered_margin` is each row's room in the metered state, and is
    negative where that breaks the limit. `voltage_rows` gives a bus's two rows, for the lower limit of its lowest
    phase and the upper limit of its highest, by the bus's index.

    `limit_per_kw` grows with the square of the feeder, so it is worked out from `rows` only if it is read, as
    `replace` does.
    """

    head_per_kw: np.ndarray
    if TYPE_CHECKING:  # A type checker would take the descriptor for a default.
        limit_per_kw: Any
    else:
        limit_per_kw: OnDemand = OnDemand(lambda network: network.everywhere())
    room: np.ndarray
    is_voltage: np.ndarray
    names: tuple[str, ...]
    widened: tuple[str, ...]
    metered_margin: np.ndarray = field(default_factory=lambda: np.zeros(0))
    voltage_rows: Mapping[int, tuple[int, int]] = field(default_factory=dict)
    rows: Rows | None = None

    def __repr__(self) -> str:
        return f"Network({len(self.head_per_kw)} buses, {len(self.room)} limits, {len(self.widened)} widened)"

    def limits_at(self, buses: np.ndarray) -> np.ndarray:
        """The columns of `limit_per_kw` for these indices of participants' buses."""
        if rows := self._unwritten:
            return rows.at(np.asarray(buses, dtype=int))
        return self.limit_per_kw[:, buses]

    def everywhere(self) -> np.ndarray:
        return self.limits_at(np.arange(len(self.head_per_kw)))

    def priced(self, limit_prices: np.ndarray) -> np.ndarray:
        """What the limits, at these prices by row, add to the price of consumption at every bus."""
        if rows := self._unwritten:
            return rows.weighted(limit_prices) if limit_prices.any() else np.zeros(len(self.head_per_kw))
        return limit_prices @ self.limit_per_kw

    def with_room(self, room: np.ndarray) -> Self:
        network = copy.copy(self)
        vars(network)["room"] = room
        return network

    @property
    def _unwritten(self) -> Rows | None:
        return self.rows if vars(self)["limit_per_kw"] is None else None


def linearise(feeder: Feeder, metered: Flow, reference: Flow, watched: Sequence[int] = ()) -> Network:
    """Use the mean of the two states' sensitivities, which is exact to second order on the way between them.

    A large feeder gets only the limits that are broken or that trades could reach, and those of the `watched` buses.
    """
    phases = feeder.phases
    states = list(dict.fromkeys([metered.derivatives(), reference.derivatives()]))
    limits = _Limits(feeder, metered, reference, ~phases.at_head, np.isfinite(phases.max_a))
    if feeder.reach_kw and len(phases.at_head) > _FEW_VOLTAGES:
        limits = _Limits(feeder, metered, reference, *_within_reach(feeder, limits, states, watched))
    rows = Rows(states, limits.voltages, limits.currents, limits.slope)
    if feeder.places:
        places = np.array(feeder.places)
        rows = Rows(states, limits.voltages, limits.currents, limits.slope, places, rows.at(places))

    layout = _layout(phases, limits.voltages.tobytes(), limits.currents.tobytes())
    return Network(
        head_per_kw=(metered.head_per_kw + reference.head_per_kw) / 2,
        limit_per_kw=None,
        room=np.maximum(limits.room, 0.0),
        is_voltage=layout.is_voltage,
        names=layout.names,
        widened=(*layout.name_array[layout.is_voltage & (limits.room < 0)], *layout.line_names[limits.overloaded]),
        metered_margin=limits.metered_margin,
        voltage_rows=layout.voltage_rows(metered.by_phase()[0]),
        rows=rows,
    )


class _Layout:
    """What each row is, for the chosen voltages and currents."""

    def __init__(self, phases: Phases, voltages: np.ndarray, currents: np.ndarray) -> None:
        buses = "bus " + phases.voltage_names[voltages]
        self.line_names = lines = "line " + phases.current_names[currents] + " rating"
        self.name_array = np.concatenate([buses + " min voltage", buses + " max voltage", lines, lines])
        self.names = tuple(self.name_array)
        self.is_voltage = np.arange(len(self.names)) < 2 * len(buses)
        self._of_bus, self._voltages = phases.of_bus, voltages
        self._balanced_rows = None
        if phases.of_bus.shape[1] == 1:
            self._balanced_rows = _voltage_rows(phases.of_bus, voltages, np.ones(len(voltages)))

    def voltage_rows(self, phase_pu: np.ndarray) -> dict[int, tuple[int, int]]:
        return self._balanced_rows or _voltage_rows(self._of_bus, self._voltages, phase_pu)


@lru_cache(maxsize=2)
def _layout(phases: Phases, voltages: bytes, currents: bytes) -> _Layout:
    """It is the same from one minute to the next, unless other limits come within reach."""
    return _Layout(phases, np.frombuffer(voltages, bool), np.frombuffer(currents, bool))


class _Limits:
    """How far the two states are from the limits of the chosen voltages and currents, in the order of `Rows`."""

    def __init__(
        self, feeder: Feeder, metered: Flow, reference: Flow, voltages: np.ndarray, currents: np.ndarray
    ) -> None:
        self.voltages, self.currents = voltages, currents
        reference_pu, reference_a = reference.by_phase()
        metered_pu, metered_a = metered.by_phase()
        self.room = _voltage_margins(feeder, reference_pu[voltages])
        self.metered_margin = _voltage_margins(feeder, metered_pu[voltages])
        self.slope = np.zeros(0)
        self.overloaded = np.zeros(0, dtype=bool)
        if currents.any():
            self._add_lines(feeder.phases.max_a[currents], reference_a[currents], metered_a[currents])

    def _add_lines(self, max_a: np.ndarray, reference_a: np.ndarray, metered_a: np.ndarray) -> None:
        # A rating is a circle in the plane of active and reactive current. Trades move the active part, so each line
        # gets the two tangents at the points where its reference current, moved along that axis, meets the circle.
        active = np.real(reference_a)
        reactive = np.imag(reference_a)
        most_active = np.sqrt(np.maximum(max_a**2 - reactive**2, active**2))
        self.slope = np.clip(reactive / np.maximum(most_active, 1e-9), -_STEEPEST_TANGENT, _STEEPEST_TANGENT)
        self.overloaded = abs(reference_a) > max_a
        self.room = np.concatenate([self.room, most_active - active, most_active + active])

        active = np.real(metered_a)
        most_active = np.sqrt((max_a**2 - np.imag(metered_a) ** 2).clip(min=0))
        self.metered_margin = np.concatenate([self.metered_margin, most_active - active, most_active + active])


def _voltage_margins(feeder: Feeder, voltage_pu: np.ndarray) -> np.ndarray:
    return np.concatenate([voltage_pu - feeder.min_voltage_pu, feeder.max_voltage_pu - voltage_pu])


def _within_reach(
    feeder: Feeder, limits: _Limits, states: Sequence[Sensitivities], watched: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The voltages and currents that are past a limit, or could get there if every participant moved the worst way."""
    rows = Rows(states, limits.voltages, limits.currents, limits.slope)
    places, reach_kw = np.array(feeder.places), np.array(feeder.reach_kw)
    reach = sum(abs(rows.at(places[part])) @ reach_kw[part] for part in _parts(len(places)))
    near = np.minimum(limits.room, limits.metered_margin) <= _REACH_MARGIN * reach
    count = np.count_nonzero(limits.voltages)
    voltages = limits.voltages.copy()
    currents = limits.currents.copy()
    voltages[limits.voltages] = near[:count] | near[count : 2 * count]
    currents[limits.currents] = near[2 * count :].reshape(2, len(limits.slope)).any(axis=0)

    of_bus = feeder.phases.of_bus
    voltages[of_bus[list(watched)]] = True
    voltages[of_bus[voltages[of_bus].any(axis=1)]] = True  # A bus has rows for all of its phases, or for none.
    return voltages & limits.voltages, currents


def _voltage_rows(of_bus: np.ndarray, chosen: np.ndarray, phase_pu: np.ndarray) -> dict[int, tuple[int, int]]:
    buses = np.flatnonzero(chosen[of_bus].all(axis=1))
    row = np.cumsum(chosen) - 1
    by_bus = phase_pu[of_bus[buses]]
    lower = row[of_bus[buses, by_bus.argmin(axis=1)]]
    upper = row[of_bus[buses, by_bus.argmax(axis=1)]] + np.count_nonzero(chosen)
    return dict(zip(buses.tolist(), zip(lower.tolist(), upper.tolist(), strict=True), strict=True))


def _parts(count: int) -> list[slice]:
    """Taking the columns a few at a time bounds the memory."""
    return [slice(first, first + _COLUMNS_AT_ONCE) for first in range(0, max(count, 1), _COLUMNS_AT_ONCE)]


def in_short(limits: Iterable[str]) -> str:
    """The limits of buses 7, 8, 9 and 12 become 'min voltage at bus 7 to 9, 12'. A long list is cut short."""
    groups: dict[str, list[list[str]]] = {}
    for limit in dict.fromkeys(limits):
        kind, which, what = limit.split(" ", 2)
        runs = groups.setdefault(f"{what} {'at' if kind == 'bus' else 'of'} {kind}", [])
        if runs and which.isdecimal() and runs[-1][-1] == str(int(which) - 1):
            runs[-1].append(which)
        else:
            runs.append([which])
    return "; ".join(f"{group} {_listed(runs)}" for group, runs in groups.items())


def _listed(runs: list[list[str]]) -> str:
    listed = ", ".join(run[0] if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs[:_LONGEST_LIST])
    left_out = sum(map(len, runs[_LONGEST_LIST:]))
    return f"{listed} and {left_out:,} more" if left_out else listed
