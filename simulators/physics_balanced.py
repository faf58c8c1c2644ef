"""The field's solvers for a balanced feeder: power-grid-model, and a quicker way for small feeders."""

from functools import cached_property

import numpy as np

from ..grid import Feeder, Line, NotConverged
from ..grid.feeder import BASE_KVA
from .physics_state import CONSTANT_POWER, LoadShares, Solved, share_drawn

_TOLERANCE_KVA = 1e-7
_MOST_STEPS = 30
_SLOW_STEPS = 5


class Physics:
    """power-grid-model's Newton-Raphson. Each bus has a load of each of the three kinds."""

    def __init__(self, feeder: Feeder, impedance_scale: float = 1.0, load_shares: LoadShares = CONSTANT_POWER) -> None:
        from power_grid_model import ComponentType, DatasetType, LoadGenType, PowerGridModel, initialize_array

        self._shares = load_shares
        self._node = np.array(feeder.node_of)
        self._kvar = np.array(feeder.load_kvar)
        shunt_pu = np.array([node.shunt_pu for node in feeder.nodes], complex)
        for line in feeder.lines:
            if line.from_node == line.to_node:  # A switch across a line leaves only what it draws as a shunt.
                shunt_pu[line.to_node] += _two_port(line, impedance_scale).sum()
        self._shunt_kw = np.real(shunt_pu) * BASE_KVA
        volts = np.array([node.voltage_kv * 1000 for node in feeder.nodes])
        base_ohm = volts**2 / (BASE_KVA * 1000)
        lines = [line for line in feeder.lines if line.from_node != line.to_node]
        to_node = [line.to_node for line in lines]
        series = np.array([line.series_pu for line in lines]) * base_ohm[to_node] * impedance_scale
        charging = np.array([line.charging_pu for line in lines]) / base_ohm[to_node]
        ratio = np.array([line.ratio for line in lines])
        shunt = shunt_pu / base_ohm
        shunted = np.flatnonzero(shunt)
        heads = [index for index, node in enumerate(feeder.nodes) if node.head]
        held = np.array([feeder.nodes[index].nominal_pu for index in heads])
        kinds = [LoadGenType.const_power]
        if load_shares[2] != 1:
            kinds += [LoadGenType.const_impedance, LoadGenType.const_current]
        self._kinds = len(kinds)
        tables = {
            ComponentType.node: {"u_rated": volts},
            ComponentType.sym_load: {
                "node": np.tile(self._node, len(kinds)),
                "type": np.repeat(kinds, len(self._node)),
                "status": 1,
            },
            ComponentType.generic_branch: {
                "from_node": [line.from_node for line in lines],
                "to_node": to_node,
                "r1": series.real,
                "x1": series.imag,
                "g1": charging.real,
                "b1": charging.imag,
                "k": abs(ratio),
                "theta": np.angle(ratio),
                "from_status": 1,
                "to_status": 1,
            },
            ComponentType.shunt: {"node": shunted, "status": 1, "g1": shunt[shunted].real, "b1": shunt[shunted].imag},
            ComponentType.source: {
                "node": heads,
                "status": 1,
                "u_ref": abs(held),
                "u_ref_angle": np.angle(held),
                "sk": 1e20,  # A short-circuit power so high that a head stays at its voltage.
            },
        }
        arrays = {}
        first_id = 0
        for kind, columns in tables.items():
            count = len(next(iter(columns.values())))
            arrays[kind] = initialize_array(DatasetType.input, kind, count)
            arrays[kind]["id"] = first_id + np.arange(count)
            first_id += count
            for name, values in columns.items():
                arrays[kind][name] = values
        self._model = PowerGridModel(arrays)

    def solve(
        self, load_kw: np.ndarray, dependent_kw: np.ndarray | None = None, kvar: np.ndarray | None = None
    ) -> Solved:
        from power_grid_model import ComponentType
        from power_grid_model.errors import PowerGridError  # pyright: ignore[reportPrivateImportUsage]

        steady, dependent = _split(load_kw, dependent_kw, self._kvar if kvar is None else kvar)
        if dependent is None:
            dependent = np.zeros_like(steady)
        dependent = np.broadcast_to(dependent, steady.shape)
        impedance, current, power = self._shares
        by_kind = [steady + power * dependent, impedance * dependent, current * dependent]
        kva = np.hstack(by_kind[: self._kinds])
        update = {ComponentType.sym_load: {"p_specified": kva.real * 1000, "q_specified": kva.imag * 1000}}
        wanted: dict = {ComponentType.node: ["u_pu"], ComponentType.generic_branch: ["p_from", "p_to"]}
        try:
            result = self._model.calculate_power_flow(update_data=update, output_component_types=wanted)
        except PowerGridError:
            raise NotConverged(float(kva.real.sum(axis=1).max())) from None
        lines = result[ComponentType.generic_branch]
        node_pu = result[ComponentType.node]["u_pu"]
        loss_kw = (lines["p_from"] + lines["p_to"]).sum(axis=1) / 1000 + node_pu**2 @ self._shunt_kw
        voltage_pu = node_pu[:, self._node]
        drawn = steady + dependent * share_drawn(voltage_pu, self._shares)
        return Solved(np.real(drawn).sum(axis=1) + loss_kw, voltage_pu, np.real(drawn), np.imag(drawn), voltage_pu)


