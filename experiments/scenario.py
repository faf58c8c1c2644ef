"""What a simulated run plays: a site, its wind, a stretch of time, and the user's own strategies and pool models."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, date, tzinfo
from os import PathLike
from pathlib import Path
from typing import Any, get_args
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ..market import Mode
from ..protocols import InputError, Site
from ..protocols.clock import cycle_at, parse_time, rfc3339, time_of
from ..protocols.errors import noticed, suggest
from ..protocols.files.frames import trace_from_series
from ..protocols.files.trace import Trace
from ..protocols.files.wind import read_wind
from ..protocols.site.participants import Buyer, Tenant
from ..simulators import Field, Minute, PoolModel, synthetic_wind
from .doubts import unit_doubts
from .durations import Duration, seconds_of
from .provenance import Provenance, files_of
from .sites import SYNTHETIC_START_S, SiteSource, field_notices, open_site, vet
from .strategies import Strategy, check_pool_models, check_strategies

WindSource = str | PathLike[str] | pd.Series | Trace
Wind = WindSource | Mapping[str, WindSource] | None

SEED = 19  # Its first hour leaves each of the built-in turbines short some of the time.


@dataclass(frozen=True)
class Scenario:
    """`trace` is the wind of every turbine that has none of its own, in `winds` or in the site."""

    site: Site
    trace: Trace
    start_s: float
    end_s: float
    notices: tuple[str, ...] = ()
    provenance: Provenance = Provenance("", {})  # noqa: RUF009
    winds: Mapping[str, Trace] = field(default_factory=dict)
    strategies: Mapping[str, Strategy] = field(default_factory=dict)
    pools: Mapping[str, PoolModel] = field(default_factory=dict)

    def describe(self) -> dict[str, Any]:
        sources = dict.fromkeys(trace.source for trace in self.winds.values())
        return {
            "site": self.site.name,
            "market": self.site.market.mode,
            "currency": self.site.currency,
            "wind": ", ".join(sources) or self.trace.source,
            "start": rfc3339(self.start_s, self.trace.zone),
            "end": rfc3339(self.end_s, self.trace.zone),
            "notices": list(self.notices),
        }

    def make_field(
        self,
        on_minute: Callable[[Minute], None],
        clock_start_s: float | None = None,
        step_s: float | None = None,
        on_series: Callable[[dict[str, np.ndarray]], None] | None = None,
    ) -> Field:
        """With `clock_start_s`, the field's messages carry times from then on, wherever in its file the wind is."""
        start_s = self.start_s if clock_start_s is None else clock_start_s
        own = {"winds": self.winds, "pools": self.pools, "step_s": step_s, "on_series": on_series}
        with noticed():  # They are among the scenario's notices already.
            return Field(self.site, self.trace, start_s, self.start_s, on_minute, **own)


@dataclass(frozen=True)
class Stretch:
    start_s: float
    duration_s: float
    zone: tzinfo


def load_scenario(
    site: SiteSource = None,
    wind: Wind = None,
    *,
    start: str | date | None = None,
    duration: Duration | None = None,
    usual_duration_s: float = 86_400,
    market: Mode | None = None,
    seed: int = SEED,
    settings: Mapping[str, Any] | None = None,
    strategies: Mapping[str, Strategy] | None = None,
    pools: Mapping[str, PoolModel] | None = None,
    flags: Mapping[str, object] | None = None,
) -> Scenario:
    """Without `duration`, a run lasts `usual_duration_s` or to the end of the wind, whichever is sooner.

    A command gives the `flags` with which it read the wind and found the user's code, for the report to repeat.
    """
    if market is not None and market not in get_args(Mode):
        raise InputError(f"market: there is no mode '{market}'; {suggest(str(market), get_args(Mode))}")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed: must be a whole number from 0 up, not {seed!r}")
    duration_s = None if duration is None else seconds_of(duration, "duration")
    by_owner = wind if isinstance(wind, Mapping) else {}
    winds = {owner: _as_trace(source) for owner, source in by_owner.items()}
    trace = None if wind is None or isinstance(wind, Mapping) else _as_trace(wind)
    if isinstance(start, date):
        start = start.isoformat()
    timed_by = trace or _shared_span(winds)
    stretch = stretch_of(timed_by, start, duration_s, usual_duration_s, "start" if flags is None else "--start")

    opened = open_site(site, settings)
    played = opened.site.with_mode(market)
    check_strategies(played, strategies or {})
    check_pool_models(played, pools or {})
    scenario = scenario_of(played, trace, seed, stretch, winds)

    wind_flags = {"wind": wind if isinstance(wind, str | PathLike) else None} if flags is None else flags
    run_flags = {
        "seed": None if trace else seed,
        "start": rfc3339(stretch.start_s, stretch.zone),
        "duration": stretch.duration_s,
        "market": played.market.mode,
        "out": "out",
    }
    wind_files = [Path(one) for one in (wind_flags["wind"], *by_owner.values()) if isinstance(one, str | PathLike)]
    files = [*wind_files, opened.path, *files_of(played)]
    provenance = Provenance.of(["replay", opened.name], {**wind_flags, **run_flags}, files, opened.text)
    objects = strategies or pools or winds or (trace and not wind_files)
    if opened.from_python or (flags is None and objects):
        provenance = replace(provenance, command="")
    return replace(scenario, provenance=provenance, strategies=dict(strategies or {}), pools=dict(pools or {}))


