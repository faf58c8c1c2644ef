"""Reads, explains, verifies and resettles a ledger.

`location` is an SQLite file's path, or a postgresql:// URL. Times are text, such as 2014-03-16T11:00, and are in UTC
unless they say otherwise. Each period is a transaction of its own, so that a running daemon is never held up.
Every function raises InputError.
"""

import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from sqlalchemy.exc import SQLAlchemyError

from ..daemon.books.audit import audit_period
from ..daemon.books.ledger import Ledger, Revision
from ..daemon.books.pricing import PriceFiles
from ..daemon.books.resettle import Resettled, resettle_site
from ..protocols import InputError, Site
from ..protocols.clock import parse_time, rfc3339
from ..protocols.errors import first_line, suggest
from ..reports.explain import explain

Location = Path | str
HEADING = ("id", "site", "period_start", "period_end", "revision", "adjusts_id", "settled_at", "currency")
_FOR_EVER_S = 2.0**40


def list_periods(
    location: Location, site: str | None = None, start: str | None = None, end: str | None = None
) -> list[dict[str, Any]]:
    """A row for each revision of each period."""
    return [
        _heading(revision)
        | {
            "covered_s": revision.sheet.heading.covered_s,
            "rule": revision.statements[0].rule,
            "in_core": revision.statements[0].in_core,
            "estimated": any(statement.estimated for statement in revision.statements),
            "sold_kwh": round(sum(member.sold_kwh for member in revision.sheet.period.members), 6),
            "totals": {statement.account: statement.total for statement in revision.statements},
            "metering_version": revision.sheet.metering,
            "price_reading_version": revision.sheet.price_reading,
        }
        for revision, _ in _revisions(location, site, start, end)
    ]


def export_entries(
    location: Location, site: str | None = None, start: str | None = None, end: str | None = None
) -> list[dict[str, Any]]:
    """Each revision with its entries and statements. A later revision's entries are differences from the last."""
    return [
        _heading(revision)
        | {
            "entries": [
                {"line": line, "account": account, "amount_micro": micro} for (line, account), micro in entries.items()
            ],
            "statements": [statement.model_dump(exclude_unset=True) for statement in revision.statements],
        }
        for revision, entries in _revisions(location, site, start, end)
    ]


def explain_account(location: Location, account: str, period: str | None = None, site: str | None = None) -> str:
    """The inputs, rule and arithmetic of one statement. `period` is any time in it, and by default it is the last."""
    with closing(Ledger(location, reader=True)) as ledger:
        names = _sites(ledger, site)
        if len(names) > 1:
            raise InputError(f"--site: the ledger has several sites. Choose from {', '.join(names)}")
        with ledger.pages(next(iter(names), ""), write=False) as pages:
            if period is None:
                found = pages.settled_periods()
            else:
                time_s = parse_time(period, "--period")
                found = pages.settled_periods(time_s, time_s + 0.001)
            if not found:
                when = f" at {period}" if period else ""
                raise InputError(f"{ledger.name}: has no settled period{when}. See: gridtick ledger list")
            revisions = pages.revisions(found[-1][0])
    accounts = [statement.account for statement in revisions[-1].statements]
    if account not in accounts:
        raise InputError(f"the period has no account '{account}'; {suggest(account, accounts)}")
    return "\n".join(explain(revisions, account))


def verify(location: Location, site: str | None = None) -> dict[str, Any]:
    """Recompute the books. Returns the count of `periods`, and a sentence for each of the `differences`."""
    differences = []
    count = 0
    with closing(Ledger(location, reader=True)) as ledger:
        for name in _sites(ledger, site):
            with ledger.pages(name, write=False) as pages:
                periods = pages.settled_periods()
                lost = pages.unaccounted_minutes()
            if lost:
                differences.append(f"{name}: {len(lost)} minutes of trades are in no period, from {rfc3339(lost[0])}")
            for start_s, _ in periods:
                try:
                    with ledger.pages(name, write=False) as pages:
                        differences += [f"{name}, {difference}" for difference in audit_period(pages, start_s)]
                except (ValueError, TypeError, LookupError, SQLAlchemyError) as error:
                    differences.append(f"{name}, {rfc3339(start_s)}: the stored rows are damaged: {first_line(error)}")
            count += len(periods)
    return {"periods": count, "differences": differences}


