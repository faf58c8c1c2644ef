"""What a simulated run plays: a site, its wind, and a stretch of time."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from ..daemon.flows import FlowResult
from ..protocols import InputError, Site, load_site
from ..protocols.clock import cycle_at, rfc3339, time_of
from ..protocols.trace import Trace
from ..simulators import synthetic_wind
from ..simulators.physics import Physics
from .options import FileFlags, MarketMode, WindFlags
from .provenance import Provenance
from .sites import vet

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
    moment = _parse_start(start)
    site = load_site(site_file).with_mode(market)
    _check_field(site, vet(site))
    offset_s = max((owner.wind_offset_days for owner in (*site.buyers, *site.tenants)), default=0) * 86_400

    if trace:
        start_s = moment.replace(tzinfo=moment.tzinfo or trace.zone).timestamp() if moment else trace.start_s
        if not trace.start_s <= start_s < trace.end_s:
            span = f"from {rfc3339(trace.start_s, trace.zone)} to {rfc3339(trace.end_s, trace.zone)}"
            raise InputError(f"--start: {start} is outside {wind.wind}. Choose a time {span}")
        duration_s = duration_s or min(usual_duration_s, trace.end_s - start_s)
    else:
        start_s = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() if moment else _SYNTHETIC_START_S
        duration_s = duration_s or usual_duration_s
        trace = synthetic_wind(start_s, duration_s + offset_s, seed)

    notices = [*trace.notices, *site.grid.notices]
    if start_s + duration_s + offset_s > trace.end_s:
        ahead = f", with turbines reading up to {offset_s / 86_400:g} days ahead" if offset_s else ""
        notices.append(f"{wind.wind} is shorter than this run needs{ahead}, so the wind wraps to its start.")
    first = cycle_at(start_s)
    flags = {**vars(wind), **vars(files), "seed": None if wind.wind else seed, "start": rfc3339(start_s, trace.zone)}
    flags |= {"duration": duration_s, "market": site.market.mode, "out": "out"}
    provenance = Provenance.of_run("replay", site_file, site, flags, wind.wind)
    last = max(first + 1, cycle_at(start_s + duration_s))
    return Scenario(site, trace, time_of(first), time_of(last), tuple(notices), provenance)


def _check_field(site: Site, calm: FlowResult) -> None:
    """A network near its limit can have two solutions, and the two solvers can each find another."""
    (head_kw,), _ = Physics(site.grid).solve(calm.request.metered_kw[None])
    if abs(head_kw - calm.metered.head_kw) > 0.1 + 1e-6 * abs(head_kw):
        both = f"{head_kw:,.1f} kW at the head, and the controller's {calm.metered.head_kw:,.1f}"
        raise InputError(
            f"{site.feeder.title} is too near voltage collapse to simulate: the field's solver finds {both}"
        )


def _parse_start(start: str | None) -> datetime | None:
    try:
        moment = None if start is None else datetime.fromisoformat(start)
    except ValueError:
        raise InputError(f"--start: '{start}' is not a time. Write it like 2014-03-16T00:00") from None
    if moment and not 1970 <= moment.year <= 2080:
        raise InputError(f"--start: '{start}' is out of range. Choose a time from 1970 to 2080")
    return moment
