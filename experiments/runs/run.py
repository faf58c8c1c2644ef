"""A finished run, as a Python user sees it."""

import html
import json
import shutil
from collections.abc import Iterator
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...protocols import InputError
from ...protocols.messages import Statement
from ...reports.document import report_html
from ...reports.run import MINUTES_A_PART, run_sections, thinned
from ...settlement import MICRO
from ..provenance import Provenance
from ..scenario import Scenario, turbine_owners, wind_of
from .folder import FILES, draft_for
from .gains import work_out_gains
from .modes import compare_modes
from .results import Results
from .series import Columns

CloseUps = dict[str, Columns | None]  # Single minutes at full resolution, by their titles.

_WINDS_DRAWN = 3
_ENERGIES = ("contract_kwh", "traded_kwh", "undelivered_kwh", "moved_kwh", "metered_kwh", "deviation_kwh")


class Run:
    """What `replay` returns. Each table and figure is worked out when it is first asked for.

    Its files are in a temporary folder that lasts as long as it does. `save` keeps them.
    """

    def __init__(
        self,
        results: Results,
        measured: dict[str, Any],
        provenance: Provenance,
        scenario: Scenario | None = None,
        close_ups: CloseUps | None = None,
        compare_whole: bool = False,
    ) -> None:
        """A recording has no `scenario`."""
        self._results, self._measured, self._provenance = results, measured, provenance
        self._scenario, self._compare_whole = scenario, compare_whole
        self._close_ups = {title: columns for title, columns in (close_ups or {}).items() if columns}

    @cached_property
    def figures(self) -> dict[str, Any]:
        """All of `summary` but its `modes`, for which an hour may have to be played again."""
        results, scenario = self._results, self._scenario
        figures: dict[str, Any] = {"format": 1, **(scenario.describe() if scenario else {}), **self._measured}
        with results.pages() as pages:
            if scenario:
                figures["why"] = results.causes.sentences(self._measured)
                figures |= work_out_gains(scenario.site, pages, results.extra_energy, self._measured)
            figures |= results.money(pages)
        return figures | {"sha256": self._provenance.sha256}

    @cached_property
    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        scenario = self._scenario
        if not (scenario and self._compares_modes(scenario)):
            return self.figures
        hour = None if self._compare_whole else self._results.windiest.hour
        return self.figures | {"modes": compare_modes(scenario, self._measured, hour)}

    @cached_property
    def minutes(self) -> pd.DataFrame:
        """The field's state at the end of each minute, by the time at which that minute starts."""
        minutes = pd.read_csv(self._results.folder / "minutes.csv")
        times = pd.to_datetime(minutes.pop("time"), utc=True)
        return minutes.set_index(pd.DatetimeIndex(times).tz_convert(self._results.zone))

    @cached_property
    def series(self) -> pd.DataFrame:
        """The field's state at every `step`, by time."""
        path = self._results.folder / "series.parquet"
        if not path.exists():
            raise InputError('this run kept no series. Give replay a step, such as step="10ms" or step="1s"')
        return pd.read_parquet(path)

    @cached_property
    def statements(self) -> pd.DataFrame:
        """A row for each account and period, as last revised. A positive amount is paid. None is rounded to cents."""
        rows = []
        with self._results.pages() as pages:
            for start_s, _ in pages.settled_periods():
                lines_micro = pages.sums(start_s, start_s + 1)
                for statement in pages.revisions(start_s)[-1].statements:
                    rows.append(_statement_row(statement, lines_micro.get(statement.account, {})))
        statements = pd.DataFrame(rows)
        if rows:
            starts = pd.to_datetime(statements["period_start"], utc=True)
            statements["period_start"] = starts.dt.tz_convert(self._results.zone)
            lines = sorted({line for own in self.figures["lines_micro"].values() for line in own})
            statements[lines] = statements.reindex(columns=lines).fillna(0.0)
        return statements

    @cached_property
    def gains(self) -> pd.DataFrame:
        """What each participant ends with, `with_market` and `without_market`, and its `gain`."""
        table = pd.DataFrame.from_dict(self.figures["gain_details"], orient="index")
        return table.reindex(columns=["kind", "with_market", "without_market", "gain"]).rename_axis("participant")

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the files that `gridtick replay --out` writes, in place of an earlier run's."""
        with draft_for(Path(folder), "save") as draft:
            for name in FILES:
                if (self._results.folder / name).exists():
                    shutil.copyfile(self._results.folder / name, draft / name)
            write_report(self, draft)

    def report(self) -> str:
        """The text of `report.html`."""
        zone = self._results.zone
        minutes = pd.concat([thinned(part) for part in self._minutes_in_parts()], ignore_index=True)
        wind_unit = self._scenario.trace.unit if self._scenario else ""
        sections = run_sections(self.summary, minutes, zone, wind_unit, self._close_ups)
        repeat = self._provenance.section(self.summary.get("notices", ()))
        return report_html(f"gridtick: {self._results.site.name}", [*sections, repeat])

    def __repr__(self) -> str:
        facts = self._scenario.describe() if self._scenario else self._measured
        return f"<Run of {facts['site']} from {facts['start']} to {facts['end']}, market {facts['market']}>"

    def _repr_html_(self) -> str:
        """In a frame, so that the report's style and scripts stay out of the notebook's."""
        frame = 'sandbox="allow-scripts allow-downloads" style="width: 100%; height: 80vh; border: 0"'
        return f'<iframe title="gridtick report" {frame} srcdoc="{html.escape(self.report())}"></iframe>'

    def _compares_modes(self, scenario: Scenario) -> bool:
        """A user's own code is never run a second time unasked: it may keep state, or drive real servers."""
        site = scenario.site
        if scenario.strategies or scenario.pools or not (site.pools and site.buyers):
            return False
        return self._compare_whole or not site.operator.trades

    def _minutes_in_parts(self) -> Iterator[pd.DataFrame]:
        """With `time` in Unix seconds, and a column `wind/<id>` for each of the first few winds."""
        with pd.read_csv(self._results.folder / "minutes.csv", chunksize=MINUTES_A_PART) as parts:
            for part in parts:
                time_s = pd.DatetimeIndex(pd.to_datetime(part["time"], utc=True)).as_unit("s").asi8.astype(float)
                winds = _winds_at(self._scenario, time_s) if self._scenario else {}
                yield part.assign(time=time_s, **winds)


