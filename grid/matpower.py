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
_REGULATED, _HEAD, _ISOLATED = 2, 3, 4
_ASSUMED_KV = 100.0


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
    row = {number: index for index, number in enumerate(all_buses[:, 0].tolist())}
    if len(row) < len(all_buses):
        raise FeederError("two buses have one number")
    if unknown := {*gen[:, 0].tolist(), *branch[:, :2].ravel().tolist()} - row.keys():
        raise FeederError(f"a generator or branch is at bus {min(unknown):g}, which mpc.bus does not have")
    live = all_buses[all_buses[:, 1] != _ISOLATED, 0]
    branch = branch[(branch[:, 10] > 0) & np.isin(branch[:, :2], live).all(axis=1)]
    ends = [[row[number] for number in column] for column in branch[:, :2].T.tolist()]
    _, island = connected_components(coo_array((np.ones(len(branch)), ends), shape=(len(row),) * 2), directed=False)
    bus = all_buses[np.isin(island, island[all_buses[:, 1] == _HEAD])]
    bus = bus[bus[:, 0].argsort()]
    branch, gen = branch[np.isin(branch[:, 0], bus[:, 0])], gen[(gen[:, 7] > 0) & np.isin(gen[:, 0], bus[:, 0])]
    if not len(branch):
        raise FeederError("no branch in service leads from a reference bus (type 3)")
    has_no_base = bus[:, 9] <= 0
    bus[has_no_base, 9] = _ASSUMED_KV

    node_of = {int(number): node for node, number in enumerate(bus[:, 0].tolist())}
    scale, at = BASE_KVA / (base_mva * 1000), [node_of[number] for number in gen[:, 0].astype(int).tolist()]
    lines = [_line(one, node_of, bus[:, 9], scale) for one in branch.tolist()]
    head, regulated = bus[:, 1] == _HEAD, (bus[:, 1] == _REGULATED) & np.isin(bus[:, 0], gen[:, 0])
    load_kva, magnitude = (bus[:, 2] + 1j * bus[:, 3]) * 1000, bus[:, 7].copy()
    node_kva = load_kva.copy()
    np.subtract.at(node_kva, at, (gen[:, 1] + 1j * gen[:, 2]) * 1000 * ~head[at])
    magnitude[at] = np.where((head | regulated)[at], gen[:, 5], magnitude[at])

    y_bus = admittance_matrix(lines, (bus[:, 4] + 1j * bus[:, 5]) * 1000 / BASE_KVA)
    start = magnitude * np.exp(1j * np.radians(bus[:, 8]))
    voltage = Newton(y_bus, head, regulated).solve(-node_kva / BASE_KVA, start)
    if voltage is None:
        raise FeederError(
            f"has no power flow solution with its {bus[:, 2].sum():,.1f} MW of load. "
            "Check that loads are in MW and impedances in per unit"
        )
    heads, held = np.flatnonzero(head), np.flatnonzero(regulated)
    feeder = assemble(node_of, load_kva, lines, bus[:, 9], voltage, y_bus, node_kva, heads, held, len(row) - len(bus))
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
    if not base_mva > 0 or (bus[:, 0] < 1).any() or (bus[:, 0] % 1).any():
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
