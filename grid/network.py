"""The feeder as linear limits around the reference state."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from .feeder import Feeder
from .powerflow import Flow

# Where a line's current is nearly all reactive, the tangent to its rating would let any active current through.
_STEEPEST_TANGENT = 2.0


@dataclass(frozen=True, eq=False)
class Network:
    """Extra consumption `p` (kW by bus) moves head power by `head_per_kw @ p`, and needs `limit_per_kw @ p <= room`.

    `room` is never negative: a limit that the reference breaks is widened to the reference, and named in `widened`.
    Voltage rows are in p.u., line rows in amperes. `metered_margin` is each row's room in the metered state, and is
    negative where that breaks the limit. `voltage_rows` gives a bus's two rows, for its lower and its upper limit, by
    the bus's index.
    """

    head_per_kw: np.ndarray
    limit_per_kw: np.ndarray
    room: np.ndarray
    is_voltage: np.ndarray
    names: tuple[str, ...]
    widened: tuple[str, ...]
    metered_margin: np.ndarray = field(default_factory=lambda: np.zeros(0))
    voltage_rows: Mapping[int, tuple[int, int]] = field(default_factory=dict)

    def limits_at(self, buses: np.ndarray) -> np.ndarray:
        """The columns of `limit_per_kw` for these indices of participants' buses."""
        return self.limit_per_kw[:, buses]

    def priced(self, limit_prices: np.ndarray) -> np.ndarray:
        """What the limits, at these prices by row, add to the price of consumption at every bus."""
        return limit_prices @ self.limit_per_kw


def linearise(feeder: Feeder, metered: Flow, reference: Flow) -> Network:
    """Use the mean of the two states' sensitivities, which is exact to second order on the way between them."""
    free = [index for index, node in enumerate(feeder.node_of) if not feeder.nodes[node].head]
    voltage_per_kw = (metered.voltage_per_kw + reference.voltage_per_kw)[free] / 2
    below = reference.voltage_pu[free] - feeder.min_voltage_pu
    above = feeder.max_voltage_pu - reference.voltage_pu[free]
    names = [f"bus {feeder.buses[index]} {end} voltage" for end in ("min", "max") for index in free]
    widened = [name for name, room in zip(names, np.concatenate([below, above]), strict=True) if room < 0]
    voltage_rows = len(names)

    # A rating is a circle in the plane of active and reactive current. Trades move the active part, so each line gets
    # the two tangents at the points where its reference current, moved along that axis, meets the circle.
    rated = [index for index, line in enumerate(feeder.lines) if line.max_a < np.inf]
    max_a = np.array([feeder.lines[index].max_a for index in rated])
    current = reference.current_a[rated]
    per_kw = (metered.current_per_kw + reference.current_per_kw)[rated] / 2
    active, reactive = np.real(current), np.imag(current)
    max_active = np.sqrt(np.maximum(max_a**2 - reactive**2, active**2))
    slope = np.clip(reactive / np.maximum(max_active, 1e-9), -_STEEPEST_TANGENT, _STEEPEST_TANGENT)
    reactive_per_kw = slope[:, None] * per_kw.imag
    line_names = [f"line {feeder.lines[index].name} rating" for index in rated]
    widened += [name for name, over in zip(line_names, abs(current) > max_a, strict=True) if over]
    names += 2 * line_names

    now_pu, now_a = metered.voltage_pu[free], metered.current_a[rated]
    most_active_a = np.sqrt((max_a**2 - np.imag(now_a) ** 2).clip(min=0))
    margins = [now_pu - feeder.min_voltage_pu, feeder.max_voltage_pu - now_pu]
    margins += [most_active_a - np.real(now_a), most_active_a + np.real(now_a)]
    return Network(
        head_per_kw=(metered.head_per_kw + reference.head_per_kw) / 2,
        limit_per_kw=np.vstack(
            [-voltage_per_kw, voltage_per_kw, reactive_per_kw + per_kw.real, reactive_per_kw - per_kw.real]
        ),
        room=np.concatenate([below, above, max_active - active, max_active + active]).clip(min=0),
        is_voltage=np.arange(len(names)) < voltage_rows,
        names=tuple(names),
        widened=tuple(widened),
        metered_margin=np.concatenate(margins),
        voltage_rows={index: (row, row + len(free)) for row, index in enumerate(free)},
    )


def in_short(limits: Iterable[str]) -> str:
    """The limits of buses 7, 8, 9 and 12 become 'min voltage at bus 7 to 9, 12'."""
    groups: dict[str, list[list[str]]] = {}
    for limit in dict.fromkeys(limits):
        kind, which, what = limit.split(" ", 2)
        runs = groups.setdefault(f"{what} {'at' if kind == 'bus' else 'of'} {kind}", [])
        if runs and kind == "bus" and int(which) == int(runs[-1][-1]) + 1:
            runs[-1][1:] = [which]
        else:
            runs.append([which])
    return "; ".join(f"{group} {', '.join(map(' to '.join, runs))}" for group, runs in groups.items())
