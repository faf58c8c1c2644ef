"""Turns a solved network, from whichever source, into a Feeder that has the same solution."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .feeder import BASE_KVA, Feeder, FeederError, Line, Node
from .newton import Newton

MAX_BUSES = 3200


def check_size(buses: int) -> None:
    if buses > MAX_BUSES:
        raise FeederError(
            f"has {buses:,} buses, and the limit is {MAX_BUSES:,}, as sensitivities grow with the square. "
            "Cut out the part that the market is on"
        )


def assemble(
    node_of: dict[int, int],
    load_kva: np.ndarray,
    lines: Sequence[Line],
    node_kv: np.ndarray,
    voltage_pu: np.ndarray,
    y_bus: Any,
    node_kva: np.ndarray,
    heads: np.ndarray,
    regulated: np.ndarray,
    unsupplied: int,
) -> Feeder:
    """`node_of` and the consumers' `load_kva` go by bus, and the other arrays by node.

    `node_kva` is a node's consumption but for generators that hold a voltage, whose output follows from the solution.
    """
    # What the lines leave of the admittance matrix is the shunts.
    rest = (y_bus - Newton(lines, np.zeros(len(node_kv))).y_bus).toarray()
    shunt_pu = np.diag(rest).round(12)
    if abs(rest - np.diag(shunt_pu)).max() > 1e-9 * abs(y_bus).max():
        raise FeederError("has an impedance that differs by direction, which gridtick does not model")

    is_head, at = np.isin(np.arange(len(node_kv)), heads), np.array(list(node_of.values()))
    solved_kva = -voltage_pu * (y_bus @ voltage_pu).conj() * BASE_KVA
    node_kva = np.where(is_head | (abs(solved_kva - node_kva) < 0.01), node_kva, solved_kva)
    np.subtract.at(node_kva, at, load_kva)
    other_kva, first = np.zeros_like(load_kva), np.unique(at, return_index=True)[1]
    other_kva[first], node_kva[at] = node_kva[at[first]], 0
    shunt_pu += node_kva.conj() / BASE_KVA / abs(voltage_pu) ** 2  # The source inside an equivalent has no bus.

    def by_bus(values: np.ndarray) -> tuple[float, ...]:
        return tuple((values.round(6) + 0.0).tolist())

    notices = [f"{unsupplied} buses are out of service or have no supply, and are left out."] * bool(unsupplied)
    if len(regulated):
        notices.append(f"Generators at {len(regulated)} buses keep their nominal reactive power, not their voltage.")
    other_kw = np.real(other_kva)
    return Feeder(
        buses=tuple(node_of),
        node_of=tuple(node_of.values()),
        load_kw=by_bus(np.real(load_kva) + other_kw.clip(min=0)),
        generation_kw=by_bus((-other_kw).clip(min=0)),
        load_kvar=by_bus(np.imag(load_kva + other_kva)),
        nodes=tuple(map(Node, node_kv.tolist(), voltage_pu.tolist(), shunt_pu.tolist(), is_head.tolist())),
        lines=tuple(lines),
        notices=tuple(notices),
    )
