"""The minute's two power flows: the question, the answer, and the answer as a message."""

import math
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...grid import Feeder, Flow, Line, Network, NotConverged, linearise, solver_for
from ...grid.estimation import Estimator
from ...grid.feeder import Bus
from ...market import Auction, Clearing, Mode
from ...protocols.errors import notice
from ...protocols.messages import GridState

# Brokers take messages of up to a megabyte. Past this many buses, only the notable buses and lines are listed in full.
LISTED_BUSES = 3200
_NOTABLE = 100


@dataclass(frozen=True, eq=False)
class FlowRequest:
    """The arrays go by bus. The four from `reduction_kw` on are not solved for, and only go into the message.

    `head_kw` and `voltage_pu`, which goes by the bus's index, are what was measured of the metered state.
    """

    ts: float
    metered_kw: np.ndarray
    reference_kw: np.ndarray
    kvar: np.ndarray
    estimated_meters: list[Bus]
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
    """`correction_kw` is what the measurements added to each bus's load in both states, if there were any."""

    request: FlowRequest
    metered: Flow
    reference: Flow
    network: Network
    correction_kw: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class GridRequest:
    """Asks the solver's own process for the message about the power flow of `ts`, with this clearing's prices."""

    ts: float
    mode: Mode
    clearing: Clearing


