"""Finds what a pandapower network has that cannot be modelled, so that it is named before a solver trips on it."""

from typing import Any

import numpy as np

from .feeder import FeederError

_UNSUPPORTED = {
    "dcline": "Take it out of service, and put a load at one end and an sgen at the other",
    "line_dc": "Take it out of service, and put a load at one end and an sgen at the other",
    "ssc": "Take it out of service, and put an sgen in its place",
    "svc": "Take it out of service, and put a shunt in its place",
    "tcsc": "Take it out of service, and put an impedance in its place",
    "vsc": "Take it out of service, and put a load or an sgen in its place",
    "vsc_bipolar": "Take it out of service, and put a load or an sgen in its place",
    "vsc_stacked": "Take it out of service, and put a load or an sgen in its place",
}
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")

# The columns that a power flow reads, by table: those that need a number, and those that need one above 0.
_NUMBERS = {
    "bus": ([], ["vn_kv"]),
    "ext_grid": (["va_degree"], ["vm_pu"]),
    "gen": (["p_mw", "scaling"], ["vm_pu"]),
    "impedance": (["rft_pu", "xft_pu", "rtf_pu", "xtf_pu"], ["sn_mva"]),
    "line": (["r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km"], ["length_km", "parallel"]),
    "load": (["p_mw", "q_mvar", "scaling"], []),
    "motor": (["pn_mech_mw", "scaling"], ["cos_phi", "efficiency_percent"]),
    "sgen": (["p_mw", "q_mvar", "scaling"], []),
    "shunt": (["p_mw", "q_mvar", "step"], []),
    "storage": (["p_mw", "q_mvar", "scaling"], []),
    "trafo": (["vk_percent", "vkr_percent", "pfe_kw", "i0_percent"], ["sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel"]),
    "trafo3w": (["vk_hv_percent", "vk_mv_percent", "vk_lv_percent"], ["sn_hv_mva", "sn_mv_mva", "sn_lv_mva"]),
    "ward": (["ps_mw", "qs_mvar", "pz_mw", "qz_mvar"], []),
    "xward": (["ps_mw", "qs_mvar", "pz_mw", "qz_mvar", "r_ohm", "x_ohm"], ["vm_pu"]),
}
_IMPEDANCES = {
    "impedance": ["rft_pu", "xft_pu"],
    "line": ["r_ohm_per_km", "x_ohm_per_km"],
    "trafo": ["vk_percent"],
    "xward": ["r_ohm", "x_ohm"],
}


def check_elements(net: Any) -> None:
    """Raises FeederError, with the first such element by pandapower's own table and index."""
    for kind, cure in _UNSUPPORTED.items():
        if kind in net:
            _refuse(kind, net[kind].in_service, f"is of a kind that gridtick does not model. {cure}")
    for kind, (numbers, positive) in _NUMBERS.items():
        table = _in_service(net, kind)
        for column in (*numbers, *positive):
            _refuse(kind, ~np.isfinite(table[column].astype(float)), f"has no number for {column}. Give it one")
        for column in positive:
            _refuse(kind, table[column] <= 0, f"has {column} of 0 or less. Make it more than 0")
        for column in table.columns.intersection(_BUS_COLUMNS):
            _refuse(kind, ~net[kind][column].isin(net.bus.index), f"has a {column} that does not exist. Remove it")
    for kind, columns in _IMPEDANCES.items():
        is_zero = (_in_service(net, kind)[columns] == 0).all(axis=1)
        _refuse(kind, is_zero, "has no impedance. Give it a small one, or use a closed bus switch")
    trafo = _in_service(net, "trafo")
    _refuse("trafo", trafo.vkr_percent > trafo.vk_percent.abs(), "has vkr_percent above vk_percent. Lower it")

    live = net.bus.index[net.bus.in_service]
    grids, generators = _in_service(net, "ext_grid"), _in_service(net, "gen")
    if not (grids.bus.isin(live).any() or (generators.slack & generators.bus.isin(live)).any()):
        raise FeederError("has no ext_grid in service, so it has no head. Add one at the substation's bus")
    held_pu: dict[int, float] = {}
    for kind, table in (("ext_grid", grids), ("gen", generators)):
        for index, bus, vm_pu in zip(table.index, table.bus, table.vm_pu, strict=True):
            if not np.isclose(held_pu.setdefault(bus, vm_pu), vm_pu):
                raise FeederError(f"{kind} {index} has another vm_pu than a source at the same bus. Make them equal")


def _in_service(net: Any, kind: str) -> Any:
    return net[kind][net[kind].in_service.astype(bool)]


def _refuse(kind: str, faulty: Any, what: str) -> None:
    if faulty.any():
        raise FeederError(f"{kind} {faulty.idxmax()} {what}")
