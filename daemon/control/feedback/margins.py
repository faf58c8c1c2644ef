"""How far each voltage and line would be from its limit with no market: by the model, and by readings where there are
any. A margin is in its row's unit, and is negative where the limit is broken."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....grid import Feeder
from ..flows import FlowResult

_FURTHEST_PU = 0.08  # A reading that is further than this from the model is not believed.
_RECENT_S = 5.0  # A reading stands by itself this long. After that the model's change since is added.
_ALIKE_PU = 1e-6
_FOR_FLOW_S = 10.0
_TIME_CONSTANT_S = 0.5


@dataclass
class _Voltage:
    """A bus's last reading, the voltage with no market that follows from it, and how far that is above the model's.

    A meter does not say which phase it read. It is taken for the bus's lowest or its highest, whichever it is nearer.
    """

    ts: float
    read_pu: float
    untraded_pu: float
    offset_pu: float
    is_highest: bool


class Margins:
    """`buses` are the indices of the participants' buses, and `suspect` says why a reading is not believed."""

    def __init__(self, feeder: Feeder, buses: np.ndarray, stale_after_s: Callable[[str], float]) -> None:
        self.suspect: dict[str, str] = {}
        self._feeder, self._buses, self._stale_after_s = feeder, buses, stale_after_s
        self._waiting: dict[int, tuple[float, float]] = {}
        self._voltages: dict[int, _Voltage] = {}
        self._flow: FlowResult | None = None
        self._looked_up: FlowResult | None = None
        self._nearest: tuple[np.ndarray, np.ndarray] | None = None
        self._rebase = False

    @property
    def has_news(self) -> bool:
        return bool(self._waiting)

    def receive(self, bus: int, ts: float, voltage_pu: float) -> None:
        last = self._voltages.get(bus)
        if last is None or (ts > last.ts and voltage_pu != last.read_pu):  # A repeated value may be a stuck sensor's.
            self._waiting[bus] = ts, voltage_pu

    def recent(self, now_s: float) -> list[tuple[int, float]]:
        return [(bus, one.read_pu) for bus, one in self._voltages.items() if now_s - one.ts <= _FOR_FLOW_S]

    def receive_flow(self, flow: FlowResult) -> None:
        self._flow = flow
        self._nearest = None
        self._rebase = True

    def untraded(self, now_s: float, bus_kw: np.ndarray, moves_kw: Callable[[float], np.ndarray]) -> np.ndarray:
        """By row. `bus_kw` is every bus's draw with no market, and `moves_kw` gives by how much the market had lowered
        the draw at each of `buses` at a time."""
        assert self._flow
        network = self._flow.network
        if self._flow is not self._looked_up:  # Most sites never ask.
            self._looked_up = self._flow
            self._per_kw = network.limits_at(self._buses)
            self._flow_kw = self._flow.request.metered_kw[self._buses]
        margins = network.metered_margin - self._per_kw @ (bus_kw[self._buses] - self._flow_kw)
        if not (self._waiting or self._voltages):
            return margins
        self._take_readings(margins, moves_kw)

        offsets = np.zeros(len(margins))
        for bus, voltage in list(self._voltages.items()):
            if now_s - voltage.ts > self._stale_after_s(f"meter/{self._feeder.buses[bus]}"):
                del self._voltages[bus]
                self._nearest = None
            elif rows := network.voltage_rows.get(bus):
                if self._rebase or now_s - voltage.ts <= _RECENT_S:
                    voltage.offset_pu = voltage.untraded_pu - self._model_pu(margins, rows, voltage.is_highest)
                offsets[rows[0]] = voltage.offset_pu
                offsets[rows[1]] = -voltage.offset_pu
        self._rebase = False
        unread, read = self._nearest = self._nearest or self._pair_rows()
        offsets[unread] = offsets[read]
        return margins + offsets

    def _take_readings(self, margins: np.ndarray, moves_kw: Callable[[float], np.ndarray]) -> None:
        assert self._flow
        effects: dict[float, np.ndarray] = {}
        for bus, (ts, read_pu) in self._waiting.items():
            # Where no row is kept, trades cannot matter, and the last power flow's voltage is the model's.
            model_pu = self._flow.metered.voltage_pu.item(bus)
            moved_pu = 0.0
            is_highest = False
            if rows := self._flow.network.voltage_rows.get(bus):
                if ts not in effects:
                    effects[ts] = self._per_kw @ moves_kw(ts)
                traded = margins + effects[ts]
                lowest_pu = self._model_pu(traded, rows, is_highest=False)
                highest_pu = self._model_pu(traded, rows, is_highest=True)
                is_highest = highest_pu - lowest_pu > _ALIKE_PU and read_pu > (lowest_pu + highest_pu) / 2
                model_pu = self._model_pu(margins, rows, is_highest)
                moved_pu = (highest_pu if is_highest else lowest_pu) - model_pu
            topic = f"meter/{self._feeder.buses[bus]}"
            if abs(read_pu - moved_pu - model_pu) > _FURTHEST_PU:
                expected = f"the power flow's {model_pu + moved_pu:.3f}"
                self.suspect[topic] = f"its voltage of {read_pu:.3f} p.u. is far from {expected}"
                continue
            self.suspect.pop(topic, None)
            untraded_pu = read_pu - moved_pu
            last = self._voltages.get(bus)
            if last and last.is_highest == is_highest:
                # Noise is smoothed, and a change that the model foresaw is not.
                surprise_pu = untraded_pu - last.untraded_pu
                if abs(model_pu + last.offset_pu - untraded_pu) < abs(surprise_pu):
                    surprise_pu = untraded_pu - model_pu - last.offset_pu
                untraded_pu -= surprise_pu * math.exp((last.ts - ts) / _TIME_CONSTANT_S)
            offset_pu = untraded_pu - model_pu
            if bus not in self._voltages:
                self._nearest = None
            self._voltages[bus] = _Voltage(ts, read_pu, untraded_pu, offset_pu, is_highest)
        self._waiting.clear()

    def _model_pu(self, margins: np.ndarray, rows: tuple[int, int], is_highest: bool) -> float:
        if is_highest:
            return self._feeder.max_voltage_pu - margins.item(rows[1])
        return self._feeder.min_voltage_pu + margins.item(rows[0])

    def _pair_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Voltage rows with no reading, and for each the row with one that trades move most alike, if any is near."""
        assert self._flow
        network = self._flow.network
        read = np.array([row for bus in self._voltages for row in network.voltage_rows.get(bus, ())], dtype=int)
        unread = np.setdiff1d(np.flatnonzero(network.is_voltage), read)
        if not (read.size and unread.size):
            return unread[:0], read[:0]
        own, others = self._per_kw[unread], self._per_kw[read]
        sizes = (own**2).sum(axis=1)
        distances = sizes[:, None] - 2 * own @ others.T + (others**2).sum(axis=1)
        is_near = distances.min(axis=1) < 0.5 * sizes
        return unread[is_near], read[distances.argmin(axis=1)][is_near]
