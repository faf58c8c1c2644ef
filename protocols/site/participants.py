"""The site file's participants."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, ValidationError, ValidatorFunctionWrapHandler, WrapValidator, model_validator

from ...grid import power_curve, rotor_power_kw
from ...market import ServerPool, TenantServers
from ...market.battery import Storage
from ...market.pool import Tier
from ..fields import MAX_KW, MAX_PRICE_PER_MWH, Conflict, FileName, Id, Kilowatts, Positive, Power, Price, Section
from ..files.hints import FileHints
from .feeder import Bus
from .simulation import SimulatedBatteryKeys, SimulatedBuyerKeys, SimulatedPoolKeys
from .turbines import Turbine


@dataclass(frozen=True)
class Unit:
    """Anything with a draw or an account of its own. A colocation draws only through the tenants whose `host` it is."""

    id: str
    kind: Literal["buyer", "pool", "battery", "colocation", "tenant"]
    bus: Bus
    nominal_kw: float
    host: str | None = None


def _price_or_avoided_cost(value: Any, check: ValidatorFunctionWrapHandler) -> Any:
    """One fault in place of one for each of the two forms."""
    try:
        return check(value)
    except ValidationError:
        raise ValueError('must be a price above 0 and at most a million, or "avoided-cost"') from None


BuyerBid = Annotated[
    Annotated[float, Field(gt=0, le=MAX_PRICE_PER_MWH)] | Literal["avoided-cost"], WrapValidator(_price_or_avoided_cost)
]


class Buyer(Turbine, SimulatedBuyerKeys):
    """A consumer with a turbine, panels or both behind its meter. `solar_kw` is the panels' peak power."""

    id: Id
    bus: Bus
    turbine_radius_m: float | None = Field(default=None, gt=0, le=200)
    power_coefficient: float = Field(default=0.40, gt=0, le=0.593)  # The Betz limit.
    air_density_kg_m3: float = Field(default=1.225, gt=0, le=2)
    bid_per_mwh: BuyerBid = 1000.0
    contract_kw: Kilowatts = 0.0
    load_kw: float | None = Field(default=None, gt=0, le=MAX_KW)
    solar_kw: Kilowatts = 0.0
    export: bool = False
    curtail_per_mwh: float = Field(default=500.0, ge=0, le=MAX_PRICE_PER_MWH)

    @model_validator(mode="after")
    def _generates(self) -> Self:
        if self.turbine_radius_m is not None and self.power_curve is not None:
            raise Conflict(("turbine_radius_m",), "give this or power_curve, and only one of the two")
        if not (self.has_turbine or self.solar_kw):
            raise Conflict(("turbine_radius_m",), "give this or power_curve for a turbine, or solar_kw for panels")
        return self

    @property
    def has_turbine(self) -> bool:
        return self.turbine_radius_m is not None or self.power_curve is not None

    def wind_kw(self, speed_m_s: float) -> float:
        """From the measured speed."""
        if not self.has_turbine:
            return 0.0
        if self.turbine_radius_m is None:
            return float(self.on_curve_kw(speed_m_s))
        at_hub_m_s = speed_m_s * self.shear
        return rotor_power_kw(at_hub_m_s, self.turbine_radius_m, self.power_coefficient, self.air_density_kg_m3)

    @property
    def reach_kw(self) -> float:
        """How far its draw can be from the feeder's own load at its bus."""
        exported_kw = self.most_wind_kw + self.solar_kw if self.export else 0.0
        return (self.load_kw or 0.0) + exported_kw

    @property
    def most_wind_kw(self) -> float:
        return 2 * self.curve_peak_kw or self.wind_kw(120.0)


class TierKeys(Section):
    share: float = Field(gt=0, le=1)
    revenue_per_request: Positive


class Pool(SimulatedPoolKeys):
    id: Id
    bus: Bus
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
    response_s: float = Field(default=0.0, ge=0, le=60)
    margin: float = Field(default=0.0, ge=0, le=100)
    tiers: list[TierKeys] = Field(default=[], max_length=16)

    @model_validator(mode="after")
    def _can_sell(self) -> Self:
        if self.busy_w <= self.idle_w:
            raise Conflict(("busy_w",), f"must be above idle_w ({self.idle_w:g}), or idling saves nothing")
        if (shares := sum(tier.share for tier in self.tiers)) > 1 + 1e-6:
            raise Conflict(("tiers",), f"the shares add up to {shares:g}. They are parts of 1")
        priced = [(("tiers", index), tier) for index, tier in enumerate(self.tiers)]
        for place, earner in [*priced, ((), self)]:
            if not 0 < (bid := self._bid_at(earner.revenue_per_request)) <= MAX_PRICE_PER_MWH:
                raise Conflict(
                    (*place, "revenue_per_request"),
                    f"gives a bid of {bid:,.2f} per MWh, and a bid must be above 0 and at most a million. "
                    "Check it against requests_per_server_s and energy_price_per_mwh",
                )
        return self

    @cached_property
    def model(self) -> ServerPool:
        return ServerPool(**self.model_dump(include=set(ServerPool.__dataclass_fields__)))

    @property
    def bid_per_mwh(self) -> float:
        """The price of the first kW that it sheds."""
        return self.shedding_order[0].bid_per_mwh

    @cached_property
    def shedding_order(self) -> list[Tier]:
        """Its tiers, cheapest first. The servers that no tier names earn the pool's own revenue a request."""
        shares = [(tier.revenue_per_request, tier.share) for tier in self.tiers]
        if (rest := 1 - sum(tier.share for tier in self.tiers)) > 1e-6:
            shares.append((self.revenue_per_request, rest))
        return [Tier(share, revenue, self._bid_at(revenue)) for revenue, share in sorted(shares)]

    def _bid_at(self, revenue_per_request: float) -> float:
        model = replace(self.model, revenue_per_request=revenue_per_request)
        bid = model.literal_bid_per_mwh() if self.bid_formula == "literal" else model.break_even_per_mwh()
        return bid * (1 + self.margin)

    @cached_property
    def arrivals_per_s(self) -> float:
        return self.requests_per_s or 1.2 * self.servers * self.requests_per_server_s

    @cached_property
    def full_service(self) -> int:
        return self.busy_with(self.arrivals_per_s)

    def busy_with(self, arrivals_per_s: float) -> int:
        """The servers that these arrivals keep busy."""
        return min(self.servers, math.floor(arrivals_per_s / self.requests_per_server_s + 1e-6))

    @cached_property
    def full_kw(self) -> float:
        return self.model.power_kw(self.full_service)

    @property
    def flexible_kw(self) -> float:
        return self.full_service * self.model.kw_per_server


