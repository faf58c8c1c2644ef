"""The simulated feeder, solved with power-grid-model so that it is a check on the controller's pandapower."""

import numpy as np
from power_grid_model import ComponentType, DatasetType, LoadGenType, PowerGridModel, initialize_array
from power_grid_model.errors import PowerGridError  # pyright: ignore[reportPrivateImportUsage]

from ..grid import Feeder, NotConverged
from ..grid.feeder import BASE_KVA


class Physics:
    def __init__(self, feeder: Feeder) -> None:
        self._node = np.array(feeder.node_of)
        volts = np.array([node.voltage_kv * 1000 for node in feeder.nodes])
        base_ohm, to_node = volts**2 / (BASE_KVA * 1000), [line.to_node for line in feeder.lines]
        series = np.array([line.series_pu for line in feeder.lines]) * base_ohm[to_node]
        charging = np.array([line.charging_pu for line in feeder.lines]) / base_ohm[to_node]
        ratio = np.array([line.ratio for line in feeder.lines])
        self._shunt_kw = np.array([node.shunt_pu.real * BASE_KVA for node in feeder.nodes])
        shunt = np.array([node.shunt_pu for node in feeder.nodes]) / base_ohm
        heads = [index for index, node in enumerate(feeder.nodes) if node.head]
        held = np.array([feeder.nodes[index].nominal_pu for index in heads])
        at = np.flatnonzero(shunt)
        tables = {
            ComponentType.node: {"u_rated": volts},
            ComponentType.sym_load: {"node": self._node, "q_specified": np.array(feeder.load_kvar) * 1000}
            | {"status": 1, "type": LoadGenType.const_power},
            ComponentType.generic_branch: {"from_node": [line.from_node for line in feeder.lines], "to_node": to_node}
            | {"r1": series.real, "x1": series.imag, "g1": charging.real, "b1": charging.imag}
            | {"k": abs(ratio), "theta": np.angle(ratio), "from_status": 1, "to_status": 1},
            ComponentType.shunt: {"node": at, "status": 1, "g1": shunt[at].real, "b1": shunt[at].imag},
            # A short-circuit power so high that a head stays at its voltage.
            ComponentType.source: {"node": heads, "status": 1, "u_ref": abs(held), "u_ref_angle": np.angle(held)}
            | {"sk": 1e20},
        }
        arrays, first_id = {}, 0
        for kind, columns in tables.items():
            array = arrays[kind] = initialize_array(DatasetType.input, kind, len(next(iter(columns.values()))))
            array["id"], first_id = first_id + np.arange(len(array)), first_id + len(array)
            for name, values in columns.items():
                array[name] = values
        self._model = PowerGridModel(arrays)

    def solve(self, load_kw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of net consumption by bus: the head power in kW, and the voltages in p.u."""
        wanted: dict = {ComponentType.node: ["u_pu"], ComponentType.generic_branch: ["p_from", "p_to"]}
        try:
            result = self._model.calculate_power_flow(
                update_data={ComponentType.sym_load: {"p_specified": load_kw * 1000}}, output_component_types=wanted
            )
        except PowerGridError:
            raise NotConverged(float(load_kw.sum(axis=1).max())) from None
        lines, voltage_pu = result[ComponentType.generic_branch], result[ComponentType.node]["u_pu"]
        loss_kw = (lines["p_from"] + lines["p_to"]).sum(axis=1) / 1000 + voltage_pu**2 @ self._shunt_kw
        return load_kw.sum(axis=1) + loss_kw, voltage_pu[:, self._node]
