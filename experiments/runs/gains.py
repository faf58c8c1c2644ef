"""How much better off each participant is than with the market off.

No second replay is needed. The field measures how much more or less each member drew because of the market, so every
period can be settled again with that taken out, and with no trades.
"""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ...daemon.books.ledger import Pages
from ...protocols import Site
from ...settlement import MICRO, OPERATOR, Period, settle_period
from ...settlement.period import Member
from ..doubts import overbids

Lines = dict[str, float]


class ExtraEnergy:
    """Each period's kWh by participant that the market added to its draw. They wait in a file, and not in memory."""

    def __init__(self, path: Path, period_s: int) -> None:
        self._path, self._period_s = path, period_s
        self._start_s: int | None = None
        self._at_start: Mapping[str, float] = {}
        self._latest: Mapping[str, float] = {}
        path.touch()

    def add(self, minute_s: float, running_kwh: Mapping[str, float]) -> None:
        """`running_kwh` are the totals since the run began, at the end of the minute from `minute_s`."""
        start_s = int(minute_s // self._period_s * self._period_s)
        if start_s != self._start_s:
            self.end_period()
            self._start_s = start_s
        self._latest = dict(running_kwh)

    def end_period(self) -> None:
        if self._start_s is not None:
            own = {name: kwh - self._at_start.get(name, 0.0) for name, kwh in self._latest.items()}
            with self._path.open("a", encoding="utf-8") as file:
                print(json.dumps([self._start_s, own]), file=file)
        self._start_s = None
        self._at_start = self._latest

    def __iter__(self) -> Iterator[tuple[int, dict[str, float]]]:
        with self._path.open(encoding="utf-8") as file:
            yield from map(json.loads, file)


def without_market(period: Period, extra_kwh: Mapping[str, float]) -> Period:
    members = []
    for member in period.members:
        if member.id == OPERATOR:
            continue
        tenants = tuple(replace(t, metered_kwh=t.metered_kwh - extra_kwh.get(t.id, 0.0)) for t in member.tenants)
        extra = sum(extra_kwh.get(one.id, 0.0) for one in tenants or [member])
        members.append(Member(member.id, member.contract_kwh, member.metered_kwh - extra, tenants=tenants))
    return Period(tuple(members), period.prices, period.rule, period.events)


@dataclass
class _Sums:
    """Over the run, by account. A positive amount is paid."""

    off_micro: dict[str, dict[str, int]] = field(default_factory=lambda: defaultdict(lambda: defaultdict(int)))
    contract_cost: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    traded_kwh: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    mean_day_ahead_per_mwh: float = 0.0
    mean_avoided_per_mwh: float = 0.0


def _add_up(pages: Pages, extra: ExtraEnergy) -> _Sums:
    sums = _Sums()
    seconds = price_seconds = avoided_seconds = 0.0
    for start_s, extra_kwh in extra:
        if not (revisions := pages.revisions(start_s)):
            continue
        sheet = revisions[-1].sheet
        day_ahead = sheet.period.prices.day_ahead_per_mwh
        seconds += sheet.heading.covered_s
        price_seconds += day_ahead * sheet.heading.covered_s
        avoided_seconds += max(0.0, sheet.period.prices.penalties.shortfall) * sheet.heading.covered_s
        for statement in revisions[-1].statements:
            sums.contract_cost[statement.account] += (statement.moved_kwh or 0.0) * day_ahead / 1000
            sums.traded_kwh[statement.account] += statement.traded_kwh or 0.0
        for line, entries in settle_period(without_market(sheet.period, extra_kwh)).entries.items():
            for account, micro in entries.items():
                sums.off_micro[account][line] += micro
    if seconds:
        sums.mean_day_ahead_per_mwh = price_seconds / seconds
        sums.mean_avoided_per_mwh = avoided_seconds / seconds
    return sums


def _received(micro: Mapping[str, int]) -> Lines:
    return {line: -amount / MICRO for line, amount in micro.items()}


def work_out_gains(site: Site, pages: Pages, extra: ExtraEnergy, measured: dict[str, Any]) -> dict[str, Any]:
    """The summary's `gain`, `gain_details` and `operator_account`. `measured` is the field's summary."""
    sums = _add_up(pages, extra)
    on_micro = pages.sums()
    details = {}
    for unit in site.units:
        name = unit.id
        on = _received(on_micro.get(name, {}))
        off = _received(sums.off_micro[name])
        if unit.kind == "pool":
            # Its profit has its trades and its energy already, so neither they nor its moved contract count again.
            pool = measured["pools"][name]
            on["trades"] = pool["market_revenue"]
            on["operation"] = pool["profit"] - pool["market_revenue"]
            off["operation"] = pool["profit_without_market"]
        else:
            on["contract"] = -sums.contract_cost[name]
        if unit.kind == "battery":
            battery = measured["batteries"][name]
            on["wear"] = -battery["wear"]
            on["stored"] = (battery["end_kwh"] - battery["start_kwh"]) * sums.mean_day_ahead_per_mwh / 1000
        details[name] = {"kind": unit.kind, "traded_kwh": _rounded(sums.traded_kwh[name]), **_compared(on, off)}
    for buyer in site.buyers:
        details[buyer.id]["overbids"] = overbids(buyer, sums.mean_avoided_per_mwh)
    gains = {"gain": {name: own["gain"] for name, own in details.items()}, "gain_details": details}
    if site.operator.trades:
        gains["operator_account"] = _operator_account(on_micro.get(OPERATOR, {}), sums)
    return gains


def _compared(on: Lines, off: Lines) -> dict[str, Any]:
    changes = {line: on.get(line, 0.0) - off.get(line, 0.0) for line in on | off}
    return {
        "with_market": _rounded(sum(on.values())),
        "without_market": _rounded(sum(off.values())),
        "gain": _rounded(sum(changes.values())),
        "changes": {line: _rounded(change) for line, change in changes.items()},
    }


def _operator_account(micro: Mapping[str, int], sums: _Sums) -> dict[str, float]:
    """Its `cost` is its statements without the congestion rent, and the contract moved to it at the day-ahead price."""
    paid = sum(amount for line, amount in micro.items() if line != "congestion_rent") / MICRO
    return {
        "cost": _rounded(paid + sums.contract_cost[OPERATOR]),
        "paid": _rounded(paid),
        "rent": _rounded(-micro.get("congestion_rent", 0) / MICRO),
        "traded_kwh": _rounded(sums.traded_kwh[OPERATOR]),
    }


def _rounded(amount: float) -> float:
    return round(amount, 6) + 0.0
