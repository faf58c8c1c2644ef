"""pandapower's AC power flow, and the sensitivities in its Jacobian."""

import math
from dataclasses import dataclass

import numpy as np

from .feeder import Feeder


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
    """One pandapower network, kept so that each solve starts from the last."""

    def __init__(self, feeder: Feeder) -> None:
        from pandapower import create

        self.feeder = feeder
        self._from = np.array([line.from_bus - 1 for line in feeder.lines])
        self._net = create.create_empty_network(add_stdtypes=False)
        buses = create.create_buses(self._net, len(feeder.buses), feeder.voltage_kv)
        create.create_ext_grid(self._net, 0)
        create.create_loads(self._net, buses.tolist(), p_mw=0.0)
        create.create_lines_from_parameters(
            self._net,
            self._from.tolist(),
            [line.to_bus - 1 for line in feeder.lines],
            length_km=1.0,
            r_ohm_per_km=[line.r_ohm for line in feeder.lines],
            x_ohm_per_km=[line.x_ohm for line in feeder.lines],
            c_nf_per_km=0.0,
            max_i_ka=1.0,
        )
        self._warm = False

    def solve(self, load_kw: np.ndarray, load_kvar: np.ndarray) -> Flow:
        """Solve for each bus's consumption, at constant power."""
        from pandapower.auxiliary import LoadflowNotConverged
        from pandapower.run import runpp

        self._net.load["p_mw"] = np.asarray(load_kw) / 1000
        self._net.load["q_mvar"] = np.asarray(load_kvar) / 1000
        recycle = {"bus_pq": True, "trafo": False, "gen": False} if self._warm else None
        try:
            runpp(self._net, numba=False, recycle=recycle)
        except LoadflowNotConverged:
            # The voltages left by a failure are no place to start from, and the start may have been the cause.
            was_warm, self._warm = self._warm, False
            if was_warm:
                return self.solve(load_kw, load_kvar)
            raise NotConverged(float(np.sum(load_kw))) from None
        self._warm = True
        return self._differentiate(float(np.sum(load_kw)), complex(load_kw[0], load_kvar[0]))

    def _differentiate(self, total_kw: float, at_head_kva: complex) -> Flow:
        # pandapower keeps its admittance matrices here only. Its own Jacobian is that of the last iteration but one.
        solved = self._net["_ppc"]["internal"]
        v, y_bus, y_from = solved["V"], solved["Ybus"].toarray(), solved["Yf"].toarray()
        base_kva = solved["baseMVA"] * 1000
        base_a = base_kva / (math.sqrt(3) * self.feeder.voltage_kv)
        n, unit, injected = len(v), v / abs(v), y_bus @ v

        # Columns are the unknowns: the angles, then the magnitudes, of every bus but the head.
        dv = np.hstack([np.diag(1j * v)[:, 1:], np.diag(unit)[:, 1:]])
        ds = injected.conj()[:, None] * dv + v[:, None] * (y_bus @ dv).conj()
        consumed = np.vstack([-np.eye(n)[1:], np.zeros((n - 1, n))]) / base_kva
        unknowns = np.linalg.solve(np.vstack([ds[1:].real, ds[1:].imag]), consumed)
        angle_per_kw = np.vstack([np.zeros(n), unknowns[: n - 1]])

        head_kva = v[0] * injected[0].conj() * base_kva + at_head_kva
        head_per_kw = ds[0].real @ unknowns * base_kva
        head_per_kw[0] = 1.0
        current = unit[self._from] * (y_from @ v).conj()
        current_per_kw = unit[self._from, None] * (y_from @ dv @ unknowns).conj()
        current_per_kw += 1j * current[:, None] * angle_per_kw[self._from]
        return Flow(
            head_kw=float(head_kva.real),
            head_kvar=float(head_kva.imag),
            loss_kw=float(head_kva.real - total_kw),
            voltage_pu=abs(v),
            current_a=current * base_a,
            head_per_kw=head_per_kw,
            voltage_per_kw=np.vstack([np.zeros(n), unknowns[n - 1 :]]),
            current_per_kw=current_per_kw * base_a,
        )
