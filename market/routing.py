"""Routes a cluster's requests: a mixed-integer program on HiGHS.

Each site keeps a whole number of servers for each front end, as an M/M/1 queue whose delay, 1 / (service rate -
arrivals), and the transit time together meet the delay bound. That takes a few servers even with no arrivals.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import highspy
import numpy as np

from .cluster import Cluster, Unservable
from .program import SolverFailure

# Of the money at stake. A gap relative to the optimum would chase fractions of a cent where that is near zero.
_GAP = 2e-5
_LAST_RESORT_S = 20.0
_OPTIONS = {
    "output_flag": False,
    "mip_rel_gap": 0.0,
    "mip_max_nodes": 200,  # Ends a long search at the same point on any machine.
    "mip_heuristic_run_feasibility_jump": False,
}


@dataclass(frozen=True, eq=False)
class Routing:
    """The first two go by site and front end, and `power_kw` by site."""

    requests_per_s: np.ndarray
    active_servers: np.ndarray
    power_kw: np.ndarray


@dataclass(frozen=True)
class Leeway:
    """How far one site's power may go from `from_kw`, and what each kW down or up is worth."""

    from_kw: float
    down_kw: float
    up_kw: float
    down_value: float = 0.0
    up_value: float = 0.0


class Router:
    """Raises Unservable if a delay bound cannot be met at all."""

    def __init__(self, cluster: Cluster) -> None:
        self._sites = cluster.sites
        for site in cluster.sites:
            for front_end, transit_s in enumerate(site.transit_s, start=1):
                if transit_s >= site.max_delay_s:
                    raise Unservable(
                        f"the transit from front end {front_end} to {site.name} takes {transit_s:g} s, which leaves "
                        f"nothing of its delay bound of {site.max_delay_s:g} s"
                    )
        self._rate = np.array([[site.requests_per_server_s] for site in cluster.sites])
        self._spare = 1 / np.array([site.max_delay_s - np.array(site.transit_s) for site in cluster.sites])
        fewest = np.ceil(self._spare / self._rate - 1e-9)
        for site, count in zip(cluster.sites, fewest.sum(axis=1), strict=True):
            if count > site.servers:
                raise Unservable(
                    f"{site.name} needs {count:,.0f} servers for its delay bound alone, and has {site.servers:,}"
                )
        self.least_kw = np.array([site.power_kw(n.sum(), 0) for site, n in zip(cluster.sites, fewest, strict=True)])
        self.most_kw = np.array([s.power_kw(s.servers, s.servers * s.requests_per_server_s) for s in cluster.sites])
        self.capacity_per_s = float(sum(s.servers * s.requests_per_server_s for s in cluster.sites) - self._spare.sum())

        # Columns: busy servers and active servers by pair; then by site, kW down, kW up, and which of the two it is.
        pairs = self._spare.size
        sites = len(cluster.sites)
        self._busy, self._active = np.arange(2 * pairs, dtype=np.int32).reshape(2, sites, -1)
        self._down, self._up, self._rises = 2 * pairs + np.arange(3 * sites, dtype=np.int32).reshape(3, sites)
        self._highs = self._build(cluster.front_end_requests_per_s, fewest)

    def route(self, leeway: Sequence[Leeway], whole_servers: bool = True) -> Routing | None:
        """The routing of most value, or None if there is none. Fractions of servers are much quicker."""
        from_kw, down_kw, up_kw, down_value, up_value = np.array([list(vars(own).values()) for own in leeway]).T
        highs = self._highs
        moves = np.append(self._down, self._up)
        highs.changeColsBounds(len(moves), moves, np.zeros(len(moves)), np.append(down_kw, up_kw))
        highs.changeColsCost(len(moves), moves, -np.append(down_value, up_value))
        for row, site in enumerate(self._sites):
            highs.changeRowBounds(row, from_kw[row] - site.fixed_kw, from_kw[row] - site.fixed_kw)
        # A site must choose between down and up only where doing both at once would pay.
        whole = np.append(np.full(self._active.size, whole_servers), down_value + up_value > 1e-12)
        highs.changeColsIntegrality(len(whole), np.append(self._active, self._rises), whole.astype(np.uint8))
        highs.setOptionValue("mip_abs_gap", _GAP * float(np.maximum(abs(down_value), abs(up_value)) @ self.most_kw))
        highs.setOptionValue("time_limit", highs.getRunTime() + _LAST_RESORT_S)
        if whole.any():
            highs.clearSolver()  # So that the answer does not depend on the question before.
        highs.run()

        if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            return None
        if not highs.getSolution().value_valid:
            raise SolverFailure(f"HiGHS ended with '{highs.modelStatusToString(highs.getModelStatus())}'")
        solution = np.array(highs.getSolution().col_value)
        requests = solution[self._busy] * self._rate
        active = solution[self._active]
        if whole_servers:
            # The solver's tolerance must not eat into a delay bound.
            requests = np.minimum(requests, np.rint(active) * self._rate - self._spare).clip(min=0)
            # Where a server that is on costs nothing more, the solver's count is arbitrary.
            free = np.array([[site.kw_per_active == 0] for site in self._sites])
            active = np.where(free, np.ceil((requests + self._spare) / self._rate - 1e-9), np.rint(active)).astype(int)
        totals = zip(self._sites, active.sum(axis=1), requests.sum(axis=1), strict=True)
        return Routing(requests, active, np.array([site.power_kw(on, load) for site, on, load in totals]))

    def _build(self, loads: Sequence[float], fewest: np.ndarray) -> highspy.Highs:
        busy = self._busy
        active = self._active
        down = self._down
        up = self._up
        rises = self._rises
        lower = np.zeros(rises[-1] + 1)
        upper = np.ones(rises[-1] + 1)
        lower[active] = fewest
        upper[busy] = upper[active] = [[site.servers] for site in self._sites]
        highs = highspy.Highs()
        for option, setting in _OPTIONS.items():
            highs.setOptionValue(option, setting)
        highs.addVars(len(upper), lower, upper)

        def row(low: float, high: float, *terms: tuple) -> None:
            columns = np.hstack([columns for columns, _ in terms])
            factors = np.hstack([np.broadcast_to(factor, np.shape(columns)) for columns, factor in terms])
            highs.addRow(low, high, len(columns), columns, factors.astype(float))

        for k, site in enumerate(self._sites):  # The first rows: each site's power, which `route` sets.
            row(0, 0, (active[k], site.kw_per_active), (busy[k], site.kw_per_busy), (down[k], 1), (up[k], -1))
        for front_end, load in enumerate(loads):
            row(load, load, (busy[:, front_end], self._rate[:, 0]))
        for k, site in enumerate(self._sites):
            for f in range(len(loads)):
                row(self._spare[k, f] / site.requests_per_server_s, np.inf, (active[k, f], 1), (busy[k, f], -1))
            row(0, site.servers, (active[k], 1))
            row(-np.inf, 0, (up[k], 1), (rises[k], -self.most_kw[k]))
            row(-np.inf, self.most_kw[k], (down[k], 1), (rises[k], self.most_kw[k]))
        return highs
