"""Solves a script as it stands, and notes what the rest of gridtick needs to know of the circuit."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..feeder import Bus, FeederError, Line, Node, check_size
from .engine import run, settle
from .feeder import Load, OpenDssFeeder, Readings, Terminal, terminal_at
from .script import Script

_LIVE_V = 1.0
_DEFAULT_RATING_A = 400.0  # What OpenDSS gives a line that has none.


@dataclass(frozen=True)
class _Branch:
    """A line, transformer or series element. `currents` has each phase's voltage index and conductor index."""

    start: str
    end: str
    transformer: bool
    open: bool
    max_a: float
    currents: list[tuple[int, int]]


def from_dss(master: Path, read_text: Callable[[Path], str], places: Sequence[Bus] = ()) -> OpenDssFeeder:
    """Each of the participants' `places` that exists becomes an entry of `buses`, as spelled. Raises FeederError."""
    script = Script(master, read_text)
    engine = run(script.commands)
    engine.Text.Command("makebuslist")
    check_size(engine.Circuit.NumBuses())
    if not settle(engine):
        raise FeederError("OpenDSS finds no steady state for it as it stands. Check the loads' kW and the lines' units")
    return _Survey(script, engine).feeder(places)


class _Survey:
    def __init__(self, script: Script, engine: Any) -> None:
        self._script, self._engine = script, engine
        self._notices = script.notices[:10]
        self._voltage_of: dict[str, dict[int, int]] = {}  # For each live bus and phase, its index among all voltages.
        self._nodes: list[int] = []
        self._base_v: list[float] = []
        self._find_live_phases()
        self._unrated = 0
        self._branches = self._find_branches()
        if not self._branches:
            raise FeederError("has no line or transformer in service")

    def feeder(self, places: Sequence[Bus]) -> OpenDssFeeder:
        heads = {self._bus() for _ in self._engine.Vsources}
        grounded = self._grounded(heads)
        whole = [
            Terminal(bus, tuple(voltages), tuple(voltages.values()), bus in grounded)
            for bus, voltages in self._voltage_of.items()
        ]
        names = self._name(whole, places)
        terminals, buses = list(names), list(names.values())
        node = {terminal.bus: index for index, terminal in enumerate(whole)}
        loads, generated_kva = self._find_loads(terminals)
        net_kva = -generated_kva
        load_kw = np.real(net_kva).clip(min=0)  # Such as a battery that is charging.
        for load in loads:
            net_kva[load.bus] += load.kva
            load_kw[load.bus] += max(load.kva.real, 0.0)

        lines = []
        for branch in self._branches:
            start, end = node[branch.start], node[branch.end]
            kinds = {"transformer": branch.transformer, "open": branch.open}
            lines.append(Line(buses[start], buses[end], start, end, 0j, max_a=branch.max_a, **kinds))
        currents = [(index, *current) for index, one in enumerate(self._branches) for current in one.currents]
        line, voltage, conductor = np.array(currents).T
        volts = self._engine.Circuit.AllBusVolts().view(complex)[self._nodes]
        nodes = []
        for terminal in whole:
            first = terminal.voltages[0]
            base_v = self._base_v[first]
            nodes.append(Node(base_v * math.sqrt(3) / 1000, complex(volts[first] / base_v), head=terminal.bus in heads))
        return OpenDssFeeder(
            buses=tuple(buses),
            node_of=tuple(node[terminal.bus] for terminal in terminals),
            load_kw=_rounded(load_kw),
            generation_kw=_rounded(load_kw - np.real(net_kva)),
            load_kvar=_rounded(np.imag(net_kva)),
            nodes=tuple(nodes),
            lines=tuple(lines),
            notices=self._all_notices(),
            coordinates=tuple(self._script.coordinates.get(terminal.bus) for terminal in whole),
            commands=tuple(self._script.commands),
            files=tuple(map(str, self._script.files)),
            terminals=tuple(terminals),
            loads=tuple(loads),
            readings=Readings(np.array(self._nodes), np.array(self._base_v), line, voltage, conductor),
        )

    def _bus(self, terminal: int = 0) -> str:
        """Of the engine's active element."""
        return self._engine.CktElement.BusNames()[terminal].partition(".")[0].lower()

    def _find_live_phases(self) -> None:
        """A neutral or a dead phase is one with under half the voltage of the bus's highest."""
        circuit = self._engine.Circuit
        found: dict[str, dict[int, int]] = defaultdict(dict)
        for index, name in enumerate(circuit.AllNodeNames()):
            bus, _, node = name.rpartition(".")
            found[bus][int(node)] = index
        volts = np.nan_to_num(circuit.AllBusVMag()).tolist()
        for bus, indices in found.items():
            highest_v = max(volts[index] for index in indices.values())
            if highest_v < _LIVE_V:
                continue
            circuit.SetActiveBus(bus)
            base_v = self._engine.Bus.kVBase() * 1000
            if not 0.4 * base_v < highest_v < 1.6 * base_v:
                has = f"a base of {base_v * math.sqrt(3) / 1000:.4g} kV" if base_v else "no base voltage"
                raise FeederError(
                    f"bus {bus} is at {highest_v * math.sqrt(3) / 1000:.4g} kV and has {has}. "
                    "After the last element, list every level in 'Set VoltageBases=[...]' and add 'CalcVoltageBases'"
                )
            self._voltage_of[bus] = {}
            for node, index in sorted(indices.items()):
                if volts[index] > highest_v / 2:
                    self._voltage_of[bus][node] = len(self._nodes)
                    self._nodes.append(index)
                    self._base_v.append(base_v)
        if dead := len(found) - len(self._voltage_of):
            self._notices.append(f"{dead} buses have no supply, and are left out.")

    def _find_branches(self) -> list[_Branch]:
        engine, element = self._engine, self._engine.CktElement
        branches = []
        if not engine.PDElements.Count():
            return []
        regulated = {control.Transformer().lower() for control in engine.RegControls}
        sizes = np.multiply(engine.PDElements.AllNumConductors(), engine.PDElements.AllNumTerminals())
        for name, first in zip(engine.PDElements.AllNames(), (sizes.cumsum() - sizes).tolist(), strict=True):
            engine.Circuit.SetActiveElement(name)
            if not element.Enabled():
                continue
            start, *others = dict.fromkeys(self._bus(terminal) for terminal in range(element.NumTerminals()))
            voltages = self._voltage_of.get(start, {})
            nodes = element.NodeOrder()[: element.NumPhases()].tolist()
            currents = [(voltages[node], first + phase) for phase, node in enumerate(nodes) if node in voltages]
            ends = [end for end in others if end in self._voltage_of]
            if not (currents and ends):
                continue
            kind = name.partition(".")[0].lower()
            transformer = kind in ("transformer", "autotrans")
            is_open = all(element.IsOpen(1, phase + 1) or element.IsOpen(2, phase + 1) for phase in range(len(nodes)))
            is_regulator = name.partition(".")[2].lower() in regulated and self._same_level(start, ends[0])
            max_a = element.NormalAmps() if transformer and not is_regulator else self._rating(name.lower())
            branches += [
                _Branch(start, end, transformer, is_open, max_a if max_a > 0 else math.inf, currents) for end in ends
            ]
        return branches

    def _same_level(self, *buses: str) -> bool:
        return len({self._base_v[min(self._voltage_of[bus].values())] for bus in buses}) == 1

    def _rating(self, element: str) -> float:
        """Only one that the script gives counts, and 0 is none.

        A line regulator is written as a nearly ideal transformer, whose kVA is just the base of its impedance.
        """
        kind, _, name = element.partition(".")
        max_a = self._engine.CktElement.NormalAmps()
        sources = {element, f"{kind}.*"}
        if kind == "line":
            if max_a != _DEFAULT_RATING_A:
                return max_a
            self._engine.Lines.Name(name)
            if self._engine.Lines.Geometry():
                sources |= {rated for rated in self._script.rated if not rated.startswith(("line.", "linecode."))}
            sources |= {f"linecode.{self._engine.Lines.LineCode().lower()}", "linecode.*"}
        if sources & self._script.rated:
            return max_a
        self._unrated += 1
        return 0.0

    def _grounded(self, heads: set[str]) -> set[str]:
        """The buses that lines join to a source, or to a winding that has a neutral."""
        engine = self._engine
        waiting = list(heads)
        for transformer in engine.Transformers:
            nodes = np.reshape(engine.CktElement.NodeOrder(), (transformer.NumWindings(), -1)).tolist()
            for winding, ends in enumerate(nodes):
                transformer.Wdg(winding + 1)
                bus = self._bus(winding)
                has_neutral = not set(ends) <= self._voltage_of.get(bus, {}).keys()
                if has_neutral and (len(ends) == 2 or not transformer.IsDelta()):
                    waiting.append(bus)
        near = defaultdict(list)
        for branch in self._branches:
            if not branch.transformer:
                near[branch.start].append(branch.end)
                near[branch.end].append(branch.start)
        grounded = set()
        while waiting:
            if (bus := waiting.pop()) not in grounded:
                grounded.add(bus)
                waiting += near[bus]
        return grounded

    def _name(self, whole: list[Terminal], places: Sequence[Bus]) -> dict[Terminal, Bus]:
        """The entries of `buses`. The first participant at a place decides how it is spelled."""
        by_name = {terminal.name: terminal for terminal in whole}
        if odd := [terminal for terminal in whole if terminal.name != terminal.bus]:
            if len(by_name) < len(whole):
                raise FeederError(f"the name of bus '{odd[0].bus}' cannot be part of a topic. Use letters and digits")
            self._notices.append(f"Topics cannot hold {len(odd)} buses' names, so '{odd[0].bus}' is '{odd[0].name}'.")
        spelled: dict[Terminal, Bus] = {}
        for place in places:
            with suppress(LookupError):
                spelled.setdefault(terminal_at(place, by_name), place)
        return {terminal: terminal.name for terminal in whole} | spelled

    def _find_loads(self, terminals: list[Terminal]) -> tuple[list[Load], np.ndarray]:
        """The loads as they draw now, and by bus the kVA that all other such elements give."""
        engine, element = self._engine, self._engine.CktElement
        at_bus = defaultdict(list)
        for index, terminal in sorted(enumerate(terminals), key=lambda entry: len(entry[1].nodes)):
            at_bus[terminal.bus].append(index)

        loads = []
        dependent = False
        for load in engine.Loads:
            bus = self._bus()
            live = self._voltage_of.get(bus, {}).keys()
            dependent |= abs(_drawn_kva(element).real - load.kW()) > 0.005 * abs(load.kW())
            for part in _by_phase(load, element):
                if nodes := live & set(part.nodes if part.number is None else element.NodeOrder().tolist()):
                    narrowest = next(index for index in at_bus[bus] if nodes <= set(terminals[index].nodes))
                    loads.append(part._replace(bus=narrowest))
        if dependent:
            self._notices.append("Loads are taken at the constant power that they draw in the script's own solution.")

        generated_kva = np.zeros(len(terminals), complex)
        more = engine.Circuit.FirstPCElement()
        while more:
            if not element.Name().lower().startswith("load.") and (entries := at_bus.get(self._bus())):
                generated_kva[entries[-1]] -= _drawn_kva(element)
            more = engine.Circuit.NextPCElement()
        return loads, generated_kva

    def _all_notices(self) -> tuple[str, ...]:
        notices = list(self._notices)
        if self._unrated:
            notices.append(
                f"{self._unrated:,} lines, reactors or regulators have no rating in the script, and so no limit. "
                "OpenDSS's defaults are not used. To set one, give normamps or [[feeder.ratings]]."
            )
        if self._script.passed_over:
            notices.append(f"These parts of the script are passed over: {', '.join(self._script.passed_over)}.")
        return tuple(notices)


def _drawn_kva(element: Any) -> complex:
    return complex(element.Powers().view(complex).sum())


def _by_phase(load: Any, element: Any) -> list[Load]:
    """At constant power a load draws alike on all its phases, so one with several is emptied, and split."""
    nodes = element.NodeOrder().tolist()
    volts = element.Voltages().view(complex)
    amperes = element.Currents().view(complex)
    if load.IsDelta() and load.Phases() == 3:
        pairs = [(0, 1), (1, 2), (2, 0)]
        watts = [(volts[one] - volts[other]) * (amperes[one] - amperes[other]).conj() / 3 for one, other in pairs]
    elif not load.IsDelta() and load.Phases() > 1 and nodes[-1] == 0:
        pairs = [(phase, -1) for phase in range(load.Phases())]
        watts = (volts * amperes.conj())[:-1]
    else:
        return [Load(0, _drawn_kva(element), load.Idx())]
    parts = [
        Load(0, complex(va) / 1000, nodes=(nodes[one], nodes[other]))
        for (one, other), va in zip(pairs, watts, strict=True)
    ]
    return [Load(0, 0j, load.Idx()), *parts]


def _rounded(values: np.ndarray) -> tuple[float, ...]:
    return tuple((values.round(6) + 0.0).tolist())
