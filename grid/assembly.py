"""Turns a solved network, from whichever source, into a Feeder that has the same solution."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .feeder import BASE_KVA, Feeder, FeederError, Line, Node
from .jacobian import admittance_matrix
from .newton import solver_notice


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
    if len(heads) == len(node_kv):
        raise FeederError("has an external grid at every bus, so there is no feeder. Keep one for each substation")
    shunt_pu = _shunts(lines, y_bus)

    is_head = np.isin(np.arange(len(node_kv)), heads)
    at = np.array(list(node_of.values()))
    solved_kva = -voltage_pu * (y_bus @ voltage_pu).conj() * BASE_KVA
    node_kva = np.where(is_head | (abs(solved_kva - node_kva) < 0.01), node_kva, solved_kva)
    np.subtract.at(node_kva, at, load_kva)
    # What is left at a node is generation and the like. It goes to the node's first bus.
    other_kva = np.zeros_like(load_kva)
    _, first = np.unique(at, return_index=True)
    other_kva[first] = node_kva[at[first]]
    node_kva[at] = 0
    shunt_pu += node_kva.conj() / BASE_KVA / abs(voltage_pu) ** 2  # The source inside an equivalent has no bus.

    def by_bus(values: np.ndarray) -> tuple[float, ...]:
        return tuple((values.round(6) + 0.0).tolist())

    notices = []
    if unsupplied:
        notices.append(f"{unsupplied} buses are out of service or have no supply, and are left out.")
    if len(regulated):
        notices.append(f"Generators at {len(regulated)} buses keep their nominal reactive power, not their voltage.")
    if slower := solver_notice():
        notices.append(slower)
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


def _shunts(lines: Sequence[Line], y_bus: Any) -> np.ndarray:
    """What the lines leave of the admittance matrix."""
    rest = (y_bus - admittance_matrix(lines, np.zeros(y_bus.shape[0]))).tocoo()
    unexplained = (rest.row != rest.col) & (abs(rest.data) > 1e-9 * abs(y_bus).max())
    if unexplained.any():
        ends = {rest.row[unexplained][0], rest.col[unexplained][0]}
        name = next(line.name for line in lines if {line.from_node, line.to_node} == ends)
        raise FeederError(
            f"the impedance {name} differs by direction, which gridtick does not model. Make it the same both ways"
        )
    return rest.diagonal().round(12)
