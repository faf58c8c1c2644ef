"""A feeder as plain data, which can pass between processes without pandapower."""

import math
from dataclasses import dataclass
from functools import cached_property

BASE_KVA = 10_000.0


class FeederError(ValueError):
    """A network that cannot be used as it is. The message gives the cause and the cure."""


@dataclass(frozen=True)
class Line:
    """A line or transformer: an ideal `ratio` at the from end, then a pi section. Per unit is on BASE_KVA.

    `max_a` is for the from end, and is infinite where there is no rating. An `open` line is live from one end only.
    """

    from_bus: int
    to_bus: int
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


@dataclass(frozen=True)
class Feeder:
    """A balanced three-phase network. `buses` has their numbers, and the next four go in that order.

    Loads and generation are nominal and at constant power. `load_kvar` is net of generation.
    """

    buses: tuple[int, ...]
    node_of: tuple[int, ...]
    load_kw: tuple[float, ...]
    generation_kw: tuple[float, ...]
    load_kvar: tuple[float, ...]
    nodes: tuple[Node, ...]
    lines: tuple[Line, ...]
    min_voltage_pu: float = 0.9
    max_voltage_pu: float = 1.1
    notices: tuple[str, ...] = ()

    @cached_property
    def index(self) -> dict[int, int]:
        """Each bus number's place in the arrays."""
        return {bus: index for index, bus in enumerate(self.buses)}

    @cached_property
    def heads(self) -> list[int]:
        """The buses at which power enters. Head power is the sum over them."""
        return [bus for bus, node in zip(self.buses, self.node_of, strict=True) if self.nodes[node].head]