def write_report(run: Run, folder: Path) -> None:
    (folder / "summary.json").write_text(json.dumps(run.summary, indent=2) + "\n", encoding="utf-8")
    (folder / "report.html").write_text(run.report(), encoding="utf-8")


def _winds_at(scenario: Scenario, minutes_s: np.ndarray) -> dict[str, list[float]]:
    """The scenario's wind at each minute's end, before any turbulence, for the first turbines whose winds differ."""
    first_with = {}
    for owner in turbine_owners(scenario.site):
        trace = wind_of(owner, scenario.site, scenario.trace, scenario.winds)
        if trace and trace.unit == scenario.trace.unit:
            first_with.setdefault((trace, owner.wind_offset_days), owner.id)
    last_s = (np.minimum(minutes_s + 60, scenario.end_s) - 0.001).tolist()
    return {
        f"wind/{owner}": [trace.at(time_s + days * 86_400)[0] for time_s in last_s]
        for (trace, days), owner in list(first_with.items())[:_WINDS_DRAWN]
    }


def _statement_row(statement: Statement, lines_micro: dict[str, int]) -> dict[str, Any]:
    return {
        "period_start": statement.period_start,
        "account": statement.account,
        "total": statement.total_micro / MICRO,
        "total_micro": statement.total_micro,
        **{name: getattr(statement, name) for name in _ENERGIES},
        **statement.prices,
        "covered_s": statement.covered_s,
        "revision": statement.revision,
        "estimated": bool(statement.estimated),
        **{line: micro / MICRO for line, micro in lines_micro.items()},
    }
