"""A site: its tables, the checks that span them, and what follows from them."""

from dataclasses import replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from ...grid import Feeder
from ...market import Cluster, DataCenter, Mode, Shift, Unservable
from ...settlement import OPERATOR, SUPPLIER, RuleError
from ...settlement.events import CLUSTER
from ...settlement.rules import check_rule
from ..errors import suggest
from ..fields import MAX_KW, Conflict, Place, Section
from .cluster import ClusterSection
from .devices import Input, Modbus, Villas
from .feeder import FeederSection
from .operator import OperatorSection
from .participants import Battery, Buyer, Colocation, Pool, Tenant, Unit
from .sections import (
    ContractsSection,
    MarketSection,
    PlanningSection,
    PricesSection,
    SettlementSection,
    StalenessSection,
)
from .simulation import SimulationSection
from .wiring import check_wiring

MAX_PARTICIPANTS = 2000


class Site(Section):
    model_config = ConfigDict(defer_build=False)  # Until it is built, `help` and editors see none of its parameters.

    version: Literal[1] = 1
    name: str = Field(pattern=r"^[A-Za-z0-9_-]{1,64}$")
    currency: str = Field(default="USD", pattern=r"^[A-Z]{3}$")
    feeder: FeederSection = FeederSection()
    market: MarketSection = MarketSection()
    settlement: SettlementSection = SettlementSection()
    prices: PricesSection = PricesSection()
    contracts: ContractsSection = ContractsSection()
    staleness: StalenessSection = StalenessSection()
    simulation: SimulationSection = SimulationSection()
    planning: PlanningSection = PlanningSection()
    buyers: list[Buyer] = []
    pools: list[Pool] = []
    batteries: list[Battery] = []
    operator: OperatorSection = OperatorSection()
    colocations: list[Colocation] = []
    cluster: ClusterSection | None = None
    inputs: list[Input] = []
    villas: list[Villas] = []
    modbus: list[Modbus] = []

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.members:
            raise Conflict(
                ("buyers",), "the site has no participant. Add [[buyers]], [[pools]], [[batteries]] or [[colocations]]"
            )
        if len(self.members) + len(self.tenants) > MAX_PARTICIPANTS:
            raise Conflict(("buyers",), f"a site has at most {MAX_PARTICIPANTS:,} participants. Split it")
        self._check_names()
        self._check_cluster()
        check_wiring(self.inputs, {"villas": self.villas, "modbus": self.modbus}, self.most_kw, self.set_points)
        for topic in self.staleness.topics.keys() - self.most_kw.keys():
            raise Conflict(("staleness", "topics", topic), f"is no input of the site; {suggest(topic, self.most_kw)}")
        try:
            check_rule(self.settlement.rule, len(self.members), self.prices.fixed.penalties)
        except RuleError as error:
            raise Conflict(("settlement", "rule"), str(error)) from None
        for index, buyer in enumerate(self.buyers):
            if self.load_kw[buyer.id] <= 0:
                raise Conflict(("buyers", index, "bus"), f"the feeder has no load at bus {buyer.bus}. Give load_kw")
        for table in ("buyers", "pools", "colocations"):
            for index, member in enumerate(getattr(self, table)):
                if abs(member.contract_kw or 0.0) > (most_kw := self.most_contract_kw[member.id]):
                    raise Conflict(
                        (table, index, "contract_kw"),
                        f"is far beyond what {member.id} can draw; the limit is {most_kw:,.0f} kW. Check the unit",
                    )
        for index, pool in enumerate(self.pools):
            if pool.model.kw_per_server > self.market.ramp_kw_per_cycle:
                raise Conflict(
                    ("pools", index, "busy_w"),
                    f"one server sheds {pool.model.kw_per_server:g} kW, which is more than a cycle allows. "
                    "Raise market.ramp_kw_per_cycle",
                )
        return self

    def _check_names(self) -> None:
        places: list[tuple[Place, Buyer | Pool | Battery | Colocation | Tenant]] = []
        for table in ("buyers", "pools", "batteries", "colocations"):
            for index, member in enumerate(getattr(self, table)):
                self.feeder.check_bus(self.grid, member.bus, (table, index, "bus"))
                places.append(((table, index), member))
                places += [((table, index, "tenants", n), t) for n, t in enumerate(getattr(member, "tenants", ()))]
        for place, bus in self.simulation.named_buses:
            self.feeder.check_bus(self.grid, bus, place)
        taken = {OPERATOR, SUPPLIER, CLUSTER, *(own.name for own in (self.cluster.sites if self.cluster else ()))}
        for place, holder in places:
            if holder.id in taken:
                raise Conflict((*place, "id"), f"'{holder.id}' is another account's name. Choose a new one")
            taken.add(holder.id)
        for name in self.adopters:
            if name not in self.contract_kw:
                raise Conflict(("planning", "adopt"), f"there is no member '{name}'; {suggest(name, self.contract_kw)}")

    def _check_cluster(self) -> None:
        free = [pool.id for pool in self.pools]
        for index, own in enumerate(self.cluster.sites if self.cluster else ()):
            if own.name in (OPERATOR, SUPPLIER):
                raise Conflict(("cluster", "sites", index, "name"), "is another account's name. Choose a new one")
            if own.pool is not None and own.pool not in free:
                cure = suggest(own.pool, free) if free else "add one under [[pools]]"
                raise Conflict(
                    ("cluster", "sites", index, "pool"), f"no pool '{own.pool}' is free for this site; {cure}"
                )
            free = [pool for pool in free if pool != own.pool]
        try:
            _ = self.data_centers
        except Unservable as cause:
            raise Conflict(("cluster",), str(cause)) from None

    @cached_property
    def grid(self) -> Feeder:
        # How far trades can move each member's draw, so that limits out of their reach can be left out.
        reach_kw = [buyer.reach_kw for buyer in self.buyers]
        reach_kw += [pool.model.power_kw(pool.servers) for pool in self.pools]
        reach_kw += [2 * battery.power_kw for battery in self.batteries]
        reach_kw += [0.0 for _ in self.colocations]
        return self.feeder.build([member.bus for member in self.members], reach_kw)

    @cached_property
    def traders(self) -> list[Buyer | Pool | Battery]:
        """Those in the 10 ms market. `members` starts with these, and `units` with the members."""
        return [*self.buyers, *self.pools, *self.batteries]

    @cached_property
    def dispatched(self) -> list[str]:
        """The addresses to which dispatch goes."""
        operator = [OPERATOR] if self.operator.trades else []
        return [*(trader.id for trader in self.traders), *operator]

    @cached_property
    def members(self) -> list[Buyer | Pool | Battery | Colocation]:
        """Those with a contract, who share the imbalance."""
        return [*self.traders, *self.colocations]

    @cached_property
    def tenants(self) -> list[Tenant]:
        return [tenant for colocation in self.colocations for tenant in colocation.tenants]

    @cached_property
    def units(self) -> tuple[Unit, ...]:
        return (
            *(Unit(buyer.id, "buyer", buyer.bus, self.load_kw[buyer.id]) for buyer in self.buyers),
            *(Unit(pool.id, "pool", pool.bus, pool.full_kw) for pool in self.pools),
            *(Unit(battery.id, "battery", battery.bus, 0.0) for battery in self.batteries),
            *(Unit(host.id, "colocation", host.bus, 0.0) for host in self.colocations),
            *(Unit(t.id, "tenant", host.bus, t.nominal_kw, host.id) for host in self.colocations for t in host.tenants),
        )

    @cached_property
    def pool_of(self) -> dict[str, Pool]:
        """The pool of each cluster site that is on this feeder."""
        sites = self.cluster.sites if self.cluster else ()
        return {own.name: pool for own in sites for pool in self.pools if pool.id == own.pool}

    @cached_property
    def data_centers(self) -> Cluster:
        """The cluster, with every site's baseline worked out."""
        if not self.cluster:
            return Cluster((), ())
        sites = tuple(own.data_center(own.baseline_kw, self.pool_of.get(own.name)) for own in self.cluster.sites)
        cluster = Cluster(tuple(self.cluster.front_end_requests_per_s), sites)
        baselines = zip(sites, Shift(cluster, {}).baseline_kw.tolist(), strict=True)
        return replace(cluster, sites=tuple(replace(own, baseline_kw=kw) for own, kw in baselines))

    @property
    def remote_sites(self) -> list[DataCenter]:
        """The cluster's sites that are not on this feeder. Each reports on a pool topic of its own name."""
        return [own for own in self.data_centers.sites if own.name not in self.pool_of]

    @cached_property
    def most_kw(self) -> dict[str, float]:
        """For each measurement's topic, the size past which it is not believed."""
        most = {f"wind/{buyer.id}": buyer.most_wind_kw for buyer in self.buyers if buyer.has_turbine}
        most |= {f"solar/{buyer.id}": 2 * buyer.solar_kw for buyer in self.buyers if buyer.solar_kw}
        most |= {f"battery/{battery.id}": 2 * battery.power_kw for battery in self.batteries}
        most["head"] = MAX_KW  # The controller judges this meter itself, and says what is wrong with it.
        most |= {f"pool/{pool.id}": 2 * pool.model.power_kw(pool.servers) for pool in self.pools}
        most |= {
            f"pool/{own.name}": 2 * own.power_kw(own.servers, own.servers * own.requests_per_server_s)
            for own in self.remote_sites
        }
        most |= {
            f"tenant/{t.id}": 2 * max(float(t.net_kw(t.model.capacity_per_s, 0)), t.peak_wind_kw) for t in self.tenants
        }
        at_bus = [
            10 * max(kw, 100.0)
            for kw in map(max, self.grid.load_kw, self.grid.generation_kw, map(abs, self.grid.load_kvar))
        ]
        for unit in self.units:
            at_bus[self.grid.index[unit.bus]] += most.get(f"{unit.kind}/{unit.id}", 10 * unit.nominal_kw)
        for buyer in self.buyers:
            if buyer.export:
                at_bus[self.grid.index[buyer.bus]] += buyer.most_wind_kw + 2 * buyer.solar_kw
        return most | {f"meter/{bus}": kw for bus, kw in zip(self.grid.buses, at_bus, strict=True)}

    @cached_property
    def most_contract_kw(self) -> dict[str, float]:
        """For each member, the size past which a contract is not believed. It is that of a reading."""
        most = {member.id: 0.0 for member in self.members}
        for unit in self.units:
            if unit.kind == "buyer":
                most[unit.id] = self.most_kw[f"meter/{unit.bus}"]
            elif unit.kind != "colocation":
                most[unit.host or unit.id] += self.most_kw[f"{unit.kind}/{unit.id}"]
        return most

    @cached_property
    def billed_meters(self) -> frozenset[str]:
        """The addresses of those whose readings become money."""
        return frozenset(str(buyer.bus) for buyer in self.buyers)

    @property
    def set_points(self) -> list[str]:
        """The signals that a device can be sent."""
        fields = {buyer.id: ["covered_kw"] for buyer in self.buyers}
        fields |= {buyer.id: ["covered_kw", "curtailed_kw"] for buyer in self.buyers if buyer.export}
        fields |= {pool.id: ["reduction_kw", "busy_servers", "p_kw", "position_kw"] for pool in self.pools}
        fields |= {battery.id: ["p_kw", "position_kw"] for battery in self.batteries}
        fields[OPERATOR] = ["position_kw", "target_kw"]
        return [
            f"dispatch/{name}/{field}"
            for name in self.dispatched
            for field in (*fields[name], "price_per_mwh", "cycle")
        ]

    @property
    def has_devices(self) -> bool:
        return bool(self.inputs or self.villas or self.modbus)

    @property
    def adopters(self) -> list[str]:
        """The members whose planned bid becomes their contract."""
        return [host.id for host in self.colocations] if self.planning.adopt is None else self.planning.adopt

    @cached_property
    def load_kw(self) -> dict[str, float]:
        """Each buyer's nominal load. Those without their own share the feeder's load at their bus equally."""
        sharing = [buyer.bus for buyer in self.buyers if buyer.load_kw is None]
        return {
            b.id: b.load_kw or self.grid.load_kw[self.grid.index[b.bus]] / sharing.count(b.bus) for b in self.buyers
        }

    @cached_property
    def background_kw(self) -> tuple[float, ...]:
        """The nominal load at each bus that belongs to no participant, less the feeder's own generation there."""
        background = np.array(self.grid.load_kw)
        background[[self.grid.index[buyer.bus] for buyer in self.buyers if buyer.load_kw is None]] = 0.0
        return tuple((background - self.grid.generation_kw).tolist())

    @cached_property
    def contract_kw(self) -> dict[str, float]:
        """Each member's contract where no topic, file or plan gives another."""
        pairs = zip(self.members, self.units, strict=False)
        return {m.id: unit.nominal_kw if m.contract_kw is None else m.contract_kw for m, unit in pairs}

    def with_mode(self, mode: Mode | None) -> Self:
        return self.model_copy(update={"market": self.market.model_copy(update={"mode": mode or self.market.mode})})
