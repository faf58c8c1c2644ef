"""What a simulated run plays: a site, its wind, and a stretch of time."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from typing import Any

from ..cli.file_flags import FileFlags, WindFlags
from ..cli.options import MarketMode
from ..cli.sites import vet
from ..daemon.control.flows import FlowResult
from ..protocols import InputError, Site, load_site
from ..protocols.clock import cycle_at, parse_time, rfc3339, time_of
from ..protocols.files.text import read_text
from ..protocols.files.trace import Trace
from ..protocols.site.loading import site_path
from ..simulators import synthetic_wind
from ..simulators.physics import Physics
from .provenance import Provenance, files_of

# Synthetic wind has no date of its own. A fixed one makes every run of a seed the same.
_SYNTHETIC_START_S = datetime(2025, 1, 1, tzinfo=UTC).timestamp()


@dataclass(frozen=True)
class Scenario:
    site: Site
    trace: Trace
    start_s: float
    end_s: float
    notices: tuple[str, ...] = ()
    provenance: Provenance = Provenance("", {})  # noqa: RUF009

    def describe(self) -> dict[str, Any]:
        return {
            "site": self.site.name,
            "market": self.site.market.mode,
            "currency": self.site.currency,
            "wind": self.trace.source,
            "start": rfc3339(self.start_s, self.trace.zone),
            "end": rfc3339(self.end_s, self.trace.zone),
            "notices": list(self.notices),
        }


@dataclass(frozen=True)
class Stretch:
    start_s: float
    duration_s: float
    zone: tzinfo


def load_scenario(
    site_file: str | None,
    market: MarketMode | None,
    wind: WindFlags,
    files: FileFlags,
    seed: int,
    start: str | None,
    duration_s: float | None,
    usual_duration_s: float,
    speed: float = 1.0,
) -> Scenario:
    """Without `duration_s`, a run lasts `usual_duration_s` or to the end of the file, whichever is sooner."""
    trace = wind.read(files)
    trace = trace and trace.no_faster_than(time_of(1) * max(speed, 1.0))
    stretch = stretch_of(trace, start, duration_s, usual_duration_s, "--start")
    site = load_site(site_file).with_mode(market)
    flags = {
        **vars(wind),
        **vars(files),
        "seed": None if trace else seed,
        "start": rfc3339(stretch.start_s, stretch.zone),
    }
    flags |= {"duration": stretch.duration_s, "market": site.market.mode, "out": "out"}
    path = site_path(site_file)
    provenance = Provenance.of(["replay", site_file], flags, [wind.wind, path, *files_of(site)], read_text(path))
    return replace(scenario_of(site, trace, seed, stretch), provenance=provenance)


def stretch_of(
    trace: Trace | None, start: str | None, duration_s: float | None, usual_duration_s: float, flag: str
) -> Stretch:
    if not trace:
        return Stretch(parse_time(start, flag) if start else _SYNTHETIC_START_S, duration_s or usual_duration_s, UTC)
    start_s = parse_time(start, flag, trace.zone) if start else trace.start_s
    if not trace.start_s <= start_s < trace.end_s:
        span = f"from {rfc3339(trace.start_s, trace.zone)} to {rfc3339(trace.end_s, trace.zone)}"
        raise InputError(f"{flag}: {start} is outside {trace.source}. Choose a time {span}")
    return Stretch(start_s, duration_s or min(usual_duration_s, trace.end_s - start_s), trace.zone)


def scenario_of(site: Site, trace: Trace | None, seed: int, stretch: Stretch) -> Scenario:
    """With no `trace`, the wind is synthetic."""
    _check_field(site, vet(site))
    start_s, duration_s = stretch.start_s, stretch.duration_s
    offset_s = max((owner.wind_offset_days for owner in (*site.buyers, *site.tenants)), default=0) * 86_400
    trace = trace or synthetic_wind(start_s, duration_s + offset_s, seed)
    notices = [*trace.notices, *site.grid.notices]
    if start_s + duration_s + offset_s > trace.end_s:
        ahead = f", with turbines reading up to {offset_s / 86_400:g} days ahead" if offset_s else ""
        notices.append(f"{trace.source} is shorter than this run needs{ahead}, so the wind wraps to its start.")
    first = cycle_at(start_s)
    return Scenario(
        site, trace, time_of(first), time_of(max(first + 1, cycle_at(start_s + duration_s))), tuple(notices)
    )


def _check_field(site: Site, calm: FlowResult) -> None:
    """A network near its limit can have two solutions, and the two solvers can each find another."""
    (head_kw,), _ = Physics(site.grid).solve(calm.request.metered_kw[None])
    if abs(head_kw - calm.metered.head_kw) > 0.1 + 1e-6 * abs(head_kw):
        both = f"{head_kw:,.1f} kW at the head, and the controller's {calm.metered.head_kw:,.1f}"
        raise InputError(
            f"{site.feeder.title} is too near voltage collapse to simulate: the field's solver finds {both}"
        )
