"""The minute's two power flows: the question, the answer, and the answer as a message."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...grid import Feeder, Flow, Network, PowerFlow, linearise
from ...market import Auction, Clearing
from ...protocols.messages import BusState, GridState, LineState


@dataclass(frozen=True, eq=False)
class FlowRequest:
    """The arrays go by bus. The four from `reduction_kw` on are not solved for, and only go into the message.

    `head_kw` and `voltage_pu`, which goes by the bus's index, are what was measured of the metered state.
    """

    ts: float
    metered_kw: np.ndarray
    reference_kw: np.ndarray
    kvar: np.ndarray
    estimated_meters: list[int]
    reduction_kw: np.ndarray
    wind_kw: float
    shortage_kw: float
    busy_servers: int
    head_kw: float | None = None
    voltage_pu: Sequence[tuple[int, float]] = ()

    def as_dict(self) -> dict[str, Any]:
        return {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in vars(self).items()}

    @classmethod
    def of(cls, values: dict[str, Any]) -> Self:
        arrays: dict[str, Any] = {
            name: np.array(values[name], float) for name in ("metered_kw", "reference_kw", "kvar", "reduction_kw")
        }
        return cls(**values | arrays)


@dataclass(frozen=True, eq=False)
class FlowResult:
    request: FlowRequest
    metered: Flow
    reference: Flow
    network: Network


class FlowSolver:
    """Solves requests with pandapower. A state that was in the last request, to the watt, is not solved again."""

    def __init__(self, feeder: Feeder) -> None:
        self._power_flow = PowerFlow(feeder)
        self._solved: dict[bytes, Flow] = {}

    def solve(self, request: FlowRequest) -> FlowResult:
        states = [np.round([kw, request.kvar], 3) + 0.0 for kw in (request.metered_kw, request.reference_kw)]
        keys = [state.tobytes() for state in states]
        self._solved = {key: flow for key, flow in self._solved.items() if key in keys}
        for key, (kw, kvar) in zip(keys, states, strict=True):
            if key not in self._solved:
                self._solved[key] = self._power_flow.solve(kw, kvar)
        metered, reference = (self._solved[key] for key in keys)
        return FlowResult(request, metered, reference, linearise(self._power_flow.feeder, metered, reference))


def grid_state(feeder: Feeder, result: FlowResult, auction: Auction, clearing: Clearing) -> GridState:
    flow, prices, network = result.metered, auction.nodal_prices(clearing), result.network
    columns = {
        "p_kw": result.request.metered_kw,
        "voltage_pu": flow.voltage_pu,
        "price_per_mwh": prices.total,
        "energy_per_mwh": prices.energy,
        "loss_per_mwh": prices.loss,
        "congestion_per_mwh": prices.congestion,
        "voltage_per_mwh": prices.voltage,
    }
    rows = (np.round(list(columns.values()), 6) + 0.0).T.tolist()
    return GridState(
        ts=result.request.ts,
        head_kw=round(flow.head_kw, 3),
        head_kvar=round(flow.head_kvar, 3),
        loss_kw=round(flow.loss_kw, 3),
        reference_head_kw=round(result.reference.head_kw, 3),
        baseline_head_kw=round(flow.head_kw + float(network.head_per_kw @ result.request.reduction_kw), 3),
        wind_kw=round(result.request.wind_kw, 3),
        shortage_kw=round(result.request.shortage_kw, 3),
        reduction_kw=round(float(result.request.reduction_kw.sum()), 3),
        busy_servers=result.request.busy_servers,
        buses=[
            BusState(bus=bus, **dict(zip(columns, row, strict=True)))
            for bus, row in zip(feeder.buses, rows, strict=True)
        ],
        lines=[
            LineState(
                from_bus=line.from_bus,
                to_bus=line.to_bus,
                current_a=round(amperes, 3),
                loading_percent=round(100 * amperes / line.max_a, 3) if math.isfinite(line.max_a) else None,
            )
            for line, amperes in zip(feeder.lines, abs(flow.current_a).tolist(), strict=True)
        ],
        estimated_meters=result.request.estimated_meters,
        widened_limits=list(network.widened),
        binding_limits=[network.names[row] for row in np.flatnonzero(clearing.limit_prices > 0)],
    )
