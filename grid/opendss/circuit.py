"""An OpenDSS engine that runs one feeder at whatever net load each bus is given."""

import math
from itertools import combinations

import numpy as np

from ..flow import NotConverged
from .engine import TOLERANCE_PU, run, settle, solve
from .feeder import Load, OpenDssFeeder
from .words import Word

_LOWEST_PU = 0.3  # Below this it has found the other solution, at which no feeder runs.
# OpenDSS iterates around each load's impedance at its rated voltage, which at constant power pulls the wrong way.
# A far higher rated voltage takes that impedance out, and saves a third of the iterations.
_RATED_KV_FACTOR = 10
# OpenDSS turns a load into an impedance outside its own range of voltages, so the range is made wide.
_AT_CONSTANT_POWER = "model=1 status=fixed vlowpu=0.005 vminpu=0.01 vmaxpu=5"


class Circuit:
    """Regulators and capacitors keep their positions from one solve to the next.

    What a bus draws beyond its nominal load is spread over the script's loads there, by their sizes. At a
    participant's place, or where the script has no load, it goes to new loads, equally on each phase.
    """

    def __init__(self, feeder: OpenDssFeeder, impedance_scale: float = 1.0) -> None:
        self._feeder, self._impedance_scale = feeder, impedance_scale
        self._nominal_kva = np.subtract(feeder.load_kw, feeder.generation_kw) + 1j * np.array(feeder.load_kvar)
        self._start()

    def solve(self, load_kva: np.ndarray, controls: bool, tolerance_pu: float = TOLERANCE_PU) -> np.ndarray:
        """The complex voltages of `Feeder.phases` in p.u., for this net consumption by bus. Raises NotConverged."""
        engine = self._engine
        self._set_loads(load_kva - self._nominal_kva)
        engine.Solution.Convergence(tolerance_pu)
        if solve(engine, controls):
            readings = self._feeder.readings
            voltage_pu = engine.Circuit.AllBusVolts().view(complex)[readings.node] / readings.base_v
            if abs(voltage_pu).min() > _LOWEST_PU:
                return voltage_pu
        self._start()  # The engine would start its next solve from the wreck of this one.
        raise NotConverged(float(np.real(load_kva).sum()))

    @property
    def head_kva(self) -> complex:
        return -complex(*self._engine.Circuit.TotalPower())

    @property
    def loss_kw(self) -> float:
        return float(self._engine.Circuit.Losses()[0]) / 1000

    def currents_a(self, voltage_pu: np.ndarray) -> np.ndarray:
        """Those of `Feeder.phases`, with the active part real. `voltage_pu` is what the last solve gave."""
        readings = self._feeder.readings
        amperes = self._engine.PDElements.AllCurrents().view(complex)[readings.conductor]
        return (voltage_pu / abs(voltage_pu))[readings.voltage] * amperes.conj()

    def _start(self) -> None:
        feeder = self._feeder
        self._engine = engine = run(feeder.commands)
        settle(engine)
        for load in engine.Loads:
            load.kV(load.kV() * _RATED_KV_FACTOR)
        engine.Text.Command(f"batchedit load..* {_AT_CONSTANT_POWER}")
        if self._impedance_scale != 1:
            self._scale_impedances()

        # These go by load.
        self._number = np.array([load.number or self._make(load) for load in feeder.loads], dtype=int)
        self._bus = np.array([load.bus for load in feeder.loads], dtype=int)
        self._own_kva = np.array([load.kva for load in feeder.loads], dtype=complex)
        self._kva = np.full(len(feeder.loads), np.nan, dtype=complex)
        self._kw_share = self._shares(abs(np.real(self._own_kva)))
        self._kvar_share = self._shares(abs(np.imag(self._own_kva)))
        self._can_move = np.bincount(self._bus, self._kw_share, len(feeder.buses)) > 0
        for place in feeder.places:
            self._add_loads(place)

    def _shares(self, sizes: np.ndarray) -> np.ndarray:
        sizes = sizes + 1e-9
        shares = sizes / np.bincount(self._bus, sizes)[self._bus]
        return np.where(np.isin(self._bus, self._feeder.places), 0.0, shares)

    def _make(self, load: Load) -> int:
        """Its number in the engine."""
        terminal = self._feeder.terminals[load.bus]
        (first, second) = load.nodes
        kv = self._feeder.readings.base_v[terminal.voltages[0]] / 1000 * (math.sqrt(3) if second else 1)
        number = self._engine.Loads.Count() + 1
        at = Word("bus1", f"{terminal.bus}.{first}.{second}")
        size = f"kv={kv * _RATED_KV_FACTOR} kw={load.kva.real} kvar={load.kva.imag}"
        self._engine.Text.Command(f"new load.gridtick_{number} phases=1 {at} {size} {_AT_CONSTANT_POWER}")
        return number

    def _add_loads(self, bus: int) -> None:
        terminal = self._feeder.terminals[bus]
        ends = [(node, 0) for node in terminal.nodes]
        if not terminal.grounded and len(ends) > 1:
            ends = list(combinations(terminal.nodes, 2))
        count = len(ends)
        self._number = np.append(self._number, [self._make(Load(bus, 0j, nodes=nodes)) for nodes in ends])
        self._bus = np.append(self._bus, [bus] * count)
        self._own_kva = np.append(self._own_kva, np.zeros(count))
        self._kva = np.append(self._kva, np.zeros(count))
        self._kw_share = np.append(self._kw_share, np.full(count, 1 / count))
        self._kvar_share = np.append(self._kvar_share, np.full(count, 1 / count))
        self._can_move[bus] = True

    def _set_loads(self, more_kva: np.ndarray) -> None:
        for bus in np.flatnonzero(~self._can_move & (abs(more_kva) > 1e-3)).tolist():
            self._add_loads(bus)
        more = more_kva[self._bus]
        kva = self._own_kva + self._kw_share * np.real(more) + 1j * self._kvar_share * np.imag(more)
        changed = kva != self._kva
        loads = self._engine.Loads
        for number, value in zip(self._number[changed].tolist(), kva[changed].tolist(), strict=True):
            loads.Idx(number)
            loads.kW(value.real)
            loads.kvar(value.imag)
        self._kva = kva

    def _scale_impedances(self) -> None:
        scale = self._impedance_scale
        for line in self._engine.Lines:
            line.Length(line.Length() * scale)
        for transformer in self._engine.Transformers:
            for reactance in (transformer.Xhl, transformer.Xht, transformer.Xlt):
                reactance(reactance() * scale)
            for winding in range(1, transformer.NumWindings() + 1):
                transformer.Wdg(winding)
                transformer.R(transformer.R() * scale)
