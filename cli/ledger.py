"""`gridtick ledger`. Each period is read in a transaction of its own, so that a running daemon is never held up."""

import json
from collections.abc import Iterator
from contextlib import closing
from decimal import Decimal
from pathlib import Path

from sqlalchemy.exc import SQLAlchemyError

from ..daemon.books.audit import audit_period
from ..daemon.books.ledger import Ledger, Revision
from ..protocols import InputError
from ..protocols.clock import parse_time, rfc3339
from ..protocols.errors import first_line, suggest
from ..reports.blocks import figure, span
from ..reports.explain import explain
from ..reports.terminal import console, output_file, print_json, print_table, write_csv
from ..settlement import MICRO, SUPPLIER

Entries = dict[tuple[str, str], int]


def run_list(location: str, site: str | None, start: str | None, end: str | None, as_json: bool) -> None:
    listed = [
        _heading(revision)
        | {
            "covered_s": revision.sheet.heading.covered_s,
            "rule": revision.statements[0].rule,
            "in_core": revision.statements[0].in_core,
            "estimated": any(statement.estimated for statement in revision.statements),
            "sold_kwh": round(sum(member.sold_kwh for member in revision.sheet.period.members), 6),
            "totals": {statement.account: statement.total for statement in revision.statements},
        }
        for revision, _ in _revisions(location, site, start, end)
    ]
    if as_json:
        print_json(listed)
    elif not listed:
        print("No period has been settled" + (" in that time." if start or end else " yet."))
    for name in () if as_json else dict.fromkeys(row["site"] for row in listed):
        rows = [
            [
                row["period_start"] + "*" * row["estimated"],
                str(row["revision"]),
                span(row["covered_s"]),
                figure(row["sold_kwh"], 1),
                f"{figure(-row['totals'][SUPPLIER])} {row['currency']}",
                {True: "yes", False: "no", None: "unproven"}[row["in_core"]],
            ]
            for row in listed
            if row["site"] == name
        ]
        headings = ["Period", "Revision", "Covered", "Sold kWh", "To supplier", "In core"]
        print_table(f"Site {name} (* settled on estimates)", headings, rows)


def run_explain(location: str, site: str | None, account: str, period: str | None) -> None:
    with closing(Ledger(location, reader=True)) as ledger:
        names = _sites(ledger, site)
        if len(names) > 1:
            raise InputError(f"--site: the ledger has several sites. Choose from {', '.join(names)}")
        with ledger.pages(next(iter(names), ""), write=False) as pages:
            time_s = _time("--period", period)
            found = pages.settled_periods() if time_s is None else pages.settled_periods(time_s, time_s + 0.001)
            if not found:
                raise InputError(
                    f"{ledger.name}: has no settled period{f' at {period}' * bool(period)}. See: gridtick ledger list"
                )
            revisions = pages.revisions(found[-1][0])
    accounts = [statement.account for statement in revisions[-1].statements]
    if account not in accounts:
        raise InputError(f"the period has no account '{account}'; {suggest(account, accounts)}")
    console().print("\n".join(explain(revisions, account)))


def run_verify(location: str, site: str | None, as_json: bool) -> bool:
    differences, count = [], 0
    with closing(Ledger(location, reader=True)) as ledger:
        for name in _sites(ledger, site):
            with ledger.pages(name, write=False) as pages:
                periods, lost = pages.settled_periods(), pages.unaccounted_minutes()
            if lost:
                differences.append(f"{name}: {len(lost)} minutes of trades are in no period, from {rfc3339(lost[0])}")
            for start_s, _ in periods:
                try:
                    with ledger.pages(name, write=False) as pages:
                        differences += [f"{name}, {difference}" for difference in audit_period(pages, start_s)]
                except (ValueError, TypeError, LookupError, SQLAlchemyError) as error:
                    differences.append(f"{name}, {rfc3339(start_s)}: the stored rows are damaged: {first_line(error)}")
            count += len(periods)
    if as_json:
        print_json({"periods": count, "differences": differences})
    else:
        print("\n".join([*differences, f"Periods recomputed: {count:,}. Differences: {len(differences):,}."]))
    return not differences


def run_export(
    location: str, site: str | None, start: str | None, end: str | None, out: Path | None, as_json: bool
) -> None:
    revisions = list(_revisions(location, site, start, end))
    with output_file(out, [Path(location.removeprefix("sqlite:///"))]) as file:
        if as_json:
            settlements = [
                _heading(revision)
                | {
                    "entries": [
                        {"line": line, "account": account, "amount_micro": n} for (line, account), n in entries.items()
                    ],
                    "statements": [statement.model_dump(exclude_unset=True) for statement in revision.statements],
                }
                for revision, entries in revisions
            ]
            print(json.dumps({"format": 1, "settlements": settlements}, indent=2), file=file)
            return
        rows = (
            [*_heading(revision).values(), line, account, Decimal(micro) / MICRO, micro]
            for revision, entries in revisions
            for (line, account), micro in entries.items()
        )
        write_csv(file, [*_HEADING, "line", "account", "amount", "amount_micro"], rows)


_HEADING = ("id", "site", "period_start", "period_end", "revision", "adjusts_id", "settled_at", "currency")


def _heading(revision: Revision) -> dict:
    heading = revision.sheet.heading
    period = rfc3339(heading.start_s), rfc3339(heading.end_s)
    values = (
        revision.id,
        heading.site,
        *period,
        revision.number,
        revision.adjusts_id,
        rfc3339(revision.settled_at),
        heading.currency,
    )
    return dict(zip(_HEADING, values, strict=True))


def _revisions(
    location: str, site: str | None, start: str | None, end: str | None
) -> Iterator[tuple[Revision, Entries]]:
    start_s, end_s = _time("--start", start) or 0.0, _time("--end", end) or 2.0**40
    with closing(Ledger(location, reader=True)) as ledger:
        for name in _sites(ledger, site):
            with ledger.pages(name, write=False) as pages:
                periods = pages.settled_periods(start_s, end_s)
            for period_s, _ in periods:
                with ledger.pages(name, write=False) as pages:
                    found = [(revision, pages.entries(revision.id)) for revision in pages.revisions(period_s)]
                yield from found


def _sites(ledger: Ledger, site: str | None) -> list[str]:
    names = ledger.sites()
    if site is not None and site not in names:
        raise InputError(f"--site: the ledger has no site '{site}'; {suggest(site, names)}")
    return [site] if site else names


def _time(flag: str, text: str | None) -> float | None:
    return None if text is None else parse_time(text, flag)
