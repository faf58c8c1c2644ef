"""How files and messages describe a cluster of data centers, and its retailers' instructions."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from ...market import Cluster, DataCenter, Instruction
from ...settlement.events import CLUSTER
from ..errors import suggest
from ..fields import Conflict, Id, Kilowatts, Positive, Section
from ..instructions import Energy, InstructionFields, PerKwh
from .participants import Pool

Rate = Annotated[float, Field(ge=0, le=1e10)]

_SERVERS = ("servers", "requests_per_server_s", "idle_w", "busy_w", "pue")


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
