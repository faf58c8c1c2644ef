"""Collects what a run puts out while it plays. Whatever grows with time goes to files."""

import csv
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import fields
from datetime import tzinfo
from pathlib import Path
from typing import Any

from ...daemon.books.ledger import Ledger, Pages
from ...protocols import Site
from ...protocols.clock import rfc3339
from ...protocols.messages import Decision, Dispatch, Message, Packet, Plan, Statement
from ...simulators import Totals
from ...simulators.head_power import Minute
from .causes import Causes, Daemon
from .gains import ExtraEnergy
from .modes import WindiestHour

_STATEMENTS_KEPT = 24  # Periods. The ledger has them all.


class Results:
    """Close it when the run has ended."""

    def __init__(self, site: Site, zone: tzinfo, folder: Path) -> None:
        self.site, self.zone, self.folder = site, zone, folder
        self.ledger = folder / "ledger.sqlite"
        self.causes = Causes(site)
        self.windiest = WindiestHour()
        self.extra_energy = ExtraEnergy(folder / "extra-energy.jsonl", site.settlement.period_s)
        self._file = (folder / "minutes.csv").open("w", encoding="utf-8", newline="")
        self._minutes = csv.writer(self._file, lineterminator="\n")
        self._minutes.writerow(field.name for field in fields(Minute))
        self._latest: dict[str, dict[str, Statement]] = {}
        self._totals_micro: dict[str, int] = {}
        self._alone: dict[str, float] = {}
        self._decisions: list[Decision] = []
        self._plan: Plan | None = None

    def write_minute(self, minute: Minute) -> None:
        self._minutes.writerow((vars(minute) | {"time": rfc3339(minute.time, self.zone)}).values())

    def add_minute(self, minute: Minute, totals: Totals, daemon: Daemon) -> None:
        """A minute of the field's, with its running totals and the daemon as it is at the minute's end."""
        self.write_minute(minute)
        self.windiest.add(minute, totals)
        self.extra_energy.add(minute.time, totals.extra_kwh)
        self.causes.add_minute(minute, daemon)

    def add(self, packet: Packet[Message]) -> None:
        """Anything that the daemon publishes."""
        body = packet.body
        if type(body) is Dispatch:
            self.causes.orders[packet.address] = body
        elif type(body) is Statement:
            self._add_statement(body)
        elif type(body) is Plan:
            self._plan = body
        elif type(body) is Decision:
            self._decisions.append(body)

    def close(self) -> None:
        self.extra_energy.end_period()
        self._file.close()

    @contextmanager
    def pages(self) -> Iterator[Pages]:
        with closing(Ledger(self.ledger)) as ledger, ledger.pages(self.site.name, write=False) as pages:
            yield pages

    def money(self, pages: Pages) -> dict[str, Any]:
        """The summary's keys that come from the books."""
        latest = [statement for period in self._latest.values() for statement in period.values()]
        return {
            "periods": len(pages.settled_periods()),
            "totals_micro": self._totals_micro,
            "lines_micro": pages.sums(),
            "imbalance_alone": self._alone,
            "statements": [statement.model_dump(exclude_unset=True) for statement in latest],
            "events": [decision.model_dump() for decision in self._decisions],
            "last_plan": self._plan.model_dump() if self._plan and self.site.adopters else None,
        }

    def _add_statement(self, statement: Statement) -> None:
        account = statement.account
        period = self._latest.setdefault(statement.period_start, {})
        if statement.imbalance_alone is not None:
            replaced = (period[account].imbalance_alone or 0.0) if account in period else 0.0
            self._alone[account] = round(self._alone.get(account, 0.0) + statement.imbalance_alone - replaced, 6)
        period[account] = statement
        self._totals_micro[account] = self._totals_micro.get(account, 0) + statement.change_micro
        if len(self._latest) > _STATEMENTS_KEPT:
            del self._latest[min(self._latest)]
