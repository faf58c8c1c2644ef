"""The feeder with every twin on it. It says what is drawn where, and what voltages and head power follow."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ..protocols import InputError, Site
from ..protocols.errors import suggest
from ..protocols.site.datafiles import read_contracts
from ..protocols.terms import Terms
from .physics import Solved, physics_for
from .signals import all_times, distinct
from .twins.base import Columns, Dispatched
from .twins.battery import SimulatedBattery
from .twins.buyer import SimulatedBuyer
from .twins.operator import SimulatedOperator
from .twins.pool import SimulatedPool
from .twins.pool_model import PoolModel
from .twins.tenant import SimulatedTenant
from .weather.loads import Loads
from .weather.sources import Run


class Demand(NamedTuple):
    """A row for each state and a column for each bus, at 1 p.u. `dependent_kw` is the part of `net_kw` that follows
    the voltage: the feeder's own loads, and what buyers draw."""

    net_kw: np.ndarray
    dependent_kw: np.ndarray
    kvar: np.ndarray

    def rows(self, which: np.ndarray | slice) -> "Demand":
        return Demand(self.net_kw[which], self.dependent_kw[which], self.kvar[which])


class States(NamedTuple):
    """Demand with the market and without. `added_kw` and `moved_kw` are by twin: what it adds to the minute's plan,
    and how much of that is the market's doing."""

    demand: Demand
    baseline: Demand
    shortage_kw: np.ndarray
    added_kw: dict[str, np.ndarray]
    moved_kw: dict[str, np.ndarray]


class PowerFlow:
    """Regulators have memory, so each use has a solver of its own, and gives it states in the order of time."""

    def __init__(self, site: Site) -> None:
        settings = site.simulation
        self._solver = physics_for(site.grid, settings.impedance_scale, settings.load_shares)
        self._steady: tuple[bytes, Solved] | None = None
        self.follows_voltage = bool(settings.constant_impedance or settings.constant_current)

    def solve(self, demand: Demand) -> Solved:
        self._steady = None
        if self.follows_voltage:
            return self._solver.solve(demand.net_kw - demand.dependent_kw, demand.dependent_kw, demand.kvar)
        return self._solver.solve(demand.net_kw, None, demand.kvar)

    def solve_changes(self, demand: Demand) -> tuple[Solved, np.ndarray | slice]:
        """Only the states that differ from the one before. With them come the states' rows in the result."""
        net_kw = demand.net_kw
        is_new = (net_kw[1:] != net_kw[:-1]).any(axis=1) if len(net_kw) > 1 else np.zeros(0, dtype=bool)
        changes = np.count_nonzero(is_new)
        if not changes:
            return self._solve_steady(demand.rows(slice(1))), np.zeros(len(net_kw), dtype=int)
        if changes == len(is_new):
            return self.solve(demand), slice(None)
        is_new = np.concatenate(([True], is_new))
        return self.solve(demand.rows(is_new)), is_new.cumsum() - 1

    def _solve_steady(self, demand: Demand) -> Solved:
        """One state, which is often that of the minute before."""
        key = b"".join(table.tobytes() for table in demand)
        if self._steady is None or key != self._steady[0]:
            solved = self.solve(demand)
            self._steady = key, solved
        return self._steady[1]


