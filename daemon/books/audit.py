"""Recomputes the books from what is stored, and names each difference."""

from collections import Counter
from collections.abc import Iterator

from ...protocols.clock import rfc3339
from ...settlement import settle_period
from .books import remeter
from .ledger import Pages, Revision
from .statements import write_statements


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
        stored, found = ({m.id: m for m in sheet.period.members} for sheet in (last.sheet, remeter(pages, last.sheet)))
        for name in stored | found:
            if stored.get(name) != found.get(name):
                yield f"{rfc3339(start_s)}: the stored rows give {found.get(name)}, not {stored.get(name)}"


def _audit_revision(revision: Revision, last: Revision | None, posted: Counter[tuple[str, str]]) -> Iterator[str]:
    if (revision.number, revision.adjusts_id) != ((last.number + 1, last.id) if last else (0, None)):
        yield "does not link to the revision before it"
    settlement = settle_period(revision.sheet.period)
    due = {
        (line, account): micro for line, accounts in settlement.entries.items() for account, micro in accounts.items()
    }
    for line, account in due | posted:
        if (found := posted[line, account]) != (right := due.get((line, account), 0)):
            yield f"{account}'s {line} line is {found} micro-units, and its inputs give {right}"
    written = write_statements(revision.sheet, settlement, revision.settled_at, last.statements if last else [])
    stored, right = ({s.account: s.model_dump() for s in statements} for statements in (revision.statements, written))
    for account in stored | right:
        if stored.get(account) != right.get(account):
            yield f"{account}'s statement is not what its inputs give"
