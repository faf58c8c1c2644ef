"""One demand-response event: what the cluster does with each coalition of retailers, and who gains what."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from .cluster import Cluster, Instruction, Unservable
from .routing import Leeway, Router, Routing


@dataclass(frozen=True, eq=False)
class Outcome:
    """Energies and retailers' profits go by site. The cluster's profit is what its retail bills fall by."""

    routing: Routing
    change_kwh: np.ndarray
    retailer_profit: np.ndarray
    cluster_profit: float

    @property
    def total_profit(self) -> float:
        return float(self.retailer_profit.sum()) + self.cluster_profit


class Shift:
    """An event of `hours`. A site whose retailer has no instruction stays at its baseline. Raises Unservable."""

    def __init__(self, cluster: Cluster, instructions: Mapping[str, Instruction], hours: float = 1.0) -> None:
        self.cluster, self.instructions, self._hours = cluster, instructions, hours
        self._router = Router(cluster)
        self.baseline = self._find_baseline()
        pairs = zip(cluster.sites, self.baseline.power_kw.tolist(), strict=True)
        self.baseline_kw = np.array([kw if site.baseline_kw is None else site.baseline_kw for site, kw in pairs])

    def respond(self, retailers: Collection[str] | None = None, whole_servers: bool = True) -> Outcome:
        """The most that the cluster and these retailers (by default, all) can gain together."""
        taking_part = {name: own for name, own in self.instructions.items() if retailers is None or name in retailers}
        leeway = [self._leeway(k, taking_part.get(site.name)) for k, site in enumerate(self.cluster.sites)]
        routing = self._router.route(leeway, whole_servers) if taking_part else None
        outcome = routing and self._outcome(routing, [site.name in taking_part for site in self.cluster.sites])
        nothing = np.zeros(len(leeway))
        return outcome if outcome and outcome.total_profit > 0 else Outcome(self.baseline, nothing, nothing, 0.0)

    def alone(self, retailer: str) -> Outcome:
        """One retailer offers the cluster half of its own gain on each kWh, and the cluster suits itself.

        It does not ask the other retailers, so their profits follow as they may. The payment is in the profits.
        """
        own = self.instructions[retailer]
        names = [site.name for site in self.cluster.sites]
        rates = max(own.reduction_profit_per_kwh, 0) / 2, max(own.increase_profit_per_kwh, 0) / 2
        offer = Instruction(*rates, own.max_reduction_kwh, own.max_increase_kwh)
        silence = Instruction(0, 0, np.inf, np.inf)
        routing = self._router.route(
            [self._leeway(k, offer if name == retailer else silence) for k, name in enumerate(names)]
        )
        outcome = self._outcome(routing or self.baseline, [True] * len(names))
        paid = offer.profit(outcome.change_kwh[names.index(retailer)])
        return _paying(outcome, paid * (np.array(names) == retailer))

    def _leeway(self, index: int, instruction: Instruction | None) -> Leeway:
        site = self.cluster.sites[index]
        from_kw = float(self.baseline_kw[index])
        # Whole servers cannot hit a given energy exactly, so every limit allows one busy server either way.
        slack_kw = site.kw_per_active + site.kw_per_busy
        if instruction is None:
            return Leeway(from_kw, slack_kw, slack_kw)
        return Leeway(
            from_kw,
            max(instruction.max_reduction_kwh / self._hours, slack_kw),
            max(instruction.max_increase_kwh / self._hours, slack_kw),
            instruction.reduction_profit_per_kwh + site.retail_price_per_kwh,
            instruction.increase_profit_per_kwh - site.retail_price_per_kwh,
        )

    def _outcome(self, routing: Routing, counted: list[bool]) -> Outcome:
        change_kwh = (routing.power_kw - self.baseline_kw) * self._hours * counted + 0.0
        sites = self.cluster.sites
        silence = Instruction(0, 0, 0, 0)
        profit = [
            self.instructions.get(site.name, silence).profit(kwh) for site, kwh in zip(sites, change_kwh, strict=True)
        ]
        return Outcome(
            routing, change_kwh, np.array(profit), -float(change_kwh @ [s.retail_price_per_kwh for s in sites])
        )

    def _find_baseline(self) -> Routing:
        sites, router = self.cluster.sites, self._router
        cheapest = [Leeway(0.0, 0.0, np.inf, up_value=-site.retail_price_per_kwh) for site in sites]
        leeway = list(cheapest)
        for k, site in enumerate(sites):
            if site.baseline_kw is not None:
                slack_kw = site.kw_per_active + site.kw_per_busy
                if not router.least_kw[k] - slack_kw <= site.baseline_kw <= router.most_kw[k]:
                    can = f"{router.least_kw[k]:,.1f} to {router.most_kw[k]:,.1f} kW"
                    raise Unservable(f"{site.name}'s baseline is {site.baseline_kw:,.1f} kW, and it can draw {can}")
                leeway[k] = Leeway(site.baseline_kw, slack_kw, slack_kw)
        if routing := router.route(leeway):
            return routing
        load = f"the front ends' {sum(self.cluster.front_end_requests_per_s):,.0f} requests a second"
        if not router.route(cheapest):
            raise Unservable(
                f"the sites cannot serve {load}: within their delay bounds they take about {router.capacity_per_s:,.0f}"
            )
        raise Unservable(f"no routing of {load} gives the sites their baselines. Correct those, or leave them out")


def paid_for_reduction(outcome: Outcome, reward_per_kwh: float) -> Outcome:
    """The traditional payment: each retailer pays the cluster for what its own site went down by."""
    return _paying(outcome, reward_per_kwh * (-outcome.change_kwh).clip(min=0))


def _paying(outcome: Outcome, paid: np.ndarray) -> Outcome:
    return Outcome(
        outcome.routing, outcome.change_kwh, outcome.retailer_profit - paid, outcome.cluster_profit + paid.sum()
    )