class Plant:
    """What no command changes is worked out a minute ahead, so that an event touches only the twin that it concerns.

    `share_of_bus` is each buyer's part of the buyers' load at its bus. `random` is for `background_swing`.
    """

    def __init__(self, site: Site, run: Run, models: Mapping[str, PoolModel], random: np.random.Generator) -> None:
        with_turbines = [buyer.id for buyer in site.buyers if buyer.has_turbine] + [t.id for t in site.tenants]
        _check_names("wind", run.winds, with_turbines, "turbine")
        _check_names("pools", models, [pool.id for pool in site.pools], "pool")
        metered = [name for table in site.simulation.meters for name in table.tenants]
        _check_names("simulation.meters", metered, [tenant.id for tenant in site.tenants], "tenant")
        self.site = site
        self._loads = Loads(site, run, random)
        contracts = read_contracts(site)
        self._contract_times = [schedule.time_s for schedule in contracts]
        self._contract_times += [schedule.time_s + schedule.step_s for schedule in contracts]
        terms = Terms(contracts)

        self.buyers = [SimulatedBuyer(buyer, site, run, self._loads, terms) for buyer in site.buyers]
        self.tenants = [SimulatedTenant(own, host, site, run) for host in site.colocations for own in host.tenants]
        self.pools = [SimulatedPool(pool, site, run.start_s, models.get(pool.id)) for pool in site.pools]
        self.batteries = [SimulatedBattery(battery, site, run.start_s) for battery in site.batteries]
        self.operator = SimulatedOperator(site, run.start_s)
        self.exporters = [twin for twin in self.buyers if twin.buyer.export]
        self.dispatched: list[Dispatched] = [*self.exporters, *self.pools, *self.batteries]
        bus_kw = np.bincount([b.bus for b in self.buyers], [site.load_kw[b.id] for b in self.buyers], minlength=1)
        self.share_of_bus = {buyer.id: site.load_kw[buyer.id] / float(bus_kw[buyer.bus]) for buyer in self.buyers}
        self.plan(run.start_s, run.start_s // 60 * 60 + 60)

    def plan(self, start_s: float, end_s: float) -> None:
        self._loads.plan(start_s, end_s)
        times = [self._loads.factors.time_s]
        for twin in (*self.buyers, *self.tenants):
            twin.plan(start_s, end_s)
            times.append(twin.draw.time_s)
        for each in self._contract_times:
            times.append(np.union1d(start_s, each[each.searchsorted(start_s) : each.searchsorted(end_s)]))
        self._time_s = time_s = all_times(times)

        self._planned = planned = Demand(*self._loads.background(time_s))
        self._shortage_kw = np.zeros(len(time_s))
        for buyer in self.buyers:
            draw_kw = buyer.draw.at(time_s)
            planned.net_kw[:, buyer.bus] += draw_kw
            planned.dependent_kw[:, buyer.bus] += np.maximum(draw_kw, 0.0)
            self._shortage_kw += buyer.shortage_kw(time_s)
        for tenant in self.tenants:
            planned.net_kw[:, tenant.bus] += tenant.draw.at(time_s)

    def now(self, now_s: float) -> Demand:
        """One row."""
        row = int(self._time_s.searchsorted(now_s, side="right"))
        planned = self._planned.rows(slice(row - 1, row))
        net_kw = planned.net_kw.copy()
        for twin in self.dispatched:
            net_kw[0, twin.bus] += twin.added_kw(now_s)
        return Demand(net_kw, planned.dependent_kw, planned.kvar)

    def changes(self, from_s: float, to_s: float) -> np.ndarray:
        """When each state starts, in a stretch that is not yet forgotten."""
        times = [np.array([from_s]), self._time_s]
        for twin in (*self.dispatched, self.operator):
            times += [response.knots() for response in twin.responses if not response.is_steady]
        time_s = distinct(times)
        return time_s[time_s.searchsorted(from_s) : time_s.searchsorted(to_s)]

    def states(self, starts_s: np.ndarray, seconds: np.ndarray) -> States:
        """Each is the mean over a stretch in which nothing starts, or with no length the state at an instant."""
        rows = self._time_s.searchsorted(starts_s, side="right") - 1
        demand = self._planned.rows(rows)
        baseline = demand._replace(net_kw=demand.net_kw.copy())
        added_kw = {}
        moved_kw = {}
        for twin in self.dispatched:
            kw = twin.added(starts_s, seconds)
            untraded_kw = twin.added_with_no_market(starts_s, seconds)
            demand.net_kw[:, twin.bus] += kw
            baseline.net_kw[:, twin.bus] += untraded_kw
            added_kw[twin.id] = kw
            moved_kw[twin.id] = kw - untraded_kw
        return States(demand, baseline, self._shortage_kw[rows], added_kw, moved_kw)

    def consumer_columns(self, times_s: np.ndarray, states: States) -> Columns:
        """The draw of each buyer, tenant and colocation."""
        columns = {f"{b.id}_kw": b.draw.at(times_s) + states.added_kw.get(b.id, 0.0) for b in self.buyers}
        for tenant in self.tenants:
            columns[f"{tenant.id}_kw"] = draw_kw = tenant.draw.at(times_s)
            columns[f"{tenant.host}_kw"] = columns.get(f"{tenant.host}_kw", 0.0) + draw_kw
        return columns

    def run_until(self, now_s: float) -> None:
        for twin in self.dispatched:
            twin.run_until(now_s)

    def forget(self) -> None:
        for twin in self.dispatched:
            twin.forget()
        for response in self.operator.responses:
            response.forget()


def _check_names(argument: str, given: Iterable[str], known: list[str], kind: str) -> None:
    for name in given:
        if name not in known:
            cure = suggest(str(name), known) if known else "it has none"
            raise InputError(f"{argument}: the site has no {kind} '{name}'; {cure}")
