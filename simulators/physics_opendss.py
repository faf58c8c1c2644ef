"""The field's solver for an OpenDSS feeder: an engine of its own, in which regulators and capacitors act."""

import numpy as np

from ..grid.opendss import Circuit, OpenDssFeeder
from .physics_state import CONSTANT_POWER, LoadShares, Solved, share_drawn

_MOST_PASSES = 30
_SETTLED = 1e-6


class OpenDssPhysics:
    """The controls remember their positions, so rows are solved in order, and one history needs one solver."""

    def __init__(
        self, feeder: OpenDssFeeder, impedance_scale: float = 1.0, load_shares: LoadShares = CONSTANT_POWER
    ) -> None:
        self._feeder, self._shares = feeder, load_shares
        self._circuit = Circuit(feeder, impedance_scale)
        self._kvar = np.array(feeder.load_kvar)
        self._drawn_share = np.ones(len(feeder.buses))
        # A bus's loads follow the mean voltage of its phases.
        self._voltages = np.concatenate([terminal.voltages for terminal in feeder.terminals])
        self._counts = np.array([len(terminal.voltages) for terminal in feeder.terminals])

    def solve(
        self, load_kw: np.ndarray, dependent_kw: np.ndarray | None = None, kvar: np.ndarray | None = None
    ) -> Solved:
        reactive = np.broadcast_to(1j * (self._kvar if kvar is None else kvar), load_kw.shape)
        head_kw = np.empty(len(load_kw))
        phase_pu = np.empty((len(load_kw), len(self._feeder.phases.at_head)))
        drawn_kva = load_kw + reactive
        for row, steady_kw in enumerate(load_kw):
            if dependent_kw is None:
                phase_pu[row] = abs(self._circuit.solve(drawn_kva[row], controls=True))
            else:
                phase_pu[row], drawn_kva[row] = self._settle(steady_kw, dependent_kw[row] + reactive[row])
            head_kw[row] = self._circuit.head_kva.real
        return Solved(head_kw, self._feeder.bus_voltages(phase_pu), np.real(drawn_kva), np.imag(drawn_kva), phase_pu)

    def _settle(self, steady_kw: np.ndarray, dependent_kva: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The voltages and the kVA drawn, solved in turn until each agrees with the other."""
        passes = 0
        while True:
            drawn_kva = steady_kw + dependent_kva * self._drawn_share
            phase_pu = abs(self._circuit.solve(drawn_kva, controls=True))
            mean_pu = np.add.reduceat(phase_pu[self._voltages], self._counts.cumsum() - self._counts) / self._counts
            before = self._drawn_share
            self._drawn_share = share_drawn(mean_pu, self._shares)
            passes += 1
            if abs(self._drawn_share - before).max() < _SETTLED or passes == _MOST_PASSES:
                return phase_pu, drawn_kva
