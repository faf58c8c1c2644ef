"""`gridtick ledger`."""

import json
from decimal import Decimal
from pathlib import Path
from typing import Any

from ..experiments import ledger
from ..protocols import load_site
from ..reports.statements import period_list_blocks, resettlement_blocks
from ..reports.terminal import console, output_file, print_blocks, print_json, write_csv
from ..settlement import MICRO


def run_list(location: str, site: str | None, start: str | None, end: str | None, as_json: bool) -> None:
    listed = ledger.list_periods(location, site, start, end)
    if as_json:
        print_json(listed)
    elif listed:
        print_blocks(period_list_blocks(listed))
    else:
        print("No period has been settled in that time." if start or end else "No period has been settled yet.")


def run_explain(location: str, site: str | None, account: str, period: str | None) -> None:
    console().print(ledger.explain_account(location, account, period, site))


def run_verify(location: str, site: str | None, as_json: bool) -> bool:
    result = ledger.verify(location, site)
    differences = result["differences"]
    if as_json:
        print_json(result)
    else:
        print(
            "\n".join([*differences, f"Periods recomputed: {result['periods']:,}. Differences: {len(differences):,}."])
        )
    return not differences


def run_resettle(
    location: str,
    site_file: str | None,
    site: str | None,
    start: str | None,
    end: str | None,
    apply: bool,
    as_json: bool,
) -> None:
    result = ledger.resettle(location, site, start, end, load_site(site_file) if site_file else None, apply)
    if as_json:
        print_json(result)
    else:
        print_blocks(resettlement_blocks(result))


def run_export(
    location: str, site: str | None, start: str | None, end: str | None, out: Path | None, as_json: bool
) -> None:
    revisions = ledger.export_entries(location, site, start, end)
    with output_file(out, [Path(location.removeprefix("sqlite:///"))]) as file:
        if as_json:
            print(json.dumps({"format": 1, "settlements": revisions}, indent=2), file=file)
        else:
            rows = (_csv_row(revision, entry) for revision in revisions for entry in revision["entries"])
            write_csv(file, [*ledger.HEADING, "line", "account", "amount", "amount_micro"], rows)


def _csv_row(revision: dict[str, Any], entry: dict[str, Any]) -> list[object]:
    micro = entry["amount_micro"]
    return [
        *(revision[name] for name in ledger.HEADING),
        entry["line"],
        entry["account"],
        Decimal(micro) / MICRO,
        micro,
    ]