def _as_trace(source: WindSource) -> Trace:
    if isinstance(source, Trace):
        trace = source
    elif isinstance(source, str | PathLike):
        trace = read_wind(Path(source))
    else:
        trace = trace_from_series(source)
        # pandas may give one of pytz's zones, which the standard library takes for local mean time.
        if pytz_name := getattr(trace.zone, "zone", None):
            trace = replace(trace, zone=ZoneInfo(pytz_name))
    if trace.unit not in ("m/s", "kW"):
        raise InputError(f"wind: {trace.source} holds neither a speed nor a power. Set its attrs['unit'] to m/s or kW")
    return trace.no_faster_than(time_of(1))


def _shared_span(winds: Mapping[str, Trace]) -> Trace | None:
    """Of several turbines' winds, the one that starts last, cut to the time that all of them cover."""
    if not winds:
        return None
    latest = max(winds.values(), key=lambda trace: trace.start_s)
    earliest = min(winds.values(), key=lambda trace: trace.end_s)
    kept = latest.time_s < earliest.end_s
    if not kept.any():
        raise InputError(f"wind: {earliest.source} ends before {latest.source} starts. Give winds of the same time")
    return replace(latest, time_s=latest.time_s[kept], values=latest.values[kept])


def stretch_of(
    trace: Trace | None, start: str | None, duration_s: float | None, usual_duration_s: float, flag: str
) -> Stretch:
    if not trace:
        start_s = parse_time(str(start), flag) if start else SYNTHETIC_START_S
        return Stretch(start_s, duration_s or usual_duration_s, UTC)
    start_s = parse_time(str(start), flag, trace.zone) if start else trace.start_s
    if not trace.start_s <= start_s < trace.end_s:
        span = f"from {rfc3339(trace.start_s, trace.zone)} to {rfc3339(trace.end_s, trace.zone)}"
        raise InputError(f"{flag}: {start} is outside {trace.source}. Choose a time {span}")
    return Stretch(start_s, duration_s or min(usual_duration_s, trace.end_s - start_s), trace.zone)


def scenario_of(
    site: Site, trace: Trace | None, seed: int, stretch: Stretch, winds: Mapping[str, Trace] | None = None
) -> Scenario:
    """With no `trace`, the wind is synthetic at each turbine that the site and `winds` give no other."""
    vet(site)
    winds = dict(winds or {})
    owners = {owner.id: owner for owner in turbine_owners(site)}
    for name in winds.keys() - owners.keys():
        raise InputError(f"wind: the site has no turbine of '{name}'; {suggest(str(name), owners)}")
    notices = []
    if trace is None:
        trace = _synthetic(site, seed, stretch, winds)
    else:
        if site.simulation.steady_wind_m_s is not None:
            site = site.model_copy(update={"simulation": site.simulation.model_copy(update={"steady_wind_m_s": None})})
            notices.append(f"{trace.source} is played in place of the site's steady wind.")
        if own := [name for name, owner in owners.items() if owner.wind]:
            notices.append(f"{trace.source} is not played for {', '.join(own)}, whose wind the site file names.")

    first = cycle_at(stretch.start_s)
    last = max(first + 1, cycle_at(stretch.start_s + stretch.duration_s))
    notices += _wind_notices(site, trace, winds, time_of(last))
    notices += field_notices(site, trace, time_of(first), winds)
    notices += [*site.grid.notices, *unit_doubts(site)]
    if site.prices.synthetic_seed is not None:
        notices.append(f"The prices are synthetic (seed {site.prices.synthetic_seed}), and so is every sum of money.")
    return Scenario(site, trace, time_of(first), time_of(last), tuple(dict.fromkeys(notices)), winds=winds)


def turbine_owners(site: Site) -> list[Buyer | Tenant]:
    return [*(buyer for buyer in site.buyers if buyer.has_turbine), *site.tenants]


def wind_of(owner: Buyer | Tenant, site: Site, trace: Trace, winds: Mapping[str, Trace]) -> Trace | None:
    """The trace that this turbine plays, or None if the site itself says what its wind is."""
    if owner.id in winds:
        return winds[owner.id]
    return None if owner.wind or site.simulation.steady_wind_m_s is not None else trace


def _synthetic(site: Site, seed: int, stretch: Stretch, winds: Mapping[str, Trace]) -> Trace:
    owners = turbine_owners(site)
    ahead_s = max((owner.wind_offset_days for owner in owners), default=0) * 86_400
    trace = replace(synthetic_wind(stretch.start_s, stretch.duration_s + ahead_s, seed), zone=stretch.zone)
    if (steady_m_s := site.simulation.steady_wind_m_s) is not None:
        return replace(trace, source=f"synthetic, about {steady_m_s:g} m/s")
    players = [owner.id for owner in owners if wind_of(owner, site, trace, winds) is trace]
    if not players:
        return replace(trace, source="the site's own")
    if len(players) < len(owners):
        return replace(
            trace, notices=(f"No wind was given for {', '.join(players)}, so it is synthetic (seed {seed}).",)
        )
    return trace


def _wind_notices(site: Site, trace: Trace, winds: Mapping[str, Trace], end_s: float) -> Iterator[str]:
    days_ahead: dict[Trace, float] = {}
    for owner in turbine_owners(site):
        if played := wind_of(owner, site, trace, winds):
            days_ahead[played] = max(days_ahead.get(played, 0.0), owner.wind_offset_days)
        elif not owner.wind:
            yield f"The wind is {trace.source}, from the site's seed. Give --wind FILE to play a recording."
    for played, days in days_ahead.items():
        yield from played.notices
        if end_s + days * 86_400 > played.end_s:
            ahead = f", with turbines reading up to {days:g} days ahead" if days else ""
            yield f"{played.source} is shorter than this run needs{ahead}, so the wind wraps to its start."
