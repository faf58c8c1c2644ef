"""Recomputes the books from what is stored, and names each difference."""

from collections import Counter
from collections.abc import Iterator

from ...protocols.clock import rfc3339
from ...settlement import settle_period
from .ledger import Pages, Revision
from .sheets import remeter
from .statements import Sheet, write_statements


def audit_period(pages: Pages, start_s: int) -> Iterator[str]:
    """Every revision must follow from its sheet, and the last sheet from the stored readings and trades."""
    posted: Counter[tuple[str, str]] = Counter()
    last = None
    for revision in pages.revisions(start_s):
        posted.update(pages.entries(revision.id))
        for difference in _audit_revision(revision, last, posted):
            yield f"{rfc3339(start_s)}, revision {revision.number}: {difference}"
        last = revision
    if last and not pages.is_open(start_s):
        stored = _metered(last.sheet)
        found = _metered(remeter(pages, last.sheet, pages.sheet_before(start_s)))
        for name in stored | found:
            if stored.get(name) != found.get(name):
                yield f"{rfc3339(start_s)}: the stored rows give {found.get(name)}, not {stored.get(name)}"


def _metered(sheet: Sheet) -> dict[tuple[str, str], object]:
    """Each part of a sheet that follows from readings and trades."""
    parts: dict[tuple[str, str], object] = {("member", member.id): member for member in sheet.period.members}
    parts["operator", ""] = sheet.period.operator
    parts |= {("finding", account): finding for account, finding in sheet.findings.items()}
    parts |= {("registers", source): registers for source, registers in sheet.registers.items()}
    return parts


def _audit_revision(revision: Revision, last: Revision | None, posted: Counter[tuple[str, str]]) -> Iterator[str]:
    if (revision.number, revision.adjusts_id) != ((last.number + 1, last.id) if last else (0, None)):
        yield "does not link to the revision before it"
    settlement = settle_period(revision.sheet.period)
    due = {
        (line, account): micro for line, accounts in settlement.entries.items() for account, micro in accounts.items()
    }
    for line, account in due | posted:
        found = posted[line, account]
        right = due.get((line, account), 0)
        if found != right:
            yield f"{account}'s {line} line is {found} micro-units, and its inputs give {right}"
    written = write_statements(revision.sheet, settlement, revision.settled_at, last.statements if last else [])
    stored = {statement.account: statement.model_dump() for statement in revision.statements}
    rewritten = {statement.account: statement.model_dump() for statement in written}
    for account in stored | rewritten:
        if stored.get(account) != rewritten.get(account):
            yield f"{account}'s statement is not what its inputs give"