class Battery(SimulatedBatteryKeys):
    """`stored_kwh` is its charge until it reports another."""

    id: Id
    bus: Bus
    power_kw: float = Field(gt=0, le=MAX_KW)
    capacity_kwh: float = Field(gt=0, le=1e9)
    stored_kwh: float | None = Field(default=None, ge=0)
    efficiency: float = Field(default=0.9, ge=0.1, le=1)
    wear_per_mwh: float = Field(default=30.0, ge=0, le=MAX_PRICE_PER_MWH)
    margin: float = Field(default=0.0, ge=0, le=100)
    response_s: float = Field(default=0.0, ge=0, le=60)

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.start_kwh > self.capacity_kwh:
            raise Conflict(("stored_kwh",), f"must be at most capacity_kwh ({self.capacity_kwh:g})")
        return self

    @cached_property
    def model(self) -> Storage:
        return Storage(self.power_kw, self.capacity_kwh, self.efficiency, self.wear_per_mwh)

    @property
    def start_kwh(self) -> float:
        return self.capacity_kwh / 2 if self.stored_kwh is None else self.stored_kwh

    @property
    def contract_kw(self) -> float:
        """It buys nothing ahead. Its trades move a contract to it and from it."""
        return 0.0


class WorkloadFile(FileHints):
    file: FileName
    column: str | None = None


class Tenant(Turbine):
    id: Id
    servers: int = Field(gt=0, le=10**8)
    requests_per_server_s: Positive
    max_delay_s: Positive
    idle_w: float = Field(default=150.0, ge=0)
    busy_w: Positive = 250.0
    pue: float = Field(default=1.5, ge=1, le=5)
    turbine_kw: Kilowatts = 0.0
    cut_in_m_s: float = Field(default=3.5, ge=0)
    rated_m_s: Positive = 14.0
    cut_out_m_s: Positive = 25.0
    utilisation: float = Field(default=0.6, ge=0, le=1)
    daily_swing: float = Field(default=0.2, ge=0, le=1)
    peak_hour_utc: float = Field(default=15.0, ge=0, lt=24)
    workload: WorkloadFile | None = None

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.busy_w < self.idle_w:
            raise Conflict(("busy_w",), f"must be at least idle_w ({self.idle_w:g})")
        if self.model.most_per_server_s <= 0:
            alone = f"a request takes {1 / self.requests_per_server_s:g} s even on an empty server"
            raise Conflict(("max_delay_s",), f"cannot be met: {alone}. Raise it")
        if not self.cut_in_m_s < self.rated_m_s <= self.cut_out_m_s:
            raise Conflict(("rated_m_s",), "must be above cut_in_m_s, and at most cut_out_m_s")
        if self.turbine_kw and self.power_curve:
            raise Conflict(("turbine_kw",), "give this or power_curve, but not both")
        return self

    @cached_property
    def model(self) -> TenantServers:
        return TenantServers(**self.model_dump(include=set(TenantServers.__dataclass_fields__)))

    @property
    def peak_wind_kw(self) -> float:
        return self.turbine_kw or self.curve_peak_kw

    def net_kw(self, requests_per_s: ArrayLike, wind: ArrayLike, wind_is_kw: bool = False) -> np.ndarray:
        """Its servers' draw less its turbine's output at this measured speed. A tenant may export."""
        if wind_is_kw:
            wind_kw = np.clip(wind, 0, self.peak_wind_kw)
        elif self.power_curve:
            wind_kw = self.on_curve_kw(wind)
        else:
            at_hub_m_s = np.multiply(wind, self.shear)
            wind_kw = self.turbine_kw * power_curve(at_hub_m_s, self.cut_in_m_s, self.rated_m_s, self.cut_out_m_s)
        return self.model.kw_per_request_s * np.asarray(requests_per_s) - wind_kw

    @property
    def nominal_kw(self) -> float:
        return float(self.net_kw(self.utilisation * self.model.capacity_per_s, 0.0))


class Colocation(Section):
    id: Id
    bus: Bus
    contract_kw: Power = 0.0
    tenants: list[Tenant] = Field(min_length=1)
