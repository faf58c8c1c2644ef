"""Tomorrow's day-ahead bids, from the periods that the ledger has settled."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import astuple
from datetime import date, datetime, time, timedelta
from itertools import groupby
from zoneinfo import ZoneInfo

import numpy as np

from ...market import expected_penalties, joint_bid
from ...protocols import Site
from ...protocols.clock import rfc3339
from ...protocols.messages import Plan, PlannedHour
from ...protocols.terms import PRICES, Quote, Terms, fill
from .statements import Sheet

_FULL_HOUR_S = 3000  # An hour that the daemon saw less of is left out of the history.


def gate_closure(site: Site, now_s: float, days_on: int = 0) -> tuple[float, date]:
    """When today's gate closes, and the day that it is for."""
    zone = ZoneInfo(site.planning.zone)
    today = datetime.fromtimestamp(now_s, zone).date() + timedelta(days_on)
    closure = datetime.combine(today, time.fromisoformat(site.planning.gate_closure), zone)
    return closure.timestamp(), today + timedelta(1)


def plan_day(site: Site, day: date, sheets: Iterable[Sheet], terms: Terms, now_s: float) -> tuple[Plan, list[Quote]]:
    """Each member bids alone, and a colocation for its tenants together. A battery buys nothing ahead.

    The quotes put the adopted bids into force.
    """
    zone = ZoneInfo(site.planning.zone)
    first_s, end_s = (datetime.combine(day + timedelta(n), time(), zone).timestamp() // 3600 * 3600 for n in (0, 1))
    history = _by_hour_of_day(sheets, zone)
    hours = {
        start_s: history[datetime.fromtimestamp(start_s, zone).hour]
        for start_s in np.arange(first_s, end_s, 3600).tolist()
    }
    bids = {}
    unplanned = {}
    quotes = []
    for member in (*site.buyers, *site.pools, *site.colocations):
        parts = [unit.id for unit in site.units if unit.host == member.id] or [member.id]
        samples = {
            s: [[mw[part] for part in parts] for mw, _ in past if mw.keys() >= set(parts)] for s, past in hours.items()
        }
        days = min(map(len, samples.values()))
        needed = site.planning.min_history_days
        if days < needed:
            unplanned[member.id] = (
                f"the history is too short: {days} of the {needed} days that min_history_days asks for"
            )
            continue
        bids[member.id] = []
        for start_s, past in hours.items():
            prices = np.array([prices for _, prices in past])
            day_ahead = float(fill(terms.by_minute(PRICES[0], start_s, 3600), prices[:, 0].mean()).mean())
            bid = joint_bid(samples[start_s], day_ahead, *expected_penalties(day_ahead, prices))
            hour = PlannedHour(
                start=rfc3339(start_s),
                day_ahead_per_mwh=round(day_ahead, 6),
                bid_kw=round(bid.bid_mw * 1000, 3),
                expected_cost=round(bid.expected_cost, 6),
                shares=dict(zip(parts, bid.shares.round(6).tolist(), strict=True)),
            )
            bids[member.id].append(hour)
            if member.id in site.adopters:
                values = {f"plan/{member.id}": hour.bid_kw} | {f"share/{part}": v for part, v in hour.shares.items()}
                quotes += [Quote(name, start_s, start_s + 3600, value) for name, value in values.items()]
    adopted = [member for member in site.adopters if member in bids]
    return Plan(ts=now_s, day=day.isoformat(), bids=bids, adopted=adopted, unplanned=unplanned), quotes


def _by_hour_of_day(sheets: Iterable[Sheet], zone: ZoneInfo) -> dict[int, list[tuple[dict[str, float], np.ndarray]]]:
    """Each past hour's mean MW by member and tenant, and its mean prices. What was shed or curtailed is undone."""
    history = defaultdict(list)
    for start_s, group in groupby(sheets, lambda sheet: sheet.heading.start_s // 3600 * 3600):
        parts = list(group)
        kwh, seconds = defaultdict(float), defaultdict(float)
        for sheet in parts:
            for member in sheet.period.members:
                own = {member.id: member.metered_kwh + member.sold_kwh - member.raised_kwh}
                for name, energy in (own | {tenant.id: tenant.metered_kwh for tenant in member.tenants}).items():
                    kwh[name] += energy
                    seconds[name] += sheet.heading.covered_s
        mw = {name: energy * 3.6 / seconds[name] for name, energy in kwh.items() if seconds[name] >= _FULL_HOUR_S}
        prices = np.mean([astuple(sheet.period.prices) for sheet in parts], axis=0)
        history[datetime.fromtimestamp(start_s, zone).hour].append((mw, prices))
    return history
