"""How files and messages describe a cluster of data centers, and its retailers' instructions."""

from typing import Annotated, Self

from pydantic import BaseModel, Field, model_validator

from ..market import Cluster, DataCenter, Instruction
from ..market.cluster import allowed_changes, marginal_profits
from ..settlement.events import CLUSTER
from .errors import suggest
from .fields import Conflict, Id, Kilowatts, Positive, Section
from .participants import Pool

PerKwh = Annotated[float, Field(ge=-1000, le=1000)]
Energy = Annotated[float, Field(ge=0, le=1e9)]
Rate = Annotated[float, Field(ge=0, le=1e10)]

_PROFITS = ("reduction_profit_per_kwh", "increase_profit_per_kwh"), ("real_time_price_per_kwh",)
_LIMITS = (
    ("max_reduction_kwh", "max_increase_kwh"),
    ("demand_kwh", "day_ahead_kwh", "permitted_deviation_kwh", "capacity_kwh"),
)
_SERVERS = ("servers", "requests_per_server_s", "idle_w", "busy_w", "pue")


class InstructionFields(BaseModel):
    """The profits and the limits are each given directly, or by the figures that they follow from."""

    reduction_profit_per_kwh: PerKwh | None = None
    increase_profit_per_kwh: PerKwh | None = None
    real_time_price_per_kwh: PerKwh | None = None
    reduction_reward_per_kwh: PerKwh = 0.0
    increase_fine_per_kwh: PerKwh = 0.0
    max_reduction_kwh: Energy | None = None
    max_increase_kwh: Energy | None = None
    demand_kwh: Energy | None = None
    day_ahead_kwh: Energy | None = None
    permitted_deviation_kwh: Energy | None = None
    capacity_kwh: Energy | None = None

    @property
    def silent(self) -> bool:
        return self.model_fields_set.isdisjoint(InstructionFields.model_fields)

    @model_validator(mode="after")
    def _one_form_of_each(self) -> Self:
        for direct, derived in () if self.silent else (_PROFITS, _LIMITS):
            given = {key for key in (*direct, *derived) if getattr(self, key) is not None}
            if given not in (set(direct), set(derived)):
                raise Conflict((), f"give either {' and '.join(direct)}, or {', '.join(derived)}")
        if self.real_time_price_per_kwh is None and (self.reduction_reward_per_kwh or self.increase_fine_per_kwh):
            raise Conflict(
                (), "a reward or a fine goes with real_time_price_per_kwh. Given profits already include them"
            )
        return self

    def instruction(self, retail_price_per_kwh: float) -> Instruction:
        def values(keys: tuple[str, ...]) -> list[float]:
            return [getattr(self, key) for key in keys]

        profits, limits = values(_PROFITS[0]), values(_LIMITS[0])
        if (real_time := self.real_time_price_per_kwh) is not None:
            profits = marginal_profits(
                retail_price_per_kwh, real_time, self.reduction_reward_per_kwh, self.increase_fine_per_kwh
            )
        return Instruction(*profits, *(limits if self.demand_kwh is None else allowed_changes(*values(_LIMITS[1]))))


class SiteFields(Section):
    """One data center. Its name is its retailer's too."""

    name: Id
    max_delay_s: Positive
    transit_s: list[Annotated[float, Field(ge=0)]]
    retail_price_per_kwh: PerKwh
    servers: int | None = Field(default=None, gt=0, le=10**8)
    requests_per_server_s: Positive | None = None
    idle_w: float | None = Field(default=None, ge=0)
    busy_w: Positive | None = None
    pue: float | None = Field(default=None, ge=1, le=5)

    @model_validator(mode="after")
    def _describes_servers(self) -> Self:
        linked = getattr(self, "pool", None)
        for key in (*_SERVERS, "baseline_kw") if linked else _SERVERS:
            if (getattr(self, key) is None) != bool(linked):
                raise Conflict((key,), f"comes from the pool '{linked}'. Remove it" if linked else "is missing. Add it")
        if not linked and (self.busy_w or 0) < (self.idle_w or 0):
            raise Conflict(("busy_w",), f"must be at least idle_w ({self.idle_w:g})")
        return self

    def data_center(self, baseline_kw: float | None, pool: Pool | None = None) -> DataCenter:
        """A pool's servers are always on, so only its busy ones move its draw, and full service is its baseline."""
        route = self.max_delay_s, tuple(self.transit_s), self.retail_price_per_kwh
        if pool:
            power = 0.0, pool.model.kw_per_server
            return DataCenter(
                self.name,
                pool.servers,
                pool.requests_per_server_s,
                *power,
                *route,
                pool.full_kw,
                pool.model.power_kw(0),
            )
        servers, rate, idle_w, busy_w, pue = (getattr(self, key) for key in _SERVERS)
        return DataCenter(
            self.name, servers, rate, pue * idle_w / 1000, pue * (busy_w - idle_w) / 1000, *route, baseline_kw
        )


def _check_sites(front_ends: list[float], sites: list) -> None:
    names = [CLUSTER]
    for index, site in enumerate(sites):
        if site.name in names:
            raise Conflict(("sites", index, "name"), f"'{site.name}' is another account's name. Choose a new one")
        names.append(site.name)
        if len(site.transit_s) != len(front_ends):
            raise Conflict(("sites", index, "transit_s"), f"needs {len(front_ends)} times: one for each front end")


class EventSite(SiteFields, InstructionFields):
    baseline_kwh: Energy | None = None


class EventFile(Section):
    """The input of `gridtick shift`."""

    front_end_requests_per_s: list[Rate] = Field(min_length=1, max_length=100)
    duration_h: float = Field(default=1.0, gt=0, le=24)
    traditional_reward_per_kwh: float | None = Field(default=None, ge=0, le=1000)
    sites: list[EventSite] = Field(min_length=1, max_length=50)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _check_sites(self.front_end_requests_per_s, self.sites)
        return self

    @property
    def cluster(self) -> Cluster:
        sites = (site.data_center(site.baseline_kwh and site.baseline_kwh / self.duration_h) for site in self.sites)
        return Cluster(tuple(self.front_end_requests_per_s), tuple(sites))

    @property
    def instructions(self) -> dict[str, Instruction]:
        return {site.name: site.instruction(site.retail_price_per_kwh) for site in self.sites if not site.silent}


class ClusterSite(SiteFields):
    """With `pool`, it is that pool on the daemon's own feeder."""

    pool: str | None = None
    baseline_kw: Kilowatts | None = None


class RehearsedInstruction(Section, InstructionFields):
    pass


class Rehearsal(Section):
    """An event that the simulated retailers call, counted from the start of the simulation."""

    after_minutes: float = Field(ge=0)
    minutes: float = Field(gt=0, le=1440)
    instructions: dict[str, RehearsedInstruction] = Field(min_length=1)


class ClusterSection(Section):
    front_end_requests_per_s: list[Rate] = Field(min_length=1, max_length=100)
    notice_s: float = Field(default=60.0, ge=0, le=86_400)
    sites: list[ClusterSite] = Field(min_length=1, max_length=50)
    rehearsals: list[Rehearsal] = []

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _check_sites(self.front_end_requests_per_s, self.sites)
        names = [site.name for site in self.sites]
        for index, rehearsal in enumerate(self.rehearsals):
            for name, instruction in rehearsal.instructions.items():
                if name not in names or instruction.silent:
                    cure = (
                        "is empty. Fill it in, or remove it" if name in names else f"is no site; {suggest(name, names)}"
                    )
                    raise Conflict(("rehearsals", index, "instructions", name), cure)
        return self
