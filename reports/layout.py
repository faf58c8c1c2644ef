"""Where each bus of a feeder goes in its one-line diagram."""

from collections import defaultdict

import numpy as np

from ..grid import Feeder


def lay_out(feeder: Feeder) -> tuple[dict[int, tuple[int, int]], dict[int, int]]:
    """Each bus's column and row, and the bus that feeds it. A bus's longest branch stays in its row."""
    near, first = defaultdict(list), {}
    for bus, node in zip(feeder.buses, feeder.node_of, strict=True):
        near[first.setdefault(node, bus)].append(bus)
        near[bus].append(first[node])
    for line in (line for line in feeder.lines if not line.open):
        near[line.from_bus].append(line.to_bus)
        near[line.to_bus].append(line.from_bus)
    order, depth, parent, children = list(feeder.heads), dict.fromkeys(feeder.heads, 0), {}, defaultdict(list)
    for bus in order:
        for other in near[bus]:
            if other not in depth:
                depth[other], parent[other] = depth[bus] + 1, bus
                children[bus].append(other)
                order.append(other)
    reach = dict(depth)
    for bus in reversed(order[len(feeder.heads) :]):
        reach[parent[bus]] = max(reach[parent[bus]], reach[bus])

    # Each chain takes the first row, below its parent's, from which down everything to its right is clear.
    places, floor, starts = {}, np.zeros(max(depth.values()) + 2, dtype=int), list(reversed(feeder.heads))
    while starts:
        chain = [starts.pop()]
        while below := sorted(children[chain[-1]], key=lambda bus: -reach[bus]):
            starts += reversed(below[1:])
            chain.append(below[0])
        columns = slice(max(depth[chain[0]] - 1, 0), depth[chain[-1]] + 1)
        row = int(floor[columns].max())
        floor[columns] = row + 1
        places |= {bus: (depth[bus], row) for bus in chain}
    return places | {bus: (0, int(floor.max()) + n) for n, bus in enumerate(set(feeder.buses) - set(places))}, parent
