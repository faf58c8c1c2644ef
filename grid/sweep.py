"""pandapower's backward/forward sweep, which `runpp` offers as `bfsw`, on matrices that are built once.

Before its first step, pandapower's Newton solver spends 2 ms on converters and the like that a feeder does not have.
On a small feeder, a whole sweep takes a fraction of that.
"""

import functools
from typing import Any, Self

import numpy as np

from .solver_import import TABLE_COLUMNS, solver_module

_MOST_NODES = 200  # The sweep's matrix is dense.
_BUS_TYPE, _REFERENCE = 1, 3  # The column of its bus table, and the value there for a head.
_NO_BRANCHES = np.zeros((0, TABLE_COLUMNS))
_IDLE_GENERATOR = np.zeros((1, TABLE_COLUMNS))  # With none at all, NumPy looks for regulated nodes in a slow way.
_OPTIONS = {"enforce_q_lims": False, "max_iteration": 40, "voltage_depend_loads": False}


class _Dense:
    """All that the sweep asks of a sparse matrix, at a fifth of the cost for a small one."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._matrix = matrix

    def __mul__(self, vector: np.ndarray) -> np.ndarray:
        return self._matrix.dot(vector)


class Sweep:
    """All values are per unit. A head keeps its `unloaded` voltage, which every node has when nothing is drawn.

    The sweep expects that to be 1 everywhere. Here each node's voltage is counted in units of its unloaded one, so that
    this also holds behind transformers and beside capacitors. The impedances are the inverse of the admittances, which
    makes meshes exact too.
    """

    def __init__(self, admittance: np.ndarray, head: np.ndarray, unloaded: np.ndarray, tolerance: float) -> None:
        self._unloaded = unloaded
        scaled = unloaded.conj()[:, None] * admittance * unloaded
        self._y_bus = _Dense(scaled)
        self._impedance = _Dense(np.linalg.inv(scaled[~head][:, ~head]))
        self._buses = np.zeros((len(head), TABLE_COLUMNS), order="F")
        self._buses[head, _BUS_TYPE] = _REFERENCE
        self._kinds = np.flatnonzero(head), np.zeros(0, int), np.flatnonzero(~head)
        self._options = _OPTIONS | {"tolerance_mva": tolerance}

    @classmethod
    def of(cls, y_bus: Any, head: np.ndarray, nominal: np.ndarray, tolerance: float) -> Self | None:
        """None for a feeder that is too large or near resonance, and if pandapower has changed its sweep."""
        if len(head) > _MOST_NODES or head.all() or not is_as_expected():
            return None
        admittance = y_bus.toarray()
        unloaded = nominal.copy()
        try:
            fed = admittance[~head][:, head] @ nominal[head]
            unloaded[~head] = np.linalg.solve(admittance[~head][:, ~head], -fed)
        except np.linalg.LinAlgError:
            return None
        return cls(admittance, head, unloaded, tolerance) if abs(unloaded - nominal).max() < 0.5 else None

    def solve(self, injected: np.ndarray, start: np.ndarray) -> np.ndarray | None:
        """The nodes' voltages, or None."""
        sweep = solver_module("pf.run_bfswpf")._bfswpf
        tables = self._buses, _IDLE_GENERATOR, _NO_BRANCHES  # Every shunt is in the matrices already.
        state = self._y_bus, injected, start / self._unloaded
        with np.errstate(all="ignore"):
            voltage, converged, _ = sweep(
                self._impedance, *tables, 1.0, *state, *self._kinds, [], self._options, VERBOSE=False
            )
        return voltage * self._unloaded if converged else None


@functools.cache
def is_as_expected() -> bool:
    """Whether it gets one line right: 1 p.u. feeds 0.9 through 0.1, which leaves 0.9 p.u."""
    flat = np.ones(2, complex)
    try:
        line = Sweep(np.array([[10, -10], [-10, 10 + 0j]]), np.array([True, False]), flat, 1e-9)
        voltage = line.solve(np.array([0, -0.9 + 0j]), flat)
        return voltage is not None and np.allclose(voltage, [1, 0.9])
    except Exception:  # Any change to it may raise anything.
        return False
