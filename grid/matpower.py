"""Feeders from MATPOWER cases, in format version 2."""

import io
import math
from dataclasses import replace
from typing import Any

import numpy as np

from .assembly import assemble
from .feeder import BASE_KVA, Feeder, FeederError, Line, check_size
from .jacobian import admittance_matrix
from .mfile import run_case_file
from .newton import Newton

_WIDTHS = {"bus": 10, "gen": 8, "branch": 11}  # The columns that a power flow needs.
_REGULATED = 2
_HEAD = 3
_ISOLATED = 4
_ASSUMED_KV = 100.0

# The columns of mpc.bus, mpc.gen and mpc.branch, counted from 0.
_NUMBER, _TYPE, _PD, _QD, _GS, _BS, _, _VM, _VA, _BASE_KV = range(10)
_GEN_BUS, _PG, _QG, _, _, _VG, _, _GEN_STATUS = range(8)
_FROM_BUS = 0
_BRANCH_STATUS = 10


def from_m(text: str) -> Feeder:
    return from_case(run_case_file(text))


def from_mat(data: bytes) -> Feeder:
    from scipy.io import loadmat

    try:
        found = loadmat(io.BytesIO(data), simplify_cells=True)
    except Exception as error:  # It has no one error of its own.
        raise FeederError(f"cannot be read as a MAT-file ({error}). Save it with MATPOWER's savecase, or -v7") from None
    return from_case(next((one for one in found.values() if isinstance(one, dict) and "bus" in one), found))


def from_case(case: dict[str, Any]) -> Feeder:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    base_mva, all_buses, gen, branch = _tables(case)
    check_size(len(all_buses))
    row = {number: index for index, number in enumerate(all_buses[:, _NUMBER].tolist())}
    if len(row) < len(all_buses):
        raise FeederError("two buses have one number")
    if unknown := {*gen[:, _GEN_BUS].tolist(), *branch[:, :2].ravel().tolist()} - row.keys():
        raise FeederError(f"a generator or branch is at bus {min(unknown):g}, which mpc.bus does not have")
    live = all_buses[all_buses[:, _TYPE] != _ISOLATED, _NUMBER]
    branch = branch[(branch[:, _BRANCH_STATUS] > 0) & np.isin(branch[:, :2], live).all(axis=1)]
    ends = [[row[number] for number in column] for column in branch[:, :2].T.tolist()]
    _, island = connected_components(coo_array((np.ones(len(branch)), ends), shape=(len(row),) * 2), directed=False)
    bus = all_buses[np.isin(island, island[all_buses[:, _TYPE] == _HEAD])]
    bus = bus[bus[:, _NUMBER].argsort()]
    branch = branch[np.isin(branch[:, _FROM_BUS], bus[:, _NUMBER])]
    gen = gen[(gen[:, _GEN_STATUS] > 0) & np.isin(gen[:, _GEN_BUS], bus[:, _NUMBER])]
    if not len(branch):
        raise FeederError("no branch in service leads from a reference bus (type 3)")
    has_no_base = bus[:, _BASE_KV] <= 0
    bus[has_no_base, _BASE_KV] = _ASSUMED_KV

    node_of = {int(number): node for node, number in enumerate(bus[:, _NUMBER].tolist())}
    scale = BASE_KVA / (base_mva * 1000)
    at = [node_of[number] for number in gen[:, _GEN_BUS].astype(int).tolist()]
    lines = [_line(one, node_of, bus[:, _BASE_KV], scale) for one in branch.tolist()]
    head = bus[:, _TYPE] == _HEAD
    regulated = (bus[:, _TYPE] == _REGULATED) & np.isin(bus[:, _NUMBER], gen[:, _GEN_BUS])
    load_kva = (bus[:, _PD] + 1j * bus[:, _QD]) * 1000
    magnitude = bus[:, _VM].copy()
    node_kva = load_kva.copy()
    np.subtract.at(node_kva, at, (gen[:, _PG] + 1j * gen[:, _QG]) * 1000 * ~head[at])
    magnitude[at] = np.where((head | regulated)[at], gen[:, _VG], magnitude[at])

    y_bus = admittance_matrix(lines, (bus[:, _GS] + 1j * bus[:, _BS]) * 1000 / BASE_KVA)
    start = magnitude * np.exp(1j * np.radians(bus[:, _VA]))
    voltage = Newton(y_bus, head, regulated).solve(-node_kva / BASE_KVA, start)
    if voltage is None:
        raise FeederError(
            f"has no power flow solution with its {bus[:, _PD].sum():,.1f} MW of load. "
            "Check that loads are in MW and impedances in per unit"
        )
    heads, held = np.flatnonzero(head), np.flatnonzero(regulated)
    feeder = assemble(
        node_of, load_kva, lines, bus[:, _BASE_KV], voltage, y_bus, node_kva, heads, held, len(row) - len(bus)
    )
    if not has_no_base.any():
        return feeder
    assumed = (
        f"{has_no_base.sum()} buses have no baseKV, and are taken at {_ASSUMED_KV:g} kV. "
        "Only currents in amperes depend on that."
    )
    return replace(feeder, notices=(*feeder.notices, assumed))


def _tables(case: dict[str, Any]) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    for name in ("baseMVA", *_WIDTHS):
        if name not in case:
            raise FeederError(f"has no mpc.{name}, so it is not a MATPOWER case of version 2")
    if np.size(case.get("dcline", ())):
        raise FeederError("has DC lines, which gridtick does not model. Put a load at each end in place of mpc.dcline")
    try:
        base_mva = np.asarray(case["baseMVA"], dtype=float).item()
        bus, gen, branch = (np.atleast_2d(case[name]).astype(float) for name in _WIDTHS)
    except (TypeError, ValueError):
        raise FeederError("mpc.baseMVA must be a number, and mpc.bus, gen and branch tables of numbers") from None
    for (name, width), table in zip(_WIDTHS.items(), (bus, gen, branch), strict=True):
        if table.shape[1] < width or np.isnan(table[:, :width]).any():
            raise FeederError(f"mpc.{name} needs numbers in its first {width} columns")
    if not base_mva > 0 or (bus[:, _NUMBER] < 1).any() or (bus[:, _NUMBER] % 1).any():
        raise FeederError("mpc.baseMVA must be above 0, and buses must be numbered from 1")
    return base_mva, bus, gen, branch


def _line(branch: list[float], node_of: dict[int, int], node_kv: np.ndarray, scale: float) -> Line:
    from_bus, to_bus, r, x, b, rate_mva, _, _, tap, shift = branch[:10]
    start, end = node_of[int(from_bus)], node_of[int(to_bus)]
    if not r and not x:
        raise FeederError(f"the branch {from_bus:g}-{to_bus:g} has no impedance. Give it a small one")
    return Line(
        int(from_bus),
        int(to_bus),
        start,
        end,
        series_pu=complex(r, x) * scale,
        charging_pu=1j * b / scale,
        ratio=complex((tap or 1.0) * np.exp(1j * math.radians(shift))),
        max_a=float(rate_mva * 1000 / (math.sqrt(3) * node_kv[start])) if rate_mva > 0 else math.inf,
        transformer=bool(tap or shift or node_kv[start] != node_kv[end]),
    )
