"""Corrects the loads that no meter reports, from the measured head power and voltages.

The estimated loads are cut into a few groups of neighbours, and each group gets one factor. The factors are the
weighted least squares solution, in which each also counts as measured at 1. So they move only as far as the
measurements can tell them apart, and what the model itself gets wrong is not all blamed on a few small loads.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .feeder import Feeder
from .flow import NotConverged, Solver

_MOST_GROUPS = 6
_PASSES = 2
_LEAST_CHANGE, _MOST_CHANGE = -0.95, 1.5  # As shares of the estimated load.

# Standard deviations.
_ALL_LOADS = 0.3  # Of all estimated loads together, as a share.
_ONE_GROUP = 0.15
_HEAD_KW = 1.0
_LOSSES = 0.05  # Of the modelled losses, as a share.
_VOLTAGE_PU = 0.002
_VOLTAGE_DROPS = 0.1  # Of all modelled voltage drops together, as a share.
_OUTLIER_PU = 0.03  # A reading that is further than this from the model counts for less.


class Estimator:
    def __init__(self, feeder: Feeder, solver: Solver) -> None:
        self._feeder, self._solver = feeder, solver

    def correction_kva(
        self,
        load_kw: np.ndarray,
        kvar: np.ndarray,
        estimated: Sequence[int],
        head_kw: float | None,
        voltage_pu: Sequence[tuple[int, float]],
    ) -> np.ndarray | None:
        """What to add to each bus's load, or None if nothing can be said. Buses go by their index."""
        moves_kva = self._groups(load_kw, kvar, estimated, min(1 + len(voltage_pu), _MOST_GROUPS))
        groups = moves_kva.shape[1]
        if not groups or (head_kw is None and not voltage_pu):
            return None
        prior = _ALL_LOADS**2 + _ONE_GROUP**2 * np.eye(groups)
        change = np.zeros(groups)
        for _ in range(_PASSES):
            more_kva = moves_kva @ change
            try:
                probe = self._solver.probe(load_kw + np.real(more_kva), kvar + np.imag(more_kva), moves_kva)
            except NotConverged:
                break
            phases, readings = self._match(voltage_pu, probe.phase_pu)
            errors = readings - probe.phase_pu[phases]
            slopes = probe.phase_per_move[phases]
            spreads = _VOLTAGE_PU * np.maximum(1, abs(errors) / _OUTLIER_PU) ** 4
            drops = probe.phase_pu[self._feeder.phases.at_head].mean() - probe.phase_pu[phases]
            if head_kw is not None:
                errors = np.append(errors, head_kw - probe.head_kw)
                slopes = np.vstack([slopes, probe.head_per_move])
                spreads = np.append(spreads, _HEAD_KW + _LOSSES * abs(probe.loss_kw))
                drops = np.append(drops, 0.0)
            # The last unknown is the share by which the voltage drops are wrong. It is not kept.
            design = np.column_stack([slopes, drops]) / spreads[:, None]
            normal = design.T @ design
            normal[:groups, :groups] += np.linalg.inv(prior)
            normal[groups, groups] += _VOLTAGE_DROPS**-2
            unknowns = np.linalg.solve(normal, design.T @ ((errors + slopes @ change) / spreads))
            change = unknowns[:groups].clip(_LEAST_CHANGE, _MOST_CHANGE)
        return moves_kva @ change

    def _match(self, voltage_pu: Sequence[tuple[int, float]], phase_pu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A meter does not say which phase it read, so each reading is of the phase that it is nearest."""
        phases = self._feeder.phases.of_bus[[bus for bus, _ in voltage_pu]]
        readings = np.array([reading for _, reading in voltage_pu])
        nearest = abs(phase_pu[phases] - readings[:, None]).argmin(axis=1)
        return phases[np.arange(len(phases)), nearest], readings

    def _groups(self, load_kw: np.ndarray, kvar: np.ndarray, estimated: Sequence[int], count: int) -> np.ndarray:
        """A column of kVA by bus for each group. Only the feeder's own load is in doubt, not a participant's."""
        feeder = self._feeder
        buses = self._along_the_lines[np.isin(self._along_the_lines, estimated)]
        own_kw = np.minimum(feeder.load_kw, load_kw + feeder.generation_kw)
        buses = buses[own_kw[buses] > 0]
        if not len(buses):
            return np.zeros((len(load_kw), 0), complex)
        sizes = own_kw[buses]
        _, group = np.unique(((sizes.cumsum() - sizes / 2) / sizes.sum() * count).astype(int), return_inverse=True)
        moves_kva = np.zeros((len(load_kw), group.max() + 1), complex)
        moves_kva[buses, group] = sizes + 1j * kvar[buses]
        return moves_kva

    @cached_property
    def _along_the_lines(self) -> np.ndarray:
        """The buses' indices, depth first from the heads, so that neighbours on a branch stay together."""
        feeder = self._feeder
        near = defaultdict(list)
        for line in feeder.lines:
            near[line.from_node].append(line.to_node)
            near[line.to_node].append(line.from_node)
        rank: dict[int, int] = {}
        waiting = [index for index, node in enumerate(feeder.nodes) if node.head]
        while waiting:
            node = waiting.pop()
            if node not in rank:
                rank[node] = len(rank)
                waiting += near[node]
        return np.argsort([rank.get(node, len(rank)) for node in feeder.node_of], kind="stable")
