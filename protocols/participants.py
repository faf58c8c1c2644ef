"""The site file's participants."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from ..grid import power_curve, rotor_power_kw
from ..market import ServerPool, TenantServers
from .fields import MAX_KW, MAX_PRICE_PER_MWH, Conflict, Id, Kilowatts, Positive, Power, Price, Section


@dataclass(frozen=True)
class Unit:
    """Anything with a draw or an account of its own. A colocation draws only through the tenants whose `host` it is."""

    id: str
    kind: Literal["buyer", "pool", "colocation", "tenant"]
    bus: int
    nominal_kw: float
    host: str | None = None


class Buyer(Section):
    id: Id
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
    id: Id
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


class Tenant(Section):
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
    wind_offset_days: float = Field(default=0.0, ge=0, le=366)
    utilisation: float = Field(default=0.6, ge=0, le=1)
    daily_swing: float = Field(default=0.2, ge=0, le=1)
    peak_hour_utc: float = Field(default=15.0, ge=0, lt=24)

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.busy_w < self.idle_w:
            raise Conflict(("busy_w",), f"must be at least idle_w ({self.idle_w:g})")
        if self.model.most_per_server_s <= 0:
            alone = f"a request takes {1 / self.requests_per_server_s:g} s even on an empty server"
            raise Conflict(("max_delay_s",), f"cannot be met: {alone}. Raise it")
        if not self.cut_in_m_s < self.rated_m_s <= self.cut_out_m_s:
            raise Conflict(("rated_m_s",), "must be above cut_in_m_s, and at most cut_out_m_s")
        return self

    @cached_property
    def model(self) -> TenantServers:
        return TenantServers(**self.model_dump(include=set(TenantServers.__dataclass_fields__)))

    def net_kw(self, requests_per_s: ArrayLike, speed_m_s: ArrayLike) -> np.ndarray:
        """Its servers' draw less its turbine's output. A tenant may export."""
        wind_kw = self.turbine_kw * power_curve(speed_m_s, self.cut_in_m_s, self.rated_m_s, self.cut_out_m_s)
        return self.model.kw_per_request_s * np.asarray(requests_per_s) - wind_kw

    @property
    def nominal_kw(self) -> float:
        return float(self.net_kw(self.utilisation * self.model.capacity_per_s, 0.0))


class Colocation(Section):
    id: Id
    bus: int
    contract_kw: Power = 0.0
    tenants: list[Tenant] = Field(min_length=1)
