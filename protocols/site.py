"""The site file's tables and keys, with their ranges and defaults."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from ..grid import Feeder, load_feeder, rotor_power_kw
from ..market import Mode, ServerPool
from ..settlement import OPERATOR, SUPPLIER, Prices
from .clock import CYCLES_PER_MINUTE

MAX_KW = 1e7
MAX_PRICE_PER_MWH = 1e6

Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,64}$")]
Positive = Annotated[float, Field(gt=0)]
Kilowatts = Annotated[float, Field(ge=0, le=MAX_KW)]
Price = Annotated[float, Field(ge=-MAX_PRICE_PER_MWH, le=MAX_PRICE_PER_MWH)]
Place = tuple[str | int, ...]


class Conflict(ValueError):
    """Keys that are each in range but cannot hold together. `place` is the one to change, from the table at hand."""

    def __init__(self, place: Place, message: str) -> None:
        super().__init__(message)
        self.place = place


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class Rating(Section):
    from_bus: int
    to_bus: int
    max_a: Positive


class FeederSection(Section):
    network: Literal["case33bw"] = "case33bw"
    min_voltage_pu: float = Field(default=0.9, gt=0, lt=1)
    max_voltage_pu: float = Field(default=1.1, ge=1, le=2)
    ratings: list[Rating] = []

    def build(self) -> Feeder:
        feeder = load_feeder(self.network)
        max_a = {frozenset((rating.from_bus, rating.to_bus)): rating.max_a for rating in self.ratings}
        lines = [
            replace(line, max_a=max_a.get(frozenset((line.from_bus, line.to_bus)), line.max_a)) for line in feeder.lines
        ]
        return replace(
            feeder, lines=tuple(lines), min_voltage_pu=self.min_voltage_pu, max_voltage_pu=self.max_voltage_pu
        )


class MarketSection(Section):
    mode: Mode = "loss-aware"
    ramp_kw_per_cycle: Positive = 10.0
    valid_for_s: float = Field(default=5.0, ge=2, le=3600)
    require_reports: bool = False


class SettlementSection(Section):
    period_minutes: Literal[15, 60] = 60
    rule: Literal["cost-causation"] = "cost-causation"
    wait_s: float = Field(default=90.0, ge=0, le=86_400)
    max_reading_gap_s: float = Field(default=180.0, ge=1, le=3600)

    @property
    def period_cycles(self) -> int:
        return self.period_minutes * CYCLES_PER_MINUTE


class PricesSection(Section):
    day_ahead_per_mwh: Price = 19.0
    shortfall_per_mwh: Price = 29.0
    surplus_per_mwh: Price = 9.0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.shortfall_per_mwh < self.surplus_per_mwh:
            raise Conflict(
                ("shortfall_per_mwh",),
                f"must be at least surplus_per_mwh ({self.surplus_per_mwh:g}), or members would gain by leaving",
            )
        return self

    @property
    def fixed(self) -> Prices:
        return Prices(self.day_ahead_per_mwh, self.shortfall_per_mwh, self.surplus_per_mwh)


class Buyer(Section):
    id: Name
    bus: int
    turbine_radius_m: float = Field(gt=0, le=200)
    power_coefficient: float = Field(default=0.40, gt=0, le=0.593)  # The Betz limit.
    air_density_kg_m3: float = Field(default=1.225, gt=0, le=2)
    wind_offset_days: float = Field(default=0.0, ge=0, le=366)
    bid_per_mwh: float = Field(default=1000.0, gt=0, le=MAX_PRICE_PER_MWH)
    contract_kw: Kilowatts = 0.0
    load_kw: float | None = Field(default=None, gt=0, le=MAX_KW)

    def wind_kw(self, speed_m_s: float) -> float:
        return rotor_power_kw(speed_m_s, self.turbine_radius_m, self.power_coefficient, self.air_density_kg_m3)


class Pool(Section):
    id: Name
    bus: int
    servers: int = Field(gt=0, le=10**8)
    idle_w: float = Field(default=100.0, ge=0)
    busy_w: Positive = 200.0
    pue: float = Field(default=1.2, ge=1, le=5)
    requests_per_server_s: Positive = 0.1
    revenue_per_request: Positive = 0.00007
    energy_price_per_mwh: Price = 19.0
    bid_formula: Literal["break-even", "literal"] = "break-even"
    deadline_s: Positive = 30.0
    requests_per_s: Positive | None = None
    contract_kw: Kilowatts | None = None

    @model_validator(mode="after")
    def _can_sell(self) -> Self:
        if self.busy_w <= self.idle_w:
            raise Conflict(("busy_w",), f"must be above idle_w ({self.idle_w:g}), or idling saves nothing")
        if not 0 < self.bid_per_mwh <= MAX_PRICE_PER_MWH:
            raise Conflict(
                ("revenue_per_request",),
                f"gives a bid of {self.bid_per_mwh:,.2f} per MWh, and a bid must be above 0 and at most a million. "
                "Check it against requests_per_server_s and energy_price_per_mwh",
            )
        return self

    @cached_property
    def model(self) -> ServerPool:
        return ServerPool(**self.model_dump(include=set(ServerPool.__dataclass_fields__)))

    @property
    def bid_per_mwh(self) -> float:
        literal = self.bid_formula == "literal"
        return self.model.literal_bid_per_mwh() if literal else self.model.break_even_per_mwh()

    @cached_property
    def arrivals_per_s(self) -> float:
        return self.requests_per_s or 1.2 * self.servers * self.requests_per_server_s

    @cached_property
    def full_service(self) -> int:
        """The servers that the arrivals keep busy."""
        return min(self.servers, math.floor(self.arrivals_per_s / self.requests_per_server_s + 1e-9))

    @cached_property
    def full_kw(self) -> float:
        return self.model.power_kw(self.full_service)

    @property
    def flexible_kw(self) -> float:
        return self.full_service * self.model.kw_per_server


class Site(Section):
    version: Literal[1] = 1
    name: Name
    currency: str = Field(default="USD", pattern=r"^[A-Z]{3}$")
    feeder: FeederSection = FeederSection()
    market: MarketSection = MarketSection()
    settlement: SettlementSection = SettlementSection()
    prices: PricesSection = PricesSection()
    buyers: list[Buyer] = []
    pools: list[Pool] = []

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.members:
            raise Conflict(("buyers",), "the site has no participant. Add a [[buyers]] or [[pools]] table")
        self._check_ratings()
        taken = {OPERATOR, SUPPLIER}
        for table, members in (("buyers", self.buyers), ("pools", self.pools)):
            for index, member in enumerate(members):
                if member.id in taken:
                    raise Conflict((table, index, "id"), f"'{member.id}' is another account's name. Choose a new one")
                taken.add(member.id)
                if member.bus not in self.grid.buses:
                    buses = f"{self.feeder.network} has buses 1 to {len(self.grid.buses)}"
                    raise Conflict((table, index, "bus"), f"there is no bus {member.bus}; {buses}")
        for index, buyer in enumerate(self.buyers):
            if self.load_kw[buyer.id] <= 0:
                raise Conflict(("buyers", index, "bus"), f"the feeder has no load at bus {buyer.bus}. Give load_kw")
        for index, pool in enumerate(self.pools):
            if pool.model.kw_per_server > self.market.ramp_kw_per_cycle:
                raise Conflict(
                    ("pools", index, "busy_w"),
                    f"one server sheds {pool.model.kw_per_server:g} kW, which is more than a cycle allows. "
                    "Raise market.ramp_kw_per_cycle",
                )
        return self

    def _check_ratings(self) -> None:
        rated = set()
        for index, rating in enumerate(self.feeder.ratings):
            ends, place = frozenset((rating.from_bus, rating.to_bus)), ("feeder", "ratings", index, "to_bus")
            near = [line for line in self.grid.lines if ends & {line.from_bus, line.to_bus}]
            if not any(ends == {line.from_bus, line.to_bus} for line in near):
                cure = f"Lines at those buses: {', '.join(line.name for line in near) or 'none'}"
                raise Conflict(place, f"no line joins buses {rating.from_bus} and {rating.to_bus}. {cure}")
            if ends in rated:
                raise Conflict(place, "this line is rated twice. Remove one table")
            rated.add(ends)

    @cached_property
    def grid(self) -> Feeder:
        return self.feeder.build()

    @cached_property
    def members(self) -> list[Buyer | Pool]:
        """Buyers, then pools: the order of every array that goes by participant."""
        return [*self.buyers, *self.pools]

    @cached_property
    def load_kw(self) -> dict[str, float]:
        """Each buyer's nominal load. Those without their own share the feeder's load at their bus equally."""
        sharing = [buyer.bus for buyer in self.buyers if buyer.load_kw is None]
        return {b.id: b.load_kw or self.grid.load_kw[b.bus - 1] / sharing.count(b.bus) for b in self.buyers}

    @cached_property
    def background_kw(self) -> tuple[float, ...]:
        """The nominal load at each bus that belongs to no participant."""
        background = np.array(self.grid.load_kw)
        background[[buyer.bus - 1 for buyer in self.buyers if buyer.load_kw is None]] = 0.0
        return tuple(background.tolist())

    @cached_property
    def contract_kw(self) -> dict[str, float]:
        pools = {pool.id: pool.full_kw if pool.contract_kw is None else pool.contract_kw for pool in self.pools}
        return {buyer.id: buyer.contract_kw for buyer in self.buyers} | pools

    def with_mode(self, mode: Mode | None) -> Self:
        return self.model_copy(update={"market": self.market.model_copy(update={"mode": mode or self.market.mode})})