class FlowSolver:
    """Solves requests with the feeder's solver, to the watt."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        self._solver = solver_for(feeder)
        self._estimator = Estimator(feeder, self._solver)
        self._unreported: deque[FlowResult] = deque(maxlen=2)
        if self._solver.notice:
            notice(self._solver.notice)

    def solve(self, request: FlowRequest) -> FlowResult:
        metered, reference, correction_kw = self._states(request)
        watched = [bus for bus, _ in request.voltage_pu]
        last = self._unreported[-1] if self._unreported else None
        if last and last.metered is metered and last.reference is reference and not watched:
            network = last.network
        else:
            network = linearise(self._feeder, metered, reference, watched)
        result = FlowResult(request, metered, reference, network, correction_kw)
        self._unreported.append(result)
        return result

    def report(self, request: GridRequest) -> GridState | None:
        """None if this solver did not make that power flow, as after a restart of its process."""
        for result in reversed(self._unreported):
            if result.request.ts == request.ts:
                return grid_state(self._feeder, result, Auction(result.network, [], [], request.mode), request.clearing)
        return None

    def _states(self, request: FlowRequest) -> tuple[Flow, Flow, np.ndarray | None]:
        """With as much of the correction as the feeder can carry."""
        correction_kva = self._correction_kva(request)
        if correction_kva is not None:
            for share in (1.0, 0.5, 0.25):
                with suppress(NotConverged):
                    return *self._solve_with(request, share * correction_kva), share * np.real(correction_kva)
        return *self._solve_with(request, None), None

    def _solve_with(self, request: FlowRequest, more_kva: np.ndarray | None) -> tuple[Flow, Flow]:
        loads = np.array([request.metered_kw, request.reference_kw, request.kvar], dtype=float)
        if more_kva is not None:
            loads += [np.real(more_kva), np.real(more_kva), np.imag(more_kva)]
        metered_kw, reference_kw, kvar = loads.round(3) + 0.0
        return self._solver.solve_both(metered_kw, reference_kw, kvar)

    def _correction_kva(self, request: FlowRequest) -> np.ndarray | None:
        if request.head_kw is None and not request.voltage_pu:
            return None
        estimated = [self._feeder.index[bus] for bus in request.estimated_meters]
        return self._estimator.correction_kva(
            request.metered_kw, request.kvar, estimated, request.head_kw, request.voltage_pu
        )


def grid_state(feeder: Feeder, result: FlowResult, auction: Auction, clearing: Clearing) -> GridState:
    request = result.request
    flow = result.metered
    network = result.network
    prices = auction.nodal_prices(clearing)
    load_kw = request.metered_kw if result.correction_kw is None else request.metered_kw + result.correction_kw
    columns = {
        "p_kw": load_kw,
        "voltage_pu": flow.voltage_pu,
        "price_per_mwh": prices.total,
        "energy_per_mwh": prices.energy,
        "loss_per_mwh": prices.loss,
        "congestion_per_mwh": prices.congestion,
        "voltage_per_mwh": prices.voltage,
    }
    table = np.round(list(columns.values()), 6) + 0.0
    if not feeder.priced.all():
        table = table.astype(object)
        table[2:, ~feeder.priced] = None
    amperes = abs(flow.current_a)
    buses, lines = range(len(feeder.buses)), range(len(feeder.lines))
    every_bus = None
    if len(feeder.buses) > LISTED_BUSES:
        buses = _notable_buses(feeder, flow.voltage_pu)
        lines = _notable_lines(feeder, amperes)
        every_bus = {"bus": list(feeder.buses), "voltage_pu": table[1].tolist(), "price_per_mwh": table[2].tolist()}
    best_head_kw = flow.head_kw if request.head_kw is None else request.head_kw
    # Validating plain dicts in one call is several times quicker than making each bus's and line's model.
    fields = {
        "ts": request.ts,
        "head_kw": round(flow.head_kw, 3),
        "head_kvar": round(flow.head_kvar, 3),
        "loss_kw": round(flow.loss_kw, 3),
        "reference_head_kw": round(result.reference.head_kw, 3),
        "baseline_head_kw": round(best_head_kw + float(network.head_per_kw @ request.reduction_kw), 3),
        "wind_kw": round(request.wind_kw, 3),
        "shortage_kw": round(request.shortage_kw, 3),
        "reduction_kw": round(float(request.reduction_kw.sum()), 3),
        "busy_servers": request.busy_servers,
        "buses": [
            dict(zip(columns, row, strict=True), bus=feeder.buses[index])
            for index, row in zip(buses, table.T[buses].tolist(), strict=True)
        ],
        "lines": [_line_state(feeder.lines[index], amperes.item(index)) for index in lines],
        "every_bus": every_bus,
        "estimated_meters": request.estimated_meters,
        "widened_limits": list(network.widened[:LISTED_BUSES]),
        "binding_limits": [network.names[row] for row in np.flatnonzero(clearing.limit_prices > 0)],
    }
    if request.head_kw is not None:
        fields["measured_head_kw"] = request.head_kw
    return GridState.model_validate(fields)


def is_of_feeder(state: GridState, feeder: Feeder) -> bool:
    """A retained message may be from a time when the site had another feeder."""
    if state.every_bus:
        return tuple(state.every_bus.bus) == feeder.buses
    return tuple(bus.bus for bus in state.buses) == feeder.buses and len(state.lines) == len(feeder.lines)


def _line_state(line: Line, amperes: float) -> dict[str, Any]:
    return {
        "from_bus": line.from_bus,
        "to_bus": line.to_bus,
        "current_a": round(amperes, 3),
        "loading_percent": round(100 * amperes / line.max_a, 3) if math.isfinite(line.max_a) else None,
    }


def _notable_buses(feeder: Feeder, voltage_pu: np.ndarray) -> list[int]:
    """The participants', the heads, and those with the lowest and the highest voltages."""
    order = voltage_pu.argsort().tolist()
    heads = [feeder.index[bus] for bus in feeder.heads[:_NOTABLE]]
    return sorted({*feeder.places, *heads, *order[:_NOTABLE], *order[-_NOTABLE:]})


def _notable_lines(feeder: Feeder, amperes: np.ndarray) -> list[int]:
    """Those that are nearest their ratings, and those that carry the most."""
    loading = amperes / [line.max_a for line in feeder.lines]
    return sorted({*loading.argsort()[-_NOTABLE:].tolist(), *amperes.argsort()[-_NOTABLE:].tolist()})
