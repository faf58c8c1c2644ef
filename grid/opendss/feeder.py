"""An OpenDSS feeder as plain data, from which any process can start an engine of its own."""

import difflib
import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..feeder import Bus, Feeder, Phases
from .engine import Command


class Terminal(NamedTuple):
    """Where an entry of `buses` is: OpenDSS's name for the bus, and some of its nodes.

    `voltages` has their indices in `Feeder.phases`. Where there is no path to ground, loads go between phases.
    """

    bus: str
    nodes: tuple[int, ...]
    voltages: tuple[int, ...]
    grounded: bool

    @property
    def name(self) -> str:
        """For topics and messages, which cannot take every character."""
        return re.sub(r"[\s/+#*>]", "_", self.bus)


class Load(NamedTuple):
    """A load, by its index in `buses`, and what it draws in the script's own solution.

    It is the engine's load of this `number`, or with none, one that is to be made between two `nodes`; 0 is ground.
    """

    bus: int
    kva: complex
    number: int | None = None
    nodes: tuple[int, int] = (0, 0)


@dataclass(frozen=True, eq=False)
class Readings:
    """Where the voltages and currents of `Feeder.phases` are in the engine's lists of all nodes and conductors.

    The last three go by current: its line, the voltage at its from end, and its place in that list.
    """

    node: np.ndarray
    base_v: np.ndarray
    line: np.ndarray
    voltage: np.ndarray
    conductor: np.ndarray


@dataclass(frozen=True, kw_only=True)
class OpenDssFeeder(Feeder):
    """`buses` has one entry for each of `nodes`, and then one for each place that is only some phases of a bus.

    Such a place takes the loads that are on its phases alone. The impedances are in `commands`, not in `lines`.
    """

    commands: tuple[Command, ...]
    files: tuple[str, ...]
    terminals: tuple[Terminal, ...]
    loads: tuple[Load, ...]
    readings: Readings

    @property
    def bus_count(self) -> int:
        return len(self.nodes)

    @cached_property
    def priced(self) -> np.ndarray:
        return np.isin(np.arange(len(self.buses)), self.places)

    @cached_property
    def phases(self) -> Phases:
        whole = self.terminals[: len(self.nodes)]
        widest = max(len(terminal.nodes) for terminal in whole)
        numbers = [node for terminal in whole for node in terminal.nodes]
        lines = [self.lines[index] for index in self.readings.line]
        current_names = [
            f"{whole[line.from_node].name}-{whole[line.to_node].name}.{numbers[voltage]}"
            for line, voltage in zip(lines, self.readings.voltage, strict=True)
        ]
        return Phases(
            of_bus=np.array([(terminal.voltages * widest)[:widest] for terminal in self.terminals]),
            voltage_names=np.array([f"{one.name}.{node}" for one in whole for node in one.nodes], dtype=object),
            at_head=np.repeat([node.head for node in self.nodes], [len(terminal.nodes) for terminal in whole]),
            current_names=np.array(current_names, dtype=object),
            max_a=np.array([line.max_a for line in lines]),
        )

    def bus_of_voltage(self, voltage: int) -> Bus:
        return self.phases.voltage_names[voltage]

    def why_not(self, place: Bus) -> str:
        """Why a participant cannot be there, and what to write."""
        whole = {terminal.name: terminal for terminal in self.terminals[: len(self.nodes)]}
        try:
            terminal = terminal_at(place, whole)
        except LookupError as cause:
            return cause.args[0]
        first = self.buses[self.terminals.index(terminal)]
        return f"another participant calls this place {first!r}. Write it the same way, as its topic does"


def terminal_at(place: Bus, whole: dict[str, Terminal]) -> Terminal:
    """A place is a bus's name in any letter case, and perhaps some of its phases, as in "611.3". Raises LookupError."""
    name, *phases = str(place).lower().split(".")
    if name not in whole:
        close = difflib.get_close_matches(name, list(whole), n=1)
        cure = f"did you mean '{close[0]}'?" if close else f"its first are {', '.join(list(whole)[:8])}"
        raise LookupError(f"the feeder has no live bus '{name}'; {cure}")
    bus = whole[name]
    if not set(phases) <= set(map(str, bus.nodes)):
        has = ".".join(map(str, bus.nodes))
        raise LookupError(f'bus {name} does not have those phases. All that it has are "{name}.{has}"')
    kept = [index for index, node in enumerate(bus.nodes) if str(node) in phases or not phases]
    if len(kept) == 1 < len(bus.nodes) and not bus.grounded:
        pair = ".".join(map(str, bus.nodes[:2]))
        raise LookupError(f'bus {name} has no ground, so a load needs two phases or three, as in "{name}.{pair}"')
    return bus._replace(nodes=tuple(bus.nodes[i] for i in kept), voltages=tuple(bus.voltages[i] for i in kept))
