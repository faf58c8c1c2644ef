"""A balanced feeder's sparse Jacobian, and the sensitivities that solves with it give.

Both classes hold only NumPy arrays when pickled, so a process that merely carries them need not import SciPy.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .feeder import BASE_KVA, Feeder, Line

_DENSE_UNKNOWNS = 150  # Up to here, a dense factorisation is the quicker.
_KEPT_CELLS = 2000


def line_admittances(lines: Sequence[Line]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each line's current at its from end for a volt there and at its to end, and then the same for its to end."""
    series = 1 / np.array([line.series_pu for line in lines], complex)
    own = series + np.array([line.charging_pu for line in lines]) / 2
    ratio = np.array([line.ratio for line in lines], complex)
    return own / abs(ratio) ** 2, -series / ratio.conj(), -series / ratio, own


def admittance_matrix(lines: Sequence[Line], shunt_pu: np.ndarray) -> Any:
    """It gives the nodes' currents from their voltages. Every diagonal entry is stored, even if it is zero."""
    from scipy.sparse import csr_matrix

    start = [line.from_node for line in lines]
    end = [line.to_node for line in lines]
    nodes = range(len(shunt_pu))
    rows = [*start, *start, *end, *end, *nodes]
    columns = [*start, *end, *start, *end, *nodes]
    matrix = csr_matrix((np.concatenate([*line_admittances(lines), shunt_pu]), (rows, columns)))
    matrix.sum_duplicates()  # SciPy 1.13.0 does not do it by itself.
    return matrix


class Circuit:
    """What stays the same from state to state. The unknowns are the free nodes' angles, and then their magnitudes."""

    def __init__(self, feeder: Feeder, y_bus: Any) -> None:
        entries = y_bus.tocoo()
        self.row, self.column = entries.row, entries.col
        self.admittance = entries.data
        self.row_starts = y_bus.indptr[:-1]
        self.node = np.array(feeder.node_of)
        self.head = np.array([node.head for node in feeder.nodes])
        self.free = np.flatnonzero(~self.head)
        self.start = np.array([line.from_node for line in feeder.lines])
        self.end = np.array([line.to_node for line in feeder.lines])
        base_a = BASE_KVA / (math.sqrt(3) * np.array([node.voltage_kv for node in feeder.nodes])[self.start])
        own, across, _, _ = line_admittances(feeder.lines)
        self.own_a = own * base_a
        self.across_a = across * base_a

        self.unknown = np.cumsum(~self.head) - 1
        self.inner = ~self.head[self.row] & ~self.head[self.column]
        self.from_head = self.head[self.row] & ~self.head[self.column]
        count = len(self.free)
        row = self.unknown[self.row[self.inner]]
        column = self.unknown[self.column[self.inner]]
        rows = np.concatenate([row, row, row + count, row + count])
        columns = np.concatenate([column, column + count, column, column + count])
        # The Jacobian's four blocks in a dense matrix, and in compressed columns.
        self.dense_places = rows, columns
        self.order = np.lexsort((rows, columns))
        self.indices = rows[self.order].astype(np.int32)
        self.column_starts = np.searchsorted(columns[self.order], np.arange(2 * count + 1)).astype(np.int32)

    def injected(self, voltage: np.ndarray) -> np.ndarray:
        """Each node's complex power into the network, in p.u."""
        return voltage * np.add.reduceat(self.admittance * voltage[self.column], self.row_starts).conj()

    def by_node(self, kva: np.ndarray) -> np.ndarray:
        """Sums rows by bus into rows by node, in p.u."""
        sums = np.zeros((len(self.head), *kva.shape[1:]), kva.dtype)
        np.add.at(sums, self.node, kva / BASE_KVA)
        return sums


class _DenseFactors:
    """As SciPy's sparse factors are used. LAPACK is called directly, since the checks around it would take longer."""

    def __init__(self, matrix: np.ndarray) -> None:
        from scipy.linalg import lapack

        self._lapack: Any = lapack
        self._factors, self._pivots, singular = self._lapack.dgetrf(matrix, overwrite_a=True)
        if singular:
            raise RuntimeError("Factor is exactly singular")

    def solve(self, right: np.ndarray, trans: str = "N") -> np.ndarray:
        return self._lapack.dgetrs(self._factors, self._pivots, right, trans == "T")[0]


