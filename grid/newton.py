"""pandapower's Newton-Raphson solver, on an admittance matrix that is built once.

`runpp` spends nine tenths of its time turning tables into that matrix and the result back into tables.
"""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .feeder import BASE_KVA, Line


@functools.cache
def _blank_case() -> tuple[dict[str, Any], dict[str, Any]]:
    """The solver's other tables and its options, as this version of pandapower shapes them."""
    from pandapower import create
    from pandapower.run import runpp

    net: Any = create.create_empty_network(sn_mva=BASE_KVA / 1000, add_stdtypes=False)
    create.create_buses(net, 2, 1.0)
    create.create_ext_grid(net, 0)
    create.create_impedance(net, 0, 1, 0.1, 0.1, 1.0)
    runpp(net, numba=False, voltage_depend_loads=False)
    return net["_ppc"] | net["_ppc"]["internal"], net["_options"] | {"max_iteration": 20}


class Newton:
    """`y_bus` gives the nodes' currents from their voltages, and `y_from` the lines' at their from ends."""

    def __init__(self, lines: Sequence[Line], shunt_pu: np.ndarray) -> None:
        from pandapower.pypower import idx_brch, idx_bus
        from pandapower.pypower.makeYbus import makeYbus

        blank, options = _blank_case()
        bus, branch = np.zeros((len(shunt_pu), blank["bus"].shape[1])), np.zeros((len(lines), blank["branch"].shape[1]))
        bus[:, idx_bus.BUS_I] = np.arange(len(bus))
        bus[:, idx_bus.GS], bus[:, idx_bus.BS] = np.real(shunt_pu), np.imag(shunt_pu)
        series, charging, ratio = np.array([(line.series_pu, line.charging_pu, line.ratio) for line in lines]).T
        branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]] = [(line.from_node, line.to_node) for line in lines]
        branch[:, idx_brch.BR_R], branch[:, idx_brch.BR_X] = series.real, series.imag
        branch[:, idx_brch.BR_G], branch[:, idx_brch.BR_B] = charging.real, charging.imag
        branch[:, idx_brch.TAP], branch[:, idx_brch.SHIFT] = abs(ratio), np.angle(ratio, deg=True)
        branch[:, idx_brch.BR_STATUS] = 1
        self.y_bus, self.y_from, _ = makeYbus(1.0, bus, branch)
        # Beside a nearly ideal switch, rounding alone is more than the usual tolerance.
        self._options = options | {"tolerance_mva": max(options["tolerance_mva"], 2e-15 * abs(self.y_bus).max())}
        self._case = blank | {"bus": bus, "branch": branch}

    def solve(
        self, injected_pu: np.ndarray, start_pu: np.ndarray, head: np.ndarray, regulated: np.ndarray | None = None
    ) -> np.ndarray | None:
        """The nodes' voltages, or None. A `head` keeps its starting voltage, and a `regulated` node its magnitude."""
        from pandapower.pypower.newtonpf import newtonpf

        regulated = np.zeros_like(head) if regulated is None else regulated & ~head
        ref, pv, pq = [np.flatnonzero(kind) for kind in (head, regulated, ~head & ~regulated)]
        with warnings.catch_warnings(action="ignore"):  # A singular matrix is one way of not converging.
            voltage, converged, *_ = newtonpf(
                self.y_bus, injected_pu, start_pu.copy(), ref, pv, pq, self._case, self._options
            )
        return voltage if converged else None
