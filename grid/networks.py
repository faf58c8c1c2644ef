"""Feeders from pandapower: its built-in networks, and its JSON files."""

import cmath
import csv
import functools
import inspect
import logging
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .assembly import assemble
from .faults import check_elements
from .feeder import BASE_KVA, Feeder, FeederError, Line, Node, check_size

_UNRATED_KA = 1000.0  # pandapower writes 99,999 kA for no rating.


def built_in_networks() -> dict[str, Callable[..., Any]]:
    from pandapower import networks

    return {
        name.removeprefix("create_"): make
        for name, make in inspect.getmembers(networks, inspect.isfunction)
        if make.__module__.startswith("pandapower.networks")
        and name not in ("sorted_from_json", "create_dickert_lv_feeders")
    }


@functools.cache
def load_feeder(network: str, **options: str | bool | float) -> Feeder:
    """One of pandapower's networks, by the name of the function that makes it. Raises FeederError."""
    import random

    if network == "case33bw" and not options:
        return _case33bw()
    make = built_in_networks()[network.removeprefix("create_")]
    state = random.getstate()
    random.seed(0)  # Kerber's networks draw their cables at random, and every process must get the same.
    try:
        with _quietly():
            return from_network(make(**options))
    except FeederError:
        raise
    except (TypeError, ValueError, KeyError, AssertionError) as error:
        takes = ", ".join(inspect.signature(make).parameters) or "none"
        raise FeederError(f"pandapower refuses the options: {error}. It takes {takes}") from None
    finally:
        random.setstate(state)


def _case33bw() -> Feeder:
    """Baran and Wu's feeder (1989), with its solution. Asking pandapower for the same takes seconds."""
    voltage_kv = 12.66
    base_ohm = voltage_kv**2 * 1000 / BASE_KVA
    nodes = [Node(voltage_kv, 1 + 0j, head=True)]
    lines = []
    load_kw = [0.0]
    load_kvar = [0.0]
    for row in csv.DictReader(Path(__file__).with_name("case33bw.csv").read_text().splitlines()):
        start, end = int(row["from_bus"]), int(row["bus"])
        lines.append(Line(start, end, start - 1, end - 1, complex(float(row["r_ohm"]), float(row["x_ohm"])) / base_ohm))
        nodes.append(Node(voltage_kv, cmath.rect(float(row["voltage_pu"]), float(row["angle_rad"]))))
        load_kw.append(float(row["load_kw"]))
        load_kvar.append(float(row["load_kvar"]))
    return Feeder(
        buses=tuple(range(1, len(nodes) + 1)),
        node_of=tuple(range(len(nodes))),
        load_kw=tuple(load_kw),
        generation_kw=(0.0,) * len(nodes),
        load_kvar=tuple(load_kvar),
        nodes=tuple(nodes),
        lines=tuple(lines),
    )


def from_json(text: str) -> Feeder:
    from pandapower.auxiliary import pandapowerNet
    from pandapower.file_io import from_json_string

    with _quietly():
        try:
            net = from_json_string(text, convert=True)
        except Exception as error:  # It has no error of its own.
            raise FeederError(f"pandapower cannot load it ({error}). Save it with pandapower.to_json") from None
        if not isinstance(net, pandapowerNet):
            raise FeederError("is not a pandapower network. Save it with pandapower.to_json")
        return from_network(net)


def from_network(net: Any) -> Feeder:
    """Solve it as it stands, and keep pandapower's own model of every switch, tap and winding."""
    from pandapower.pypower import idx_bus

    check_size(len(net.bus))
    check_elements(net)
    _solve(net)
    case = net["_ppc"]["internal"]
    node_of = net["_pd2ppc_lookups"]["bus"]
    if "V" not in case or not len(case["branch"]):
        raise FeederError("has no line or transformer in service beyond its external grids. Connect one")
    buses = sorted(net.res_bus.index[np.isfinite(net.res_bus.vm_pu)].tolist())
    load_kw = net.res_load.p_mw.groupby(net.load.bus).sum().reindex(buses, fill_value=0.0) * 1000
    load_kvar = net.res_load.q_mvar.groupby(net.load.bus).sum().reindex(buses, fill_value=0.0) * 1000
    node_kva = (case["bus"][:, idx_bus.PD] + 1j * case["bus"][:, idx_bus.QD]) * 1000
    # At a head, the solution cannot tell a generator's output from the external grid's.
    for index, generator in net.gen[net.gen.in_service & ~net.gen.slack & net.gen.bus.isin(buses)].iterrows():
        if node_of[generator.bus] in case["ref"]:
            node_kva[node_of[generator.bus]] -= net.res_gen.p_mw[index] * 1000
    feeder = assemble(
        {bus + 1: int(node_of[bus]) for bus in buses},
        load_kw.to_numpy(float) + 1j * load_kvar.to_numpy(float),
        _lines(net, {int(node_of[bus]): bus + 1 for bus in reversed(buses)}),
        case["bus"][:, idx_bus.BASE_KV],
        case["V"],
        case["Ybus"] * (case["baseMVA"] * 1000 / BASE_KVA),
        node_kva,
        case["ref"],
        case["pv"],
        len(net.bus) - len(buses),
    )
    notices = list(feeder.notices)
    if any(net[kind].in_service.any() for kind in ("asymmetric_load", "asymmetric_sgen")):
        notices.append("Unbalanced loads are summed over their phases.")
    if net.load.filter(like="const_").to_numpy().any():
        notices.append("Loads that depend on voltage are taken at constant power.")
    if "controller" in net and net.controller.in_service.any():
        notices.append("Its controllers are not run, so taps and set points stay where they are.")
    return replace(feeder, notices=tuple(notices))