class SmallPhysics:
    """Newton's method on the loads' currents, with one inverted Jacobian kept from call to call.

    The voltages and head power are linear in those currents, so a step is one product of small matrices, for all rows
    at once. Whatever this does not settle goes to `Physics`. A load's "current" here is its kVA over its voltage in
    p.u., the conjugate of the true one. Complex arrays are viewed as pairs of reals where a map is not analytic.
    """

    def __init__(self, feeder: Feeder, impedance_scale: float = 1.0, load_shares: LoadShares = CONSTANT_POWER) -> None:
        self._feeder = feeder
        self._impedance_scale = impedance_scale
        self._shares = load_shares
        self._kvar = np.array(feeder.load_kvar)
        self._buses = len(feeder.buses)
        unloaded, self._per_current = _linear_model(feeder, impedance_scale)
        # A state is the buses' voltages, then head power, then the loads' currents. The first has the nominal currents.
        self._nominal_kva = np.subtract([feeder.load_kw], feeder.generation_kw) + 1j * self._kvar
        current = self._nominal_kva / [feeder.nodes[node].nominal_pu for node in feeder.node_of]
        self._nominal = np.hstack([unloaded + (current.view(float) @ self._per_current).view(complex), current])
        self._forget()

    @cached_property
    def _general(self) -> Physics:
        return Physics(self._feeder, self._impedance_scale, self._shares)

    def solve(
        self, load_kw: np.ndarray, dependent_kw: np.ndarray | None = None, kvar: np.ndarray | None = None
    ) -> Solved:
        steady, dependent = _split(load_kw, dependent_kw, self._kvar if kvar is None else kvar)
        state = self._last.repeat(len(steady), axis=0)
        voltage = state[:, : self._buses]
        current = state[:, self._buses + 1 :]
        reals = state.view(float)
        drawn = steady
        enough = _TOLERANCE_KVA**2 * len(steady)
        before = 0.0
        for step in range(_MOST_STEPS):
            if dependent is not None:
                drawn = steady + dependent * share_drawn(abs(voltage), self._shares)
            mismatch = (drawn / voltage - current).view(float)
            reals += mismatch.dot(self._step)
            squares = float(np.vdot(mismatch, mismatch))
            # This step has shrunk the mismatch about as much as the last did. The first shrinks it by far the most.
            left = squares * squares / before if step > 1 else squares
            before = squares
            if left < enough:
                self._last = state[-1:]
                voltage_pu = abs(voltage)
                return Solved(np.real(state[:, self._buses]), voltage_pu, np.real(drawn), np.imag(drawn), voltage_pu)
            if not squares < 1e30:
                break
            if step == _SLOW_STEPS:
                self._linearise(voltage, drawn, dependent)
        self._forget()
        return self._general.solve(load_kw, dependent_kw, kvar)

    def _forget(self) -> None:
        self._last = self._nominal
        self._linearise(self._nominal[:, : self._buses], self._nominal_kva, None)

    def _linearise(self, voltage: np.ndarray, drawn: np.ndarray, dependent: np.ndarray | None) -> None:
        """Take the Jacobian at the mean of these rows."""
        voltage = voltage.mean(axis=0)
        per_voltage = self._per_current[:, : 2 * self._buses].copy().view(complex)
        follows = -drawn.mean(axis=0) / voltage**2 * per_voltage
        if dependent is not None:
            impedance, current, _ = self._shares
            slope = np.broadcast_to(dependent, drawn.shape).mean(axis=0) * (2 * impedance * abs(voltage) + current)
            follows += slope / voltage * np.real(per_voltage * voltage.conj()) / abs(voltage)
        inverse = np.linalg.inv(np.eye(2 * self._buses) - follows.view(float))
        self._step = np.hstack([inverse @ self._per_current, inverse])


def _split(
    load_kw: np.ndarray, dependent_kw: np.ndarray | None, kvar: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """The kVA that is drawn at any voltage, and the kVA that follows the voltage."""
    if dependent_kw is None:
        return np.add(load_kw, 1j * kvar, order="C"), None
    return load_kw.astype(complex, order="C"), np.add(dependent_kw, 1j * kvar, order="C")


def _two_port(line: Line, impedance_scale: float) -> np.ndarray:
    """The currents into its from and to end, from the voltages there."""
    series = 1 / (line.series_pu * impedance_scale)
    own = series + line.charging_pu / 2
    return np.array([[own / abs(line.ratio) ** 2, -series / line.ratio.conjugate()], [-series / line.ratio, own]])


def _linear_model(feeder: Feeder, impedance_scale: float) -> tuple[np.ndarray, np.ndarray]:
    """The buses' voltages and head kVA with no load, and as reals, what each part of each load's current adds."""
    admittance = np.diag([complex(node.shunt_pu) for node in feeder.nodes])
    for line in feeder.lines:
        ends = [line.from_node, line.to_node]
        np.add.at(admittance, np.ix_(ends, ends), _two_port(line, impedance_scale))
    head = np.array([node.head for node in feeder.nodes])
    held = np.array([node.nominal_pu for node in feeder.nodes])[head]

    # One column has the heads' voltages and no load. Each other has one part of one load's current, and dead heads.
    buses = len(feeder.buses)
    drawn = np.zeros((len(head), 1 + 2 * buses), complex)
    drawn[feeder.node_of, 1 + 2 * np.arange(buses)] = 1 / BASE_KVA
    drawn[feeder.node_of, 2 + 2 * np.arange(buses)] = -1j / BASE_KVA
    voltage = np.zeros_like(drawn)
    voltage[head, 0] = held
    voltage[~head] = np.linalg.solve(admittance[~head][:, ~head], -(drawn + admittance @ voltage)[~head])
    head_kva = held @ (admittance @ voltage + drawn)[head].conj() * BASE_KVA
    columns = np.vstack([voltage[list(feeder.node_of)], head_kva]).T.copy()
    return columns[0], columns[1:].view(float)
