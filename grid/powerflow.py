"""pandapower's AC power flow of a balanced feeder."""

from collections import deque
from functools import cached_property

import numpy as np

from .feeder import BASE_KVA, Feeder
from .flow import Flow, NotConverged, Probe
from .jacobian import Circuit, Jacobian, admittance_matrix
from .newton import Newton, solver_notice
from .opendss import OpenDssFeeder

__all__ = ["Flow", "NotConverged", "PowerFlow"]

_REMEMBERED = 4
_PREDICTING_STEPS = 12


class PowerFlow:
    """Each solve starts from a prediction, made with the Jacobian of the nearest of the last few."""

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
        flows = {key: flow for key, flow in self._last.items() if key in states}
        new = {key: kva for key, kva in states.items() if key not in flows}
        together = self._solve_two(*new.values()) if len(new) == 2 else None
        for index, (key, kva) in enumerate(new.items()):
            flows[key] = self._flow(kva, together[index] if together else self._solve_one(kva))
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

    @cached_property
    def _twice(self) -> Newton:
        """Two copies of the feeder side by side. On a small one, most of a call's time is the same at any size."""
        from scipy.sparse import block_diag

        return Newton(block_diag([self._newton.y_bus] * 2, "csr"), np.tile(self._circuit.head, 2))

    def _solve_two(self, *loads_kva: np.ndarray) -> list[Jacobian] | None:
        consumed = [self._circuit.by_node(kva) for kva in loads_kva]
        starts = [self._predict(one) for one in consumed]
        if any(start is None for start in starts):
            return None
        voltage = _solve_near(self._twice, np.concatenate(consumed), np.ravel(np.array(starts)))
        return None if voltage is None else [Jacobian(self._circuit, half) for half in voltage.reshape(2, -1)]

    def _solve_one(self, load_kva: np.ndarray) -> Jacobian:
        consumed = self._circuit.by_node(load_kva)
        start = self._predict(consumed)
        voltage = None if start is None else _solve_near(self._newton, consumed, start)
        if voltage is None:
            voltage = self._newton.solve(-consumed, self._nominal)
        if voltage is None:
            raise NotConverged(float(np.real(load_kva).sum()))
        return Jacobian(self._circuit, voltage)

    def _predict(self, consumed: np.ndarray) -> np.ndarray | None:
        """Steps with a known Jacobian cost far less than pandapower's, which then seldom needs one of its own."""
        free = self._circuit.free
        nearest = min(self._recent, key=lambda known: abs(consumed + known.injected)[free].sum())
        voltage, injected = nearest.voltage, nearest.injected
        before = np.inf
        for _ in range(_PREDICTING_STEPS):
            mismatch = injected + consumed
            worst = abs(mismatch[free]).max()
            if not self._newton.tolerance / 100 < worst < before:
                break
            before = worst
            angle, magnitude = nearest.moves(mismatch)
            voltage = voltage * np.exp(1j * angle) * (1 + magnitude)
            injected = self._circuit.injected(voltage)
        # A start far off can lead to the other, low-voltage solution, at which no feeder runs.
        return voltage if abs(voltage - self._nominal).max() < 0.3 else None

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


def _solve_near(newton: Newton, consumed: np.ndarray, start: np.ndarray) -> np.ndarray | None:
    """A solution far from a prediction may be the low-voltage one."""
    voltage = newton.solve(-consumed, start)
    return voltage if voltage is not None and abs(voltage - start).max() < 0.05 else None
