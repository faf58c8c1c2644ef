"""pandapower's AC power flow, and the sensitivities in its Jacobian."""

import math
from dataclasses import dataclass

import numpy as np

from .feeder import BASE_KVA, Feeder
from .newton import Newton

_REMEMBERED = 4


class NotConverged(ArithmeticError):
    """The feeder has no steady state at this load."""

    def __init__(self, load_kw: float) -> None:
        super().__init__(load_kw)

    def __str__(self) -> str:
        return f"the power flow does not converge with {self.args[0]:,.0f} kW of load on the feeder"


@dataclass(frozen=True, eq=False)
class Flow:
    """A solved state. Each `_per_kw` array is a derivative by active consumption; its last axis is the bus.

    A line's current is taken at its `from_bus` end, with the active part real and the reactive part imaginary.
    """

    head_kw: float
    head_kvar: float
    loss_kw: float
    voltage_pu: np.ndarray
    current_a: np.ndarray
    head_per_kw: np.ndarray
    voltage_per_kw: np.ndarray
    current_per_kw: np.ndarray


class PowerFlow:
    """Each solve starts from the nearest of the last few."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self._newton = Newton(feeder.lines, np.array([node.shunt_pu for node in feeder.nodes]))
        self._y_bus, self._y_from = self._newton.y_bus.toarray(), self._newton.y_from.tocsr()
        self._node, self._from = np.array(feeder.node_of), np.array([line.from_node for line in feeder.lines])
        self._head = np.array([node.head for node in feeder.nodes])
        self._nominal = np.array([node.nominal_pu for node in feeder.nodes])
        self._base_a = BASE_KVA / (math.sqrt(3) * np.array([node.voltage_kv for node in feeder.nodes])[self._from])
        self._at_node = (np.arange(len(feeder.nodes))[:, None] == self._node) / BASE_KVA
        self._solved: list[tuple[np.ndarray, np.ndarray, tuple]] = []

    def solve(self, load_kw: np.ndarray, load_kvar: np.ndarray) -> Flow:
        """Solve for each bus's net consumption, at constant power."""
        load_kw = np.array(load_kw, dtype=float)
        consumed = self._at_node @ load_kw + 1j * (self._at_node @ load_kvar)
        starts = [self._nominal]
        if self._solved:
            starts.insert(0, self._predict(consumed))
        for start in starts:
            # A start far off can lead to the other, low-voltage solution, at which no feeder runs.
            if not abs(start - self._nominal).max() < 0.3:
                continue
            voltage = self._newton.solve(-consumed, start, self._head)
            if voltage is not None and (start is self._nominal or abs(voltage - start).max() < 0.05):
                return self._differentiate(voltage, load_kw, consumed)
        raise NotConverged(float(load_kw.sum()))

    def _predict(self, consumed: np.ndarray) -> np.ndarray:
        """Two steps with the nearest known Jacobian. pandapower then mostly needs one iteration in place of three."""
        from scipy.linalg import lu_solve

        _, voltage, factors = min(self._solved, key=lambda known: abs(consumed - known[0]).sum())
        free, voltage = ~self._head, voltage.copy()
        for _ in range(2):
            mismatch = (voltage * (self._y_bus @ voltage).conj() + consumed)[free]
            angle, magnitude = lu_solve(
                factors, -np.append(np.real(mismatch), np.imag(mismatch)), check_finite=False
            ).reshape(2, -1)
            voltage[free] *= np.exp(1j * angle) * (1 + magnitude / abs(voltage[free]))
        return voltage

    def _differentiate(self, v: np.ndarray, load_kw: np.ndarray, consumed: np.ndarray) -> Flow:
        from scipy.linalg import lu_factor, lu_solve

        # pandapower's own Jacobian is that of its last iteration but one, so it is built anew here.
        head, free, unit = self._head, np.flatnonzero(~self._head), v / abs(v)
        power = v * (self._y_bus @ v).conj()
        coupling = v[:, None] * (self._y_bus * v).conj()
        by_angle, by_magnitude = 1j * (np.diag(power) - coupling), (np.diag(power) + coupling) / abs(v)
        ds = np.hstack([by_angle[:, free], by_magnitude[:, free]])
        more = np.vstack([-self._at_node[free], np.zeros((len(free), len(load_kw)))])
        factors = lu_factor(np.vstack([np.real(ds[free]), np.imag(ds[free])]), check_finite=False)
        unknowns = lu_solve(factors, more, check_finite=False)
        angle, magnitude = np.zeros((2, len(v), len(load_kw)))
        angle[free], magnitude[free] = unknowns[: len(free)], unknowns[len(free) :]
        v_per_kw = 1j * v[:, None] * angle + unit[:, None] * magnitude
        self._solved = [*self._solved[1 - _REMEMBERED :], (consumed, v, factors)]

        head_kva = (power + consumed)[head].sum() * BASE_KVA
        current = unit[self._from] * (self._y_from @ v).conj()
        current_per_kw = unit[self._from, None] * (self._y_from @ v_per_kw).conj()
        current_per_kw += 1j * current[:, None] * angle[self._from]
        return Flow(
            head_kw=float(head_kva.real),
            head_kvar=float(head_kva.imag),
            loss_kw=float(head_kva.real - load_kw.sum()),
            voltage_pu=abs(v)[self._node],
            current_a=current * self._base_a,
            head_per_kw=np.real(ds[head]).sum(axis=0) @ unknowns * BASE_KVA + head[self._node],
            voltage_per_kw=magnitude[self._node],
            current_per_kw=current_per_kw * self._base_a[:, None],
        )
