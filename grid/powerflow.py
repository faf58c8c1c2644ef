"""pandapower's AC power flow of a balanced feeder."""

from collections import deque

import numpy as np

from .feeder import BASE_KVA, Feeder
from .flow import Flow, NotConverged, Probe
from .jacobian import Circuit, Jacobian, admittance_matrix
from .newton import Newton, solver_notice
from .opendss import OpenDssFeeder
from .sweep import Sweep

__all__ = ["Flow", "NotConverged", "PowerFlow"]

_REMEMBERED = 4
_STEPS_FOR_SWEEP = 2
_STEPS_FOR_NEWTON = 12  # Steps with a known Jacobian cost far less than pandapower's own.


class PowerFlow:
    """Each solve starts from a prediction, made with the Jacobian of the nearest of the last few.

    A small feeder is solved by the sweep. A large one, and whatever the sweep leaves, goes to Newton's method.
    """

    def __init__(self, feeder: Feeder) -> None:
        if isinstance(feeder, OpenDssFeeder):
            raise TypeError("PowerFlow is for balanced feeders. solver_for(feeder) gives a solver for any")
        self.feeder = feeder
        shunt_pu = np.array([node.shunt_pu for node in feeder.nodes], complex)
        y_bus = admittance_matrix(feeder.lines, shunt_pu)
        self._shunt_kw = np.real(shunt_pu) * BASE_KVA
        self._circuit = Circuit(feeder, y_bus)
        self._newton = Newton(y_bus, self._circuit.head)
        self._nominal = np.array([node.nominal_pu for node in feeder.nodes], complex)
        self._sweep = Sweep.of(y_bus, self._circuit.head, self._nominal, self._newton.tolerance / 100)
        self._recent = deque([Jacobian(self._circuit, self._nominal)], _REMEMBERED)
        self._last: dict[bytes, Flow] = {}

    @property
    def notice(self) -> str | None:
        return solver_notice()

    def solve(self, load_kw: np.ndarray, load_kvar: np.ndarray) -> Flow:
        """Solve for each bus's net consumption, at constant power."""
        load_kva = np.asarray(load_kw) + 1j * np.asarray(load_kvar)
        return self._flow(load_kva, self._solve_one(load_kva))

    def solve_both(self, metered_kw: np.ndarray, reference_kw: np.ndarray, kvar: np.ndarray) -> tuple[Flow, Flow]:
        """A state that was one of the last two is not solved again."""
        metered_kva = metered_kw + 1j * kvar
        reference_kva = reference_kw + 1j * kvar
        states = {kva.tobytes(): kva for kva in (metered_kva, reference_kva)}
        flows = {key: self._last.get(key) or self._flow(kva, self._solve_one(kva)) for key, kva in states.items()}
        self._last = flows
        return flows[metered_kva.tobytes()], flows[reference_kva.tobytes()]

    def probe(self, load_kw: np.ndarray, kvar: np.ndarray, moves_kva: np.ndarray) -> Probe:
        load_kva = load_kw + 1j * kvar
        state = self._solve_one(load_kva)
        flow = self._flow(load_kva, state)
        _, magnitude = state.moves(self._circuit.by_node(moves_kva))
        voltage_per_move = flow.voltage_pu[:, None] * magnitude[self._circuit.node]
        head_per_move = np.real(state.head_per_kva().conj() @ moves_kva)
        return Probe(flow.head_kw, flow.loss_kw, flow.voltage_pu, head_per_move, voltage_per_move)

    def _solve_one(self, load_kva: np.ndarray) -> Jacobian:
        consumed = self._circuit.by_node(load_kva)
        voltage = self._by_sweep(consumed)
        if voltage is None:
            voltage = self._by_newton(consumed)
        if voltage is None:
            raise NotConverged(float(np.real(load_kva).sum()))
        return Jacobian(self._circuit, voltage)

    def _by_sweep(self, consumed: np.ndarray) -> np.ndarray | None:
        """It cannot end at the other, low-voltage solution, wherever it starts."""
        return self._sweep.solve(-consumed, self._predict(consumed, _STEPS_FOR_SWEEP)) if self._sweep else None

    def _by_newton(self, consumed: np.ndarray) -> np.ndarray | None:
        """A start far off, or a solution far from the start, may mean the low-voltage one, at which no feeder runs."""
        start = self._predict(consumed, _STEPS_FOR_NEWTON)
        if abs(start - self._nominal).max() < 0.3:
            voltage = self._newton.solve(-consumed, start)
            if voltage is not None and abs(voltage - start).max() < 0.05:
                return voltage
        return self._newton.solve(-consumed, self._nominal)

    def _predict(self, consumed: np.ndarray, steps: int) -> np.ndarray:
        free = self._circuit.free
        injected = np.array([known.injected for known in self._recent])
        nearest = self._recent[abs(consumed + injected)[:, free].sum(axis=1).argmin()]
        voltage = nearest.voltage
        before = np.inf
        for step in range(steps):
            mismatch = consumed + (self._circuit.injected(voltage) if step else nearest.injected)
            worst = abs(mismatch[free]).max()
            if not self._newton.tolerance / 100 < worst < before:
                break
            before = worst
            angle, magnitude = nearest.moves(mismatch)
            voltage = voltage * np.exp(1j * angle) * (1 + magnitude)
        return voltage

    def _flow(self, load_kva: np.ndarray, state: Jacobian) -> Flow:
        self._recent.append(state)
        circuit = self._circuit
        magnitude = abs(state.voltage)
        head_kva = state.injected[circuit.head].sum() * BASE_KVA + load_kva[circuit.head[circuit.node]].sum()
        return Flow(
            head_kw=float(head_kva.real),
            head_kvar=float(head_kva.imag),
            loss_kw=float(head_kva.real - np.real(load_kva).sum() - self._shunt_kw @ magnitude**2),
            voltage_pu=magnitude[circuit.node],
            current_a=state.current_a,
            head_per_kw=np.real(state.head_per_kva()).copy(),
            voltage_per_kw=None,
            current_per_kw=None,
            sensitivities=state,
        )
