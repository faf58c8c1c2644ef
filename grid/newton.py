"""pandapower's Newton-Raphson solver, on an admittance matrix that is built once.

`runpp` spends nine tenths of its time turning tables into that matrix and the result back into tables, so the solver
under it is called directly. That is no public part of pandapower. If a later version changes it, `runpp` takes over.
"""

import functools
import warnings
from collections import defaultdict
from importlib.metadata import version
from typing import Any

import numpy as np

from .solver_import import TABLE_COLUMNS, solver_module

_OPTIONS = {
    "algorithm": "nr",
    "distributed_slack": False,
    "max_iteration": 20,
    "numba": False,
    "permc_spec": None,
    "use_umfpack": True,
    "v_debug": False,
    "voltage_depend_loads": False,
}


class Newton:
    """A `head` keeps its starting voltage, and a `regulated` node its magnitude. All values are per unit."""

    def __init__(self, y_bus: Any, head: np.ndarray, regulated: np.ndarray | None = None) -> None:
        self.y_bus = y_bus
        regulated = np.zeros_like(head) if regulated is None else regulated & ~head
        self._kinds = [np.flatnonzero(kind) for kind in (head, regulated, ~head & ~regulated)]
        # Beside a nearly ideal switch, rounding alone is more than the usual tolerance.
        self.tolerance = max(1e-8, 2e-15 * abs(y_bus).max())

    def solve(self, injected: np.ndarray, start: np.ndarray) -> np.ndarray | None:
        """The nodes' voltages, or None."""
        with warnings.catch_warnings(action="ignore"):  # A singular matrix is one way of not converging.
            return self._by_runpp(injected, start) if solver_notice() else self.directly(injected, start)

    def directly(self, injected: np.ndarray, start: np.ndarray) -> np.ndarray | None:
        newtonpf = solver_module("pypower.newtonpf").newtonpf
        # The solver also looks at tables of generators, converters and the like, all of which are empty here.
        case: dict[str, Any] = defaultdict(lambda: np.zeros((0, TABLE_COLUMNS)))
        case.update(baseMVA=1.0, internal={}, bus=np.zeros((len(start), TABLE_COLUMNS), order="F"))
        options = _OPTIONS | {"tolerance_mva": self.tolerance}
        heads, regulated, others = self._kinds
        voltage, converged, *_ = newtonpf(self.y_bus, injected, start.copy(), heads, regulated, others, case, options)
        return voltage if converged else None

    @functools.cached_property
    def _net(self) -> Any:
        """A network with the same matrix: an impedance for each pair of entries, and a shunt for each row's sum."""
        from pandapower import create
        from scipy.sparse import triu

        net: Any = create.create_empty_network(sn_mva=1.0, add_stdtypes=False)
        nodes = create.create_buses(net, self.y_bus.shape[0], 1.0).tolist()
        start, end = triu(self.y_bus, 1).nonzero()
        forth = -1 / self.y_bus[start, end].A1
        back = -1 / self.y_bus[end, start].A1
        create.create_impedances(net, start, end, forth.real, forth.imag, 1.0, rtf_pu=back.real, xtf_pu=back.imag)
        shunt = self.y_bus.sum(axis=1).A1
        create.create_shunts(net, nodes, q_mvar=-shunt.imag, p_mw=shunt.real)
        create.create_sgens(net, nodes, 0.0)
        heads, regulated, _ = self._kinds
        for node in heads:
            create.create_ext_grid(net, node)
        for node in regulated:
            create.create_gen(net, node, 0.0)
        return net

    def _by_runpp(self, injected: np.ndarray, start: np.ndarray) -> np.ndarray | None:
        from pandapower.auxiliary import LoadflowNotConverged
        from pandapower.run import runpp

        net = self._net
        magnitude = abs(start)
        degrees = np.angle(start, deg=True)
        heads, regulated, _ = self._kinds
        net.sgen["p_mw"] = np.real(injected)
        net.sgen["q_mvar"] = np.imag(injected)
        net.ext_grid["vm_pu"] = magnitude[heads]
        net.ext_grid["va_degree"] = degrees[heads]
        net.gen["vm_pu"] = magnitude[regulated]
        try:
            runpp(
                net,
                init_vm_pu=magnitude,
                init_va_degree=degrees,
                tolerance_mva=self.tolerance,
                max_iteration=_OPTIONS["max_iteration"],
                numba=False,
            )
        except LoadflowNotConverged:
            return None
        return net.res_bus.vm_pu.to_numpy() * np.exp(1j * np.radians(net.res_bus.va_degree.to_numpy()))


@functools.cache
def solver_notice() -> str | None:
    """None if the internal solver gets one line right: 1 p.u. feeds 0.9 through 0.1, which leaves 0.9 p.u."""
    from scipy.sparse import csr_matrix

    line = Newton(csr_matrix([[10, -10], [-10, 10 + 0j]]), head=np.array([True, False]))
    try:
        voltage = line.directly(np.array([0, -0.9 + 0j]), np.ones(2, complex))
        if voltage is not None and np.allclose(voltage, [1, 0.9]):
            return None
    except Exception:  # Any change to it may raise anything.
        pass
    return (
        f"pandapower {version('pandapower')} has changed its internal solver, so power flows go through runpp. "
        "The results are the same, but take several times as long."
    )