def _solve(net: Any) -> None:
    """pandapower's usual start is a DC power flow, which fails on a line with no reactance."""
    from pandapower.auxiliary import LoadflowNotConverged
    from pandapower.run import runpp

    cause = ""
    for start in ("auto", "flat"):
        try:
            runpp(net, init=start, numba=False, voltage_depend_loads=False, calculate_voltage_angles=True)
            return
        except LoadflowNotConverged:
            load_mw = net.load.p_mw[net.load.in_service].sum()
            cause = f"its power flow does not converge with {load_mw:,.3f} MW of load. Check that loads are in MW"
        except UserWarning as error:  # That is how pandapower says what is wrong with a network.
            cause = f"{error} Mend that in pandapower"
        except Exception:
            cause = cause or "one of its elements has values that cannot be used. pandapower.diagnostic(net) finds it"
    raise FeederError(f"pandapower cannot solve it as it stands: {cause}")


def _lines(net: Any, bus_at: dict[int, int]) -> list[Line]:
    """`bus_at` has the first bus of each node that has one."""
    from pandapower.pypower.idx_brch import BR_B, BR_G, BR_R, BR_X, F_BUS, SHIFT, T_BUS, TAP
    from pandapower.pypower.idx_bus import BASE_KV

    case = net["_ppc"]["internal"]
    named = {}
    for kind, (first, _) in net["_pd2ppc_lookups"]["branch"].items():
        named |= {first + row: (kind, *one) for row, one in enumerate(_ends_and_ratings(net, kind))}
    scale = BASE_KVA / (case["baseMVA"] * 1000)
    lines = []
    for row, branch in zip(np.flatnonzero(case["branch_is"]).tolist(), case["branch"].real.tolist(), strict=True):
        start, end = int(branch[F_BUS]), int(branch[T_BUS])
        inner = bus_at.get(start) or bus_at.get(end, 0)
        kind, from_bus, to_bus, max_ka, max_mva = named.get(
            row, ("", bus_at.get(start, inner) - 1, bus_at.get(end, inner) - 1, math.inf, math.inf)
        )
        max_ka = min(max_ka, max_mva / (math.sqrt(3) * case["bus"][start, BASE_KV]))
        lines.append(
            Line(
                int(from_bus) + 1,
                int(to_bus) + 1,
                start,
                end,
                series_pu=complex(branch[BR_R], branch[BR_X]) * scale,
                charging_pu=complex(branch[BR_G], branch[BR_B]) / scale,
                ratio=complex((branch[TAP] or 1.0) * np.exp(1j * math.radians(branch[SHIFT]))),
                max_a=float(max_ka * 1000) if 0 < max_ka < _UNRATED_KA else math.inf,
                transformer=kind.startswith("trafo"),
                open=kind in ("line", "trafo") and not (start in bus_at and end in bus_at),
            )
        )
    return lines


def _ends_and_ratings(net: Any, kind: str) -> list[tuple[int, int, float, float]]:
    """In the order of pandapower's branches. A three-winding transformer's star point goes by its high-voltage bus."""
    rows = list(net[kind].itertuples()) if kind in ("line", "trafo", "trafo3w") else []
    if kind == "line":
        return [(row.from_bus, row.to_bus, row.max_i_ka * row.df * row.parallel, math.inf) for row in rows]
    if kind == "trafo":
        return [(row.hv_bus, row.lv_bus, math.inf, row.sn_mva * row.df * row.parallel) for row in rows]
    return [
        (row.hv_bus, getattr(row, f"{side}_bus"), math.inf, getattr(row, f"sn_{side}_mva"))
        for side in ("hv", "mv", "lv")
        for row in rows
    ]


@contextmanager
def _quietly() -> Iterator[None]:
    """pandapower's advice on speed and on its old formats is not for gridtick's users."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)
