"""The controller's power flow of an OpenDSS feeder. Sensitivities come from solving again with each place nudged."""

import numpy as np

from ..flow import Flow, Probe, Table
from .circuit import Circuit
from .feeder import OpenDssFeeder

NUDGE_TOLERANCE_PU = 1e-7
_NUDGE_KW = 10.0
_LOW_VOLTAGE_NUDGE_KW = 1.0
_PROBE_SHARE = 0.02
# A trade changes every current a little, through the voltage. That must not let an overloaded service transformer
# far away stop all trading, so a current counts only where this share of a traded kW passes.
_LEAST_SHARE = 0.02


class OpenDssSolver:
    """Regulators and capacitors act in the metered state. They are held for the reference and for the nudges."""

    notice = None

    def __init__(self, feeder: OpenDssFeeder) -> None:
        self._feeder = feeder
        self._circuit = Circuit(feeder)
        self._places = np.array(feeder.places or feeder.index[feeder.heads[0]], ndmin=1)
        self._last: tuple[bytes, Flow, Flow] | None = None

    def solve_both(self, metered_kw: np.ndarray, reference_kw: np.ndarray, kvar: np.ndarray) -> tuple[Flow, Flow]:
        """Both get the sensitivities of the state halfway between, which are the mean of theirs to second order."""
        key = np.array([metered_kw, reference_kw, kvar]).tobytes()
        if not self._last or key != self._last[0]:
            metered = self._state(metered_kw + 1j * kvar, controls=True)
            reference = self._state(reference_kw + 1j * kvar, controls=False)
            head_per_kw, table = self._nudge((metered_kw + reference_kw) / 2 + 1j * kvar)
            shared = {
                "head_per_kw": head_per_kw,
                "voltage_per_kw": None,
                "current_per_kw": None,
                "sensitivities": table,
            }
            self._last = key, Flow(**metered, **shared), Flow(**reference, **shared)
        return self._last[1:]

    def probe(self, load_kw: np.ndarray, kvar: np.ndarray, moves_kva: np.ndarray) -> Probe:
        circuit = self._circuit
        load_kva = load_kw + 1j * kvar
        phase_pu = abs(circuit.solve(load_kva, controls=True))
        head_kw, loss_kw = circuit.head_kva.real, circuit.loss_kw
        heads, voltages = [], []
        for move in moves_kva.T:
            voltages.append(abs(circuit.solve(load_kva + _PROBE_SHARE * move, False, NUDGE_TOLERANCE_PU)) - phase_pu)
            heads.append(circuit.head_kva.real - head_kw)
        return Probe(head_kw, loss_kw, phase_pu, np.array(heads) / _PROBE_SHARE, np.transpose(voltages) / _PROBE_SHARE)

    def _state(self, load_kva: np.ndarray, controls: bool) -> dict:
        """The fields of a Flow that need no nudge."""
        circuit, line = self._circuit, self._feeder.readings.line
        voltage = circuit.solve(load_kva, controls)
        phase_a = circuit.currents_a(voltage)
        # Sorted by line and then by size, each line's last current is its largest.
        largest = np.lexsort((abs(phase_a), line))[np.cumsum(np.bincount(line)) - 1]
        return {
            "head_kw": circuit.head_kva.real,
            "head_kvar": circuit.head_kva.imag,
            "loss_kw": circuit.loss_kw,
            "voltage_pu": self._feeder.bus_voltages(abs(voltage)),
            "current_a": phase_a[largest],
            "phase_pu": abs(voltage),
            "phase_a": phase_a,
        }

    def _nudge(self, load_kva: np.ndarray) -> tuple[np.ndarray, Table]:
        """Head kW for a kW at each bus, which is put at 1 where there is no participant, and the other derivatives."""
        feeder, circuit = self._feeder, self._circuit
        voltage = circuit.solve(load_kva, controls=False)
        head_kw = circuit.head_kva.real
        phase_pu = abs(voltage)
        phase_a = circuit.currents_a(voltage)
        head_per_kw = np.ones(len(feeder.buses))
        voltage_per_kw = np.empty((len(phase_pu), len(self._places)), np.float32)
        current_per_kw = np.empty((len(phase_a), len(self._places)), np.complex64)
        for column, place in enumerate(self._places.tolist()):
            kw = _NUDGE_KW if feeder.nodes[feeder.node_of[place]].voltage_kv > 1 else _LOW_VOLTAGE_NUDGE_KW
            nudged_kva = load_kva.copy()
            nudged_kva[place] += kw
            voltage = circuit.solve(nudged_kva, False, NUDGE_TOLERANCE_PU)
            head_per_kw[place] = (circuit.head_kva.real - head_kw) / kw
            voltage_per_kw[:, column] = (abs(voltage) - phase_pu) / kw
            current_per_kw[:, column] = (circuit.currents_a(voltage) - phase_a) / kw

        # A change as small as the solver's tolerance is noise, which a limit with no room would make much of.
        voltage_per_kw[abs(voltage_per_kw).max(axis=1) * _NUDGE_KW < 3 * NUDGE_TOLERANCE_PU] = 0
        kv = feeder.readings.base_v[feeder.readings.voltage] / 1000
        current_per_kw[abs(current_per_kw).max(axis=1) * kv < _LEAST_SHARE] = 0
        return head_per_kw, Table(len(feeder.buses), self._places, voltage_per_kw, current_per_kw)