class Jacobian:
    """At one solved state. pandapower's own is that of its last iteration but one, so it is built anew here."""

    def __init__(self, circuit: Circuit, voltage: np.ndarray) -> None:
        self._circuit = circuit
        self.voltage = voltage
        self.injected = circuit.injected(voltage)
        # Turning a line's current by the angle at its from end makes the active part real.
        at_start = voltage[circuit.start]
        turn = at_start / abs(at_start)
        self._own_a = turn * (circuit.own_a * at_start).conj()
        self._across_a = turn * (circuit.across_a * voltage[circuit.end]).conj()
        self.current_a = self._own_a + self._across_a
        self._kept: tuple[list[int], tuple[np.ndarray, np.ndarray]] | None = None

    def __reduce__(self) -> tuple[type, tuple]:
        return Jacobian, (self._circuit, self.voltage)

    @cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray]:
        """For each entry of the admittance matrix, its row's power by its column's angle and relative magnitude."""
        circuit, voltage = self._circuit, self.voltage
        coupling = voltage[circuit.row] * (circuit.admittance * voltage[circuit.column]).conj()
        diagonal = np.where(circuit.row == circuit.column, self.injected[circuit.row], 0)
        return 1j * (diagonal - coupling), diagonal + coupling

    @cached_property
    def _factors(self) -> Any:
        circuit = self._circuit
        by_angle, by_magnitude = (entries[circuit.inner] for entries in self._entries)
        by_both = np.concatenate([by_angle, by_magnitude])
        values = np.concatenate([np.real(by_both), np.imag(by_both)])
        size = 2 * len(circuit.free)
        if 0 < size <= _DENSE_UNKNOWNS:
            matrix = np.zeros((size, size), order="F")
            matrix[circuit.dense_places] = values
            return _DenseFactors(matrix)

        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        matrix = csc_array((values[circuit.order], circuit.indices, circuit.column_starts), (size, size))
        return splu(matrix, relax=1, panel_size=1)

    def moves(self, consumed_pu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How the nodes' angles and relative magnitudes move with this much more consumption, a row for each node."""
        free = self._circuit.free
        more = consumed_pu[free]
        unknowns = self._factors.solve(-np.concatenate([np.real(more), np.imag(more)]))
        angle = np.zeros(consumed_pu.shape)
        magnitude = np.zeros(consumed_pu.shape)
        angle[free] = unknowns[: len(free)]
        magnitude[free] = unknowns[len(free) :]
        return angle, magnitude

    def head_per_kva(self) -> np.ndarray:
        """Head kW for a kW more at each bus as the real part, and for a kvar more as the imaginary part."""
        circuit = self._circuit
        columns = circuit.column[circuit.from_head]
        by_angle, by_magnitude = (
            np.bincount(columns, np.real(entries[circuit.from_head]), len(circuit.head)) for entries in self._entries
        )
        return (self._backward(by_angle, by_magnitude) + circuit.head)[circuit.node]

    def at(self, buses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Do not change the result. A small one is kept, as the reference state seldom changes."""
        if len(buses) * len(self.voltage) > _KEPT_CELLS:
            return self._columns(buses)
        if self._kept is None or self._kept[0] != buses.tolist():
            self._kept = buses.tolist(), self._columns(buses)
        return self._kept[1]

    def _columns(self, buses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        circuit = self._circuit
        consumed = np.zeros((len(circuit.head), len(buses)))
        consumed[circuit.node[buses], np.arange(len(buses))] = 1 / BASE_KVA
        angle, magnitude = self.moves(consumed)
        start, end = circuit.start, circuit.end
        current_per_kw = self._own_a[:, None] * magnitude[start]
        current_per_kw += self._across_a[:, None] * (magnitude[end] + 1j * (angle[start] - angle[end]))
        return (abs(self.voltage)[:, None] * magnitude)[circuit.node], current_per_kw

    def weighted(self, voltage_weights: np.ndarray, current_weights: np.ndarray) -> np.ndarray:
        circuit = self._circuit
        nodes = len(self.voltage)
        own = current_weights * self._own_a
        across = current_weights * self._across_a
        by_angle = np.bincount(circuit.end, np.imag(across), nodes) - np.bincount(circuit.start, np.imag(across), nodes)
        by_magnitude = np.bincount(circuit.node, voltage_weights, nodes) * abs(self.voltage)
        by_magnitude += np.bincount(circuit.start, np.real(own), nodes)
        by_magnitude += np.bincount(circuit.end, np.real(across), nodes)
        return np.real(self._backward(by_angle, by_magnitude))[circuit.node] / BASE_KVA

    def _backward(self, by_angle: np.ndarray, by_magnitude: np.ndarray) -> np.ndarray:
        """One transposed solve: from a quantity's derivatives by each node's voltage, those by its consumption."""
        free = self._circuit.free
        solved = self._factors.solve(-np.concatenate([by_angle[free], by_magnitude[free]]), "T")
        by_consumption = np.zeros(len(self.voltage), complex)
        by_consumption[free] = solved[: len(free)] + 1j * solved[len(free) :]
        return by_consumption