def resettle(
    location: Location,
    site: str | None = None,
    start: str | None = None,
    end: str | None = None,
    prices_of: Site | None = None,
    apply: bool = False,
) -> dict[str, Any]:
    """What today's rules change in settled periods. With `apply`, that is posted as revisions.

    `prices_of` is the site whose price files are to be read again; without it, prices stay as they are. The result
    has the `changes`, and counts the `periods`, those that are `revised`, those whose readings are `purged`, and
    those whose market prices are `not_repriced`.
    """
    if prices_of and site not in (None, prices_of.name):
        raise InputError(f"--site: is '{site}', and the site file is of '{prices_of.name}'. Leave --site out")
    span = _span(start, end)
    files = PriceFiles(prices_of) if prices_of else None
    with closing(Ledger(location, reader=True)) as ledger:
        names = ledger.sites() if prices_of else _sites(ledger, site)
    if prices_of:
        if prices_of.name not in names:
            raise InputError(f"the ledger has no site '{prices_of.name}'. Give the file of {', '.join(names)}")
        names = [prices_of.name]

    result = {"applied": apply, "periods": 0, "revised": 0, "purged": 0, "not_repriced": 0, "changes": []}
    with closing(Ledger(location, reader=not apply)) as ledger:
        for name in names:
            for period in resettle_site(ledger, name, span, files, time.time(), apply):
                sheet = period.last.sheet
                result["periods"] += 1
                result["revised"] += bool(period.statements)
                result["purged"] += period.is_purged
                result["not_repriced"] += not files and sheet.price_reading == 1 and sheet.prices_from != "site file"
                result["changes"] += _changes(period)
    return result


def _changes(period: Resettled) -> Iterator[dict[str, Any]]:
    before = {statement.account: statement for statement in period.last.statements}
    for new in period.statements:
        old = before.get(new.account, new)
        if new.change_micro or (old.metered_kwh, old.estimated, old.notes) != (
            new.metered_kwh,
            new.estimated,
            new.notes,
        ):
            yield {
                "site": period.last.sheet.heading.site,
                "period_start": new.period_start,
                "account": new.account,
                "currency": new.currency,
                "metered_kwh_before": old.metered_kwh,
                "metered_kwh": new.metered_kwh,
                "total_micro_before": new.total_micro - new.change_micro,
                "total_micro": new.total_micro,
                "change_micro": new.change_micro,
                "estimated": bool(new.estimated),
                "notes": new.notes,
            }


def _heading(revision: Revision) -> dict[str, Any]:
    heading = revision.sheet.heading
    return {
        "id": revision.id,
        "site": heading.site,
        "period_start": rfc3339(heading.start_s),
        "period_end": rfc3339(heading.end_s),
        "revision": revision.number,
        "adjusts_id": revision.adjusts_id,
        "settled_at": rfc3339(revision.settled_at),
        "currency": heading.currency,
    }


def _revisions(
    location: Location, site: str | None, start: str | None, end: str | None
) -> Iterator[tuple[Revision, dict[tuple[str, str], int]]]:
    span = _span(start, end)
    with closing(Ledger(location, reader=True)) as ledger:
        for name in _sites(ledger, site):
            with ledger.pages(name, write=False) as pages:
                periods = pages.settled_periods(*span)
            for start_s, _ in periods:
                with ledger.pages(name, write=False) as pages:
                    found = [(revision, pages.entries(revision.id)) for revision in pages.revisions(start_s)]
                yield from found


def _sites(ledger: Ledger, site: str | None) -> list[str]:
    names = ledger.sites()
    if site is not None and site not in names:
        raise InputError(f"--site: the ledger has no site '{site}'; {suggest(site, names)}")
    return [site] if site else names


def _span(start: str | None, end: str | None) -> tuple[float, float]:
    return (
        0.0 if start is None else parse_time(start, "--start"),
        _FOR_EVER_S if end is None else parse_time(end, "--end"),
    )
