"""A solved state, and all that the rest of gridtick asks of a power flow solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np


class NotConverged(ArithmeticError):
    """The feeder has no steady state at this load."""

    def __init__(self, load_kw: float) -> None:
        super().__init__(load_kw)

    def __str__(self) -> str:
        return f"the power flow does not converge with {self.args[0]:,.0f} kW of load on the feeder"


class OnDemand:
    """A dataclass's field that, if given as None, is computed each time that it is read."""

    def __init__(self, compute: Callable[[Any], np.ndarray]) -> None:
        self._compute = compute

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __set__(self, instance: object, value: np.ndarray | None) -> None:
        vars(instance)[self._name] = value

    def __get__(self, instance: object, _: type | None = None) -> np.ndarray:
        if instance is None:
            raise AttributeError(self._name)  # This tells `dataclass` that the field has no default.
        given = vars(instance)[self._name]
        return self._compute(instance) if given is None else given


class Sensitivities(Protocol):
    """Derivatives of the voltages and currents of `Feeder.phases` by active consumption, without the whole table."""

    def at(self, buses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The voltages' in p.u. per kW and the currents' in A per kW, with a column for each of these bus indices."""
        ...

    def weighted(self, voltage_weights: np.ndarray, current_weights: np.ndarray) -> np.ndarray:
        """For every bus, the real part of the weighted sum of its column."""
        ...


@dataclass(frozen=True, eq=False)
class Table:
    """Sensitivities that are written out for the sorted indices in `places`, and count as zero at other buses."""

    buses: int
    places: np.ndarray
    voltage_per_kw: np.ndarray
    current_per_kw: np.ndarray

    def at(self, buses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        columns = np.searchsorted(self.places, buses).clip(max=len(self.places) - 1)
        known = self.places[columns] == buses
        return self.voltage_per_kw[:, columns] * known, self.current_per_kw[:, columns] * known

    def weighted(self, voltage_weights: np.ndarray, current_weights: np.ndarray) -> np.ndarray:
        sums = voltage_weights @ self.voltage_per_kw + np.real(current_weights @ self.current_per_kw)
        return np.bincount(self.places, sums, self.buses)


@dataclass(frozen=True, eq=False, repr=False)
class Flow:
    """A solved state. Each `_per_kw` array is a derivative by active consumption; its last axis is the bus.

    A line's current is taken at its `from_bus` end, with the active part real and the reactive part imaginary.
    `voltage_per_kw` and `current_per_kw` grow with the square of the feeder, so gridtick itself uses `sensitivities`.

    On an unbalanced feeder `voltage_pu` and `current_a` are those of the worst phase, and `phase_pu` and `phase_a` have
    every phase, as the derivatives do.
    """

    head_kw: float
    head_kvar: float
    loss_kw: float
    voltage_pu: np.ndarray
    current_a: np.ndarray
    head_per_kw: np.ndarray
    voltage_per_kw: OnDemand = OnDemand(lambda flow: flow.everywhere()[0])
    current_per_kw: OnDemand = OnDemand(lambda flow: flow.everywhere()[1])
    sensitivities: Sensitivities | None = None
    phase_pu: np.ndarray | None = None
    phase_a: np.ndarray | None = None

    def __repr__(self) -> str:
        return f"Flow(head_kw={self.head_kw:.3f}, head_kvar={self.head_kvar:.3f}, loss_kw={self.loss_kw:.3f}, ...)"

    def by_phase(self) -> tuple[np.ndarray, np.ndarray]:
        """The voltages and currents of `Feeder.phases`."""
        if self.phase_pu is None or self.phase_a is None:
            return self.voltage_pu, self.current_a
        return self.phase_pu, self.phase_a

    def derivatives(self) -> Sensitivities:
        if self.sensitivities and vars(self)["voltage_per_kw"] is None:
            return self.sensitivities
        buses = len(self.head_per_kw)
        return Table(buses, np.arange(buses), self.voltage_per_kw, self.current_per_kw)

    def everywhere(self) -> tuple[np.ndarray, np.ndarray]:
        if self.sensitivities is None:
            raise ValueError("this Flow was made without its sensitivities")
        voltage_per_kw, current_per_kw = self.sensitivities.at(np.arange(len(self.head_per_kw)))
        return voltage_per_kw.copy(), current_per_kw.copy()


class Probe(NamedTuple):
    """A state, and how far each of some moves of the load would change it. The last axis of those goes by move."""

    head_kw: float
    loss_kw: float
    phase_pu: np.ndarray
    head_per_move: np.ndarray
    phase_per_move: np.ndarray


class Solver(Protocol):
    """Loads are each bus's net consumption, at constant power. Both methods raise NotConverged."""

    @property
    def notice(self) -> str | None:
        """What its user should know of how it solves."""
        ...

    def solve_both(self, metered_kw: np.ndarray, reference_kw: np.ndarray, kvar: np.ndarray) -> tuple[Flow, Flow]:
        """The metered and the reference state."""
        ...

    def probe(self, load_kw: np.ndarray, kvar: np.ndarray, moves_kva: np.ndarray) -> Probe:
        """`moves_kva` has a row for each bus and a column for each move."""
        ...
