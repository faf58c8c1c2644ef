"""The simulated feeder, solved with power-grid-model so that it is a check on the controller's pandapower."""

import numpy as np
from power_grid_model import ComponentType, DatasetType, LoadGenType, PowerGridModel, initialize_array
from power_grid_model.errors import PowerGridError  # pyright: ignore[reportPrivateImportUsage]

from ..grid import Feeder, NotConverged


class Physics:
    def __init__(self, feeder: Feeder) -> None:
        buses, count = np.array(feeder.buses), len(feeder.buses)
        self._load_ids = buses + count
        lines = {
            "id": 2 * count + 1 + np.arange(len(feeder.lines)),
            "from_node": [line.from_bus for line in feeder.lines],
            "to_node": [line.to_bus for line in feeder.lines],
            "r1": [line.r_ohm for line in feeder.lines],
            "x1": [line.x_ohm for line in feeder.lines],
        }
        loads = {"id": self._load_ids, "node": buses, "q_specified": np.array(feeder.load_kvar) * 1000}
        tables = {
            ComponentType.node: {"id": buses, "u_rated": feeder.voltage_kv * 1000},
            ComponentType.line: lines | {"from_status": 1, "to_status": 1, "c1": 0.0, "tan1": 0.0},
            ComponentType.sym_load: loads | {"status": 1, "type": LoadGenType.const_power},
            # A short-circuit power so high that the head stays at 1 p.u.
            ComponentType.source: {"id": [0], "node": 1, "status": 1, "u_ref": 1.0, "sk": 1e20},
        }
        self._model = PowerGridModel({kind: _array(kind, columns) for kind, columns in tables.items()})

    def solve(self, load_kw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of consumption by bus: the head power in kW, and the voltages in p.u."""
        loads = {"id": np.tile(self._load_ids, (len(load_kw), 1)).astype(np.int32), "p_specified": load_kw * 1000}
        try:
            result = self._model.calculate_power_flow(
                update_data={ComponentType.sym_load: loads},
                output_component_types={ComponentType.node: ["u_pu"], ComponentType.line: ["p_from", "p_to"]},
            )
        except PowerGridError:
            raise NotConverged(float(load_kw.sum(axis=1).max())) from None
        lines = result[ComponentType.line]
        loss_kw = (lines["p_from"] + lines["p_to"]).sum(axis=1) / 1000
        return load_kw.sum(axis=1) + loss_kw, result[ComponentType.node]["u_pu"]


def _array(kind: ComponentType, columns: dict) -> np.ndarray:
    array = initialize_array(DatasetType.input, kind, len(columns["id"]))
    for name, values in columns.items():
        array[name] = values
    return array
