"""The site file's tables of settings, with their ranges and defaults."""

import math
from typing import Annotated, Literal, Self
from zoneinfo import available_timezones

from pydantic import Field, model_validator

from ...market import Mode
from ...settlement import Prices, Rule
from ..fields import Conflict, FileName, Positive, Price, Section
from ..files.hints import FileHints, PriceHints


class MarketSection(Section):
    mode: Mode = "loss-aware"
    ramp_kw_per_cycle: Positive = 10.0
    valid_for_s: float = Field(default=5.0, ge=2, le=3600)
    max_dispatches_per_cycle: int = Field(default=32, ge=1)
    require_reports: bool = False
    limit_bids: bool = False


class SettlementSection(Section):
    period_minutes: Literal[15, 60] = 60
    rule: Rule = "cost-causation"
    wait_s: float = Field(default=90.0, ge=0, le=86_400)
    keep_readings_days: float = Field(default=90.0, ge=2)
    max_reading_gap_s: float = Field(default=180.0, ge=1, le=3600)

    @property
    def period_s(self) -> int:
        return self.period_minutes * 60


class PricesSection(PriceHints):
    day_ahead_per_mwh: Price = 19.0
    shortfall_per_mwh: Price = 29.0
    surplus_per_mwh: Price = 9.0
    files: list[FileName] = []
    known_after_minutes: float = Field(default=0.0, ge=0, le=10_080)
    synthetic_seed: int | None = Field(default=None, ge=0)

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


class ContractsSection(FileHints):
    files: list[FileName] = []


class PlanningSection(Section):
    gate_closure: str = Field(default="10:00", pattern=r"^([01]\d|2[0-3]):[0-5]\d$")
    zone: str = "UTC"
    history_days: int = Field(default=28, ge=1, le=366)
    min_history_days: int = Field(default=7, ge=1)
    adopt: list[str] | None = None

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.zone != "UTC" and self.zone not in available_timezones():
            raise Conflict(("zone",), f"there is no zone '{self.zone}'. Give one like UTC or Europe/Copenhagen")
        if self.min_history_days > self.history_days:
            raise Conflict(("min_history_days",), f"must be at most history_days ({self.history_days})")
        return self


Seconds = Annotated[float, Field(ge=0)]


class StalenessSection(Section):
    """How long each kind of input counts after its time. 0 is for ever. `topics` has exceptions, such as `wind/a`."""

    wind_s: Seconds = 300.0
    meter_s: Seconds = 300.0
    pool_s: Seconds = 300.0
    tenant_s: Seconds = 300.0
    solar_s: Seconds = 300.0
    battery_s: Seconds = 300.0
    head_s: Seconds = 5.0
    topics: dict[str, Seconds] = {}

    def of(self, topic: str) -> float:
        return self.topics.get(topic, getattr(self, f"{topic.partition('/')[0]}_s")) or math.inf
