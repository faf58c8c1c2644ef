"""Opens a site however it is given, and checks it."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..daemon import Controller
from ..daemon.control.flows import FlowResult, FlowSolver
from ..grid import NotConverged
from ..protocols import InputError, Site, load_site
from ..protocols.errors import noticed
from ..protocols.files.text import read_text
from ..protocols.files.trace import Trace
from ..protocols.site.datafiles import controller_schedules, price_schedules, tenant_workload
from ..protocols.site.loading import site_path
from ..protocols.site.sweeps import with_settings
from ..protocols.site.tomlfile import validate_tables
from ..protocols.terms import Terms, fill
from ..simulators import Field, synthetic_wind
from ..simulators.physics import physics_for
from .doubts import bid_doubts, unit_doubts
from .provenance import files_of

SiteSource = str | PathLike[str] | Site | Mapping[str, Any] | None

# Synthetic wind has no date of its own. A fixed one makes every run of a seed the same.
SYNTHETIC_START_S = datetime(2025, 1, 1, tzinfo=UTC).timestamp()


@dataclass(frozen=True)
class OpenedSite:
    """`name` is as the user gave it. One that is `from_python` cannot be named on a command line."""

    site: Site
    text: str
    name: str | None = None
    path: Path | None = None
    from_python: bool = False


def open_site(source: SiteSource, settings: Mapping[str, Any] | None = None) -> OpenedSite:
    """`settings` are changes, by paths such as `pools.dc31.servers`. Raises InputError."""
    path = None
    if isinstance(source, Site) and not settings:
        site = source
    elif isinstance(source, Site | Mapping):
        tables = source.model_dump(exclude_unset=True) if isinstance(source, Site) else source
        site = _validated(Path("site"), tables, settings)
    elif source is None or isinstance(source, str | PathLike):
        name = None if source is None else str(source)
        site = load_site(name)
        path = site_path(name)
        if not settings:
            return OpenedSite(site, read_text(path), name, path)
        site = _validated(path, tomllib.loads(read_text(path)), settings)
    else:
        raise InputError(f"site: give a built-in site's name, a path, a Site or a dict, not {source!r:.60}")
    return OpenedSite(site, site.model_dump_json(indent=1, exclude_unset=True), path=path, from_python=True)


def _validated(path: Path, tables: Mapping[str, Any], settings: Mapping[str, Any] | None) -> Site:
    return validate_tables(path, with_settings(as_toml(tables), as_toml(settings or {})), Site)


def as_toml(value: Any) -> Any:
    """With the types that a TOML file has, in place of paths, tuples and NumPy's."""
    if isinstance(value, Mapping):
        return {key: as_toml(part) for key, part in value.items()}
    if isinstance(value, list | tuple | range | np.ndarray):
        return [as_toml(part) for part in value]
    if isinstance(value, np.generic):
        return value.item()
    return str(value) if isinstance(value, PathLike) else value


def vet(site: Site) -> FlowResult:
    """Read the site's files, and solve its heaviest nominal state: no wind, and every pool at full service."""
    controller_schedules(site)
    for tenant in site.tenants:
        if tenant.workload:
            tenant_workload(tenant.workload)
    try:
        calm = FlowSolver(site.grid).solve(Controller(site, 0.0).flow_request(0.0))
    except NotConverged as error:
        if doubts := unit_doubts(site):
            raise InputError("\n".join([f"{error}. These may be why:", *doubts])) from None
        raise
    _check_field(site, calm)
    return calm


def _check_field(site: Site, calm: FlowResult) -> None:
    """A network near its limit can have two solutions, and the two solvers can each find another."""
    head_kw = float(physics_for(site.grid).solve(calm.request.metered_kw[None]).head_kw[0])
    if abs(head_kw - calm.metered.head_kw) > 0.1 + 1e-3 * abs(head_kw):
        both = f"{head_kw:,.1f} kW at the head, and the controller's {calm.metered.head_kw:,.1f}"
        raise InputError(
            f"{site.feeder.title} is too near voltage collapse to simulate: the field's solver finds {both}"
        )


def field_notices(site: Site, trace: Trace, start_s: float, winds: Mapping[str, Trace]) -> list[str]:
    """Read the files that only the simulated field reads, and return what it assumes of them. Raises InputError."""
    if not (site.simulation.turbulence or files_of(site)):
        return []
    with noticed() as notices:
        Field(site, trace, start_s, winds=winds)
    return notices


def check_site(site: Site) -> dict[str, Any]:
    """What `gridtick check --json` prints. Raises InputError."""
    calm = vet(site)
    field_notices(site, synthetic_wind(SYNTHETIC_START_S, 60, 0), SYNTHETIC_START_S, {})
    flow = calm.metered
    phase_pu = flow.by_phase()[0]
    bids = {trader.id: trader.bid_per_mwh for trader in (*site.buyers, *site.pools)}
    return {
        "site": site.name,
        "head_kw": round(flow.head_kw, 3),
        "loss_kw": round(flow.loss_kw, 3),
        "lowest_voltage_pu": round(float(phase_pu.min()), 6),
        "at_bus": site.grid.bus_of_voltage(int(phase_pu.argmin())),
        "reference_head_kw": round(calm.reference.head_kw, 3),
        "bid_per_mwh": {name: bid if isinstance(bid, str) else round(bid, 6) for name, bid in bids.items()},
        "widened_limits": calm.network.widened,
        "buses": site.grid.bus_count,
        "notices": site.grid.notices,
        "warnings": [*unit_doubts(site), *bid_doubts(site, _mean_avoided_per_mwh(site))],
    }


def _mean_avoided_per_mwh(site: Site) -> float:
    """Over the price files' rows, or else over a week. A shortfall that is cheap needs no cover."""
    schedules = price_schedules(site)
    quoted = [schedule.time_s for schedule in schedules if schedule.name == "shortfall_per_mwh"]
    times_s = np.concatenate([np.zeros(0), *quoted])
    if not times_s.size:
        times_s = SYNTHETIC_START_S + np.arange(0, 7 * 86_400, 900)
    terms = Terms(schedules)
    shortfall = fill(terms.at("shortfall_per_mwh", times_s), site.prices.shortfall_per_mwh)
    day_ahead = fill(terms.at("day_ahead_per_mwh", times_s), site.prices.day_ahead_per_mwh)
    return float((shortfall - day_ahead).clip(min=0).mean())
