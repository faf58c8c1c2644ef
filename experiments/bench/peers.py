"""Other solvers of a cycle's clearing. Each is set up once, and then only gets new bids, and returns the welfare."""

import logging
import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csc_array

from ...daemon.control.flows import FlowResult
from ...protocols import Site


class Book(NamedTuple):
    price: np.ndarray
    quantity: np.ndarray


class Program:
    """The linear program that the controller solves, written out in full."""

    def __init__(self, site: Site, flows: FlowResult) -> None:
        self.site, self.flows = site, flows
        self.at = [site.grid.index[trader.bus] for trader in site.traders]
        self.sign = np.repeat([1.0, -1.0], [len(site.buyers), len(site.pools)])
        self.balance = flows.network.head_per_kw[self.at] * self.sign
        limits = flows.network.limits_at(np.array(self.at)) * self.sign
        scale = abs(limits).max(axis=1).clip(min=1e-12)
        self._limits = csc_array(limits / scale[:, None])
        self._room = flows.network.room / scale

    def linprog(self, book: Book) -> float:
        bounds = np.column_stack([np.zeros(len(self.sign)), book.quantity])
        result: Any = linprog(-self.sign * book.price, self._limits, self._room, self.balance[None], [0.0], bounds)
        return -result.fun


def optimal_power_flow(program: Program, ac: bool) -> Callable[[Book], float | None]:
    """pandapower's, on `case33bw` at the reference, with head power held there."""
    pp: Any = import_module("pandapower")
    net = import_module("pandapower.networks").case33bw()
    reference = program.flows.reference
    net.load["p_mw"] = program.flows.request.reference_kw[net.load.bus] / 1000
    net.load["controllable"] = False
    net.bus["min_vm_pu"] = np.minimum(0.9, reference.voltage_pu) - 1e-3
    net.bus["max_vm_pu"] = 1.1
    head_mw = reference.head_kw / 1000 if ac else net.load.p_mw.sum()
    net.ext_grid[["min_p_mw", "max_p_mw"]] = head_mw - 1e-4, head_mw + 1e-4
    net.poly_cost = net.poly_cost.iloc[:0]
    limits = {"controllable": True, "min_p_mw": 0.0, "max_p_mw": 0.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    for bus in program.at:
        pp.create_poly_cost(net, pp.create_sgen(net, bus, 0.0, **limits), "sgen", 0.0)

    def solve(book: Book) -> float | None:
        """A buyer is a generator of negative power."""
        net.sgen["min_p_mw"], net.sgen["max_p_mw"] = np.sort(
            [0 * program.sign, -program.sign * book.quantity / 1000], axis=0
        )
        net.poly_cost["cp1_eur_per_mw"] = book.price
        with warnings.catch_warnings(action="ignore"), suppress(pp.OPFNotConverged):
            pp.runopp(net, numba=False, calculate_voltage_angles=False) if ac else pp.rundcopp(net)
            return -net.res_cost
        return None

    logging.getLogger("pandapower").setLevel(logging.ERROR)
    return solve


def pypsa_dispatch(program: Program) -> Callable[[Book], float | None] | None:
    """On one bus, with the loss factors in the quantities and prices. None if PyPSA is not installed."""
    if not find_spec("pypsa"):
        return None
    network = import_module("pypsa").Network()
    for name in ("pypsa", "linopy"):
        logging.getLogger(name).setLevel(logging.ERROR)
    network.add("Bus", "head")
    buys = (program.sign > 0).astype(float)
    network.add(
        "Generator", [trader.id for trader in program.site.traders], bus="head", p_min_pu=-buys, p_max_pu=1 - buys
    )

    def solve(book: Book) -> float | None:
        network.generators["p_nom"] = book.quantity * abs(program.balance)
        network.generators["marginal_cost"] = book.price / abs(program.balance)
        with warnings.catch_warnings(action="ignore"):
            status, _ = network.optimize(solver_name="highs", output_flag=False, log_to_console=False)
        return -network.objective if status == "ok" else None

    return solve
