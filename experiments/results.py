"""A run's output folder."""

import csv
import json
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import fields
from datetime import tzinfo
from pathlib import Path
from typing import Any, TextIO

import pandas as pd

from ..daemon.books.ledger import Ledger
from ..protocols import InputError, Site
from ..protocols.clock import rfc3339
from ..protocols.messages import Decision, Message, Plan, Statement
from ..reports.document import report_html
from ..reports.run import run_sections
from ..simulators.head_power import Minute
from .modes import compare_modes
from .provenance import Provenance
from .scenario import Scenario

FILES = ("minutes.csv", "ledger.sqlite", "dispatch.jsonl", "report.html", "summary.json")
_STATEMENTS_KEPT = 24  # Periods. The ledger has them all.


class Results:
    """Collects a run's minutes and statements in `folder`."""

    def __init__(self, zone: tzinfo, folder: Path, minutes: TextIO) -> None:
        self.ledger = folder / "ledger.sqlite"
        self._zone, self.folder = zone, folder
        self._file, self._alone = minutes, {}
        self._minutes = csv.DictWriter(minutes, [field.name for field in fields(Minute)], lineterminator="\n")
        self._minutes.writeheader()
        self._latest: dict[str, dict[str, Statement]] = {}
        self._totals_micro: dict[str, int] = {}
        self._periods: set[str] = set()
        self._decisions: list[Decision] = []
        self._plan: Plan | None = None

    def add_minute(self, minute: Minute) -> None:
        self._minutes.writerow(vars(minute) | {"time": rfc3339(minute.time, self._zone)})

    def add(self, posted: Message) -> None:
        if isinstance(posted, Plan):
            self._plan = posted
        elif isinstance(posted, Decision):
            self._decisions.append(posted)
        elif isinstance(posted, Statement):
            self._add_statement(posted)

    def _add_statement(self, statement: Statement) -> None:
        self._periods.add(statement.period_start)
        period = self._latest.setdefault(statement.period_start, {})
        if statement.imbalance_alone is not None:
            replaced = getattr(period.get(statement.account), "imbalance_alone", None) or 0.0
            self._alone[statement.account] = round(
                self._alone.get(statement.account, 0.0) + statement.imbalance_alone - replaced, 6
            )
        period[statement.account] = statement
        self._totals_micro[statement.account] = self._totals_micro.get(statement.account, 0) + statement.change_micro
        if len(self._latest) > _STATEMENTS_KEPT:
            del self._latest[min(self._latest)]

    def conclude(self, scenario: Scenario, measured: dict[str, Any], replayed: bool, compare: bool) -> dict[str, Any]:
        """For a run with a field."""
        site, facts = scenario.site, scenario.describe() | measured
        if site.pools and site.buyers:
            facts["modes"] = compare_modes(scenario, self._read_minutes(), measured if replayed else None, compare)
        return self.summarise(site, facts, scenario.provenance, scenario)

    def _read_minutes(self) -> pd.DataFrame:
        self._file.flush()
        return pd.read_csv(self.folder / "minutes.csv")

    def summarise(
        self, site: Site, measured: dict[str, Any], provenance: Provenance, scenario: Scenario | None = None
    ) -> dict[str, Any]:
        """Writes the summary and the report."""
        with closing(Ledger(self.ledger)) as ledger, ledger.pages(site.name, write=False) as pages:
            lines_micro = pages.sums()
        statements = [s.model_dump(exclude_unset=True) for period in self._latest.values() for s in period.values()]
        summary = {
            "format": 1,
            **measured,
            "periods": len(self._periods),
            "totals_micro": self._totals_micro,
            "lines_micro": lines_micro,
            "imbalance_alone": self._alone,
            "sha256": provenance.sha256,
            "statements": statements,
            "events": [decision.model_dump() for decision in self._decisions],
            "last_plan": self._plan.model_dump() if self._plan and site.adopters else None,
        }
        (self.folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
        sections = run_sections(summary, self._read_minutes(), self._zone, scenario)
        report = report_html(f"gridtick: {site.name}", [*sections, provenance.section(summary.get("notices", ()))])
        (self.folder / "report.html").write_text(report, encoding="utf-8")
        return summary


@contextmanager
def results_in(out: Path, zone: tzinfo) -> Iterator[Results]:
    """An earlier run's files in `out` are replaced only once this one has finished."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(prefix=".running-", dir=out)
    except OSError as error:
        raise InputError(f"--out: {out} cannot be used as a folder: {error.strerror}") from None
    with scratch as name:
        if (out / "ledger.sqlite").exists() and not (out / "summary.json").exists():
            raise InputError(f"--out: {out} holds a ledger.sqlite that no demo or replay wrote. Choose another folder")
        folder = Path(name)
        with (folder / "minutes.csv").open("w", encoding="utf-8", newline="") as minutes:
            yield Results(zone, folder, minutes)
        for name in FILES:
            if (folder / name).exists():
                (folder / name).replace(folder.parent / name)
            else:
                (folder.parent / name).unlink(missing_ok=True)  # It would pass for this run's.
