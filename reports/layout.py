"""Where each bus of a feeder goes in its one-line diagram, and the paths of its lines."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from ..grid import Feeder
from ..grid.feeder import Bus

Point = tuple[float, float]

_LEAST_LOCATED = 0.3  # With coordinates for a smaller share of the buses, a map would show little.


class Layout:
    """`at` has each bus's point, and `parent` the bus that feeds it.

    On a map those are the feeder's own coordinates. Otherwise they are columns and rows of a tree from the heads.
    """

    def __init__(self, feeder: Feeder) -> None:
        order, self.parent = _walk(feeder)
        located = [point for point in feeder.coordinates if point]
        self.is_map = len(set(located)) > 1 and len(located) >= _LEAST_LOCATED * len(feeder.nodes)
        self.at = _map(feeder, order, self.parent) if self.is_map else _tree(feeder, order, self.parent)

    def path(self, start: Bus, end: Bus) -> list[Point]:
        """In a tree, down from the feeding bus and then along. Otherwise straight across."""
        if self.parent.get(start) == end:
            start, end = end, start
        if self.is_map or self.parent.get(end) != start:
            return [self.at[start], self.at[end]]
        return [self.at[start], (self.at[start][0], self.at[end][1]), self.at[end]]

    def strokes(self, pairs: Iterable[tuple[Bus, Bus]]) -> list[list[Point]]:
        """The paths between these buses, joined end to end and without needless points, as a large feeder has many."""
        strokes: list[list[Point]] = []
        ending_at: dict[Point, list[Point]] = {}
        for start, end in pairs:
            first, *rest = dict.fromkeys(self.path(start, end))
            if not rest:
                continue
            stroke = ending_at.pop(first, None)
            if stroke is None:
                stroke = [first]
                strokes.append(stroke)
            for point in rest:
                if len(stroke) > 1 and _goes_straight_on(stroke[-2], stroke[-1], point):
                    stroke.pop()
                stroke.append(point)
            ending_at[stroke[-1]] = stroke
        return strokes


def _goes_straight_on(before: Point, middle: Point, after: Point) -> bool:
    return before[1] == middle[1] == after[1] and before[0] < middle[0] < after[0]


def _walk(feeder: Feeder) -> tuple[list[Bus], dict[Bus, Bus]]:
    """The buses that have supply, nearest the heads first, and the bus that feeds each."""
    near: dict[Bus, list[Bus]] = defaultdict(list)
    first: dict[int, Bus] = {}
    for bus, node in zip(feeder.buses, feeder.node_of, strict=True):
        near[first.setdefault(node, bus)].append(bus)
        near[bus].append(first[node])
    for line in feeder.lines:
        if not line.open:
            near[line.from_bus].append(line.to_bus)
            near[line.to_bus].append(line.from_bus)
    order = list(feeder.heads)
    seen = set(feeder.heads)
    parent = {}
    for bus in order:
        for other in near[bus]:
            if other not in seen:
                seen.add(other)
                parent[other] = bus
                order.append(other)
    return order, parent


def _map(feeder: Feeder, order: list[Bus], parent: dict[Bus, Bus]) -> dict[Bus, Point]:
    """A bus with no coordinates is put where the bus that feeds it is, or failing that, one that it feeds."""
    given = zip(feeder.buses, (feeder.coordinates[node] for node in feeder.node_of), strict=True)
    at = {bus: point for bus, point in given if point}
    for bus in order:
        if bus not in at and parent.get(bus) in at:
            at[bus] = at[parent[bus]]
    for bus in reversed(order):
        if bus in at and bus in parent:
            at.setdefault(parent[bus], at[bus])
    anywhere = next(iter(at.values()))
    return {bus: at.get(bus, at.get(parent.get(bus, bus), anywhere)) for bus in feeder.buses}


def _tree(feeder: Feeder, order: list[Bus], parent: dict[Bus, Bus]) -> dict[Bus, Point]:
    """A bus's longest branch stays in its row."""
    depth = dict.fromkeys(feeder.heads, 0)
    children: dict[Bus, list[Bus]] = defaultdict(list)
    for bus, feeding in parent.items():
        depth[bus] = depth[feeding] + 1
        children[feeding].append(bus)
    reach = dict(depth)
    for bus in reversed(order[len(feeder.heads) :]):
        reach[parent[bus]] = max(reach[parent[bus]], reach[bus])

    # Each chain takes the first row, below its parent's, from which down everything to its right is clear.
    at: dict[Bus, Point] = {}
    floor = np.zeros(max(depth.values()) + 2, dtype=int)
    starts = list(reversed(feeder.heads))
    while starts:
        chain = [starts.pop()]
        while below := sorted(children[chain[-1]], key=lambda bus: -reach[bus]):
            starts += reversed(below[1:])
            chain.append(below[0])
        columns = slice(max(depth[chain[0]] - 1, 0), depth[chain[-1]] + 1)
        row = int(floor[columns].max())
        floor[columns] = row + 1
        at |= {bus: (depth[bus], row) for bus in chain}
    apart = [bus for bus in feeder.buses if bus not in at]
    return at | {bus: (0, row) for row, bus in enumerate(apart, int(floor.max()))}
