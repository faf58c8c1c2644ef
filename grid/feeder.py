"""A feeder as plain data, which can pass between processes without its solver."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

BASE_KVA = 10_000.0
MAX_BUSES = 20_000
_NEAR_LIMIT_PU = 0.01

Bus = int | str


class FeederError(ValueError):
    """A network that cannot be used as it is. The message gives the cause and the cure."""


def check_size(buses: int) -> None:
    if buses > MAX_BUSES:
        raise FeederError(
            f"has {buses:,} buses, and the limit is {MAX_BUSES:,}. Cut out the part that the market is on"
        )


@dataclass(frozen=True)
class Line:
    """A line or transformer: an ideal `ratio` at the from end, then a pi section. Per unit is on BASE_KVA.

    `max_a` is for the from end, and is infinite where there is no rating. An `open` line is live from one end only.
    """

    from_bus: Bus
    to_bus: Bus
    from_node: int
    to_node: int
    series_pu: complex
    charging_pu: complex = 0j
    ratio: complex = 1 + 0j
    max_a: float = math.inf
    transformer: bool = False
    open: bool = False

    @property
    def name(self) -> str:
        return f"{self.from_bus}-{self.to_bus}"


@dataclass(frozen=True)
class Node:
    """An electrical point. Buses joined by closed switches share one, and a transformer's star point has no bus.

    `nominal_pu` is its voltage at nominal load. A `head` is held there by the upstream grid.
    """

    voltage_kv: float
    nominal_pu: complex
    shunt_pu: complex = 0j
    head: bool = False


@dataclass(frozen=True, eq=False)
class Phases:
    """The voltages and currents that a power flow gives. A balanced feeder has one for each bus and each line.

    `of_bus` has a row of indices of voltages for each bus, in which a bus with fewer phases repeats one. The others
    go by voltage or by current.
    """

    of_bus: np.ndarray
    voltage_names: np.ndarray
    at_head: np.ndarray
    current_names: np.ndarray
    max_a: np.ndarray


@dataclass(frozen=True)
class Feeder:
    """A network, balanced unless it is an OpenDssFeeder. `buses` has their names, and the next four go in that order.

    Loads and generation are nominal and at constant power. `load_kvar` is net of generation. `places` has the indices
    of the participants' buses, and `reach_kw` how far trades can move the load at each, if that is known.
    `coordinates` goes by node, where the source has them.
    """

    buses: tuple[Bus, ...]
    node_of: tuple[int, ...]
    load_kw: tuple[float, ...]
    generation_kw: tuple[float, ...]
    load_kvar: tuple[float, ...]
    nodes: tuple[Node, ...]
    lines: tuple[Line, ...]
    min_voltage_pu: float = 0.9
    max_voltage_pu: float = 1.1
    notices: tuple[str, ...] = ()
    places: tuple[int, ...] = ()
    reach_kw: tuple[float, ...] = ()
    coordinates: tuple[tuple[float, float] | None, ...] = ()

    @cached_property
    def index(self) -> dict[Bus, int]:
        """Each bus's place in the arrays."""
        return {bus: index for index, bus in enumerate(self.buses)}

    @cached_property
    def heads(self) -> list[Bus]:
        """The buses at which power enters. Head power is the sum over them."""
        return [bus for bus, node in zip(self.buses, self.node_of, strict=True) if self.nodes[node].head]

    @property
    def bus_count(self) -> int:
        """As the source counts them."""
        return len(self.buses)

    @cached_property
    def priced(self) -> np.ndarray:
        """Whether each bus has a nodal price."""
        return np.ones(len(self.buses), dtype=bool)

    @cached_property
    def phases(self) -> Phases:
        return Phases(
            of_bus=np.arange(len(self.buses))[:, None],
            voltage_names=np.array([str(bus) for bus in self.buses], dtype=object),
            at_head=np.array([self.nodes[node].head for node in self.node_of]),
            current_names=np.array([line.name for line in self.lines], dtype=object),
            max_a=np.array([line.max_a for line in self.lines]),
        )

    def bus_of_voltage(self, voltage: int) -> Bus:
        """The name for one of the voltages of `phases`, with its phase if the feeder is unbalanced."""
        return self.buses[voltage]

    def bus_voltages(self, phase_pu: np.ndarray) -> np.ndarray:
        """Each bus's lowest phase, or its highest if that is the one in danger. The last axis goes by voltage."""
        by_bus = phase_pu[..., self.phases.of_bus]
        lowest = by_bus.min(axis=-1)
        highest = by_bus.max(axis=-1)
        in_danger = self.max_voltage_pu - highest < np.minimum(lowest - self.min_voltage_pu, _NEAR_LIMIT_PU)
        return np.where(in_danger, highest, lowest)
