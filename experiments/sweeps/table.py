"""A sweep's table and report."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...reports.blocks import Block, figure, percent, section, span, table, text
from ...reports.charts import axis, bars, chart, line, plain
from ...reports.document import report_html
from ...reports.terminal import output_file, write_csv

_LEFT = {"residual_fluctuation_time_weighted": "Weighted by time", "residual_fluctuation": "By minute"}
_OF_TARGET = {"target_left": "From the target", "residual_fluctuation_time_weighted": "Weighted by time"}
_HELD = {
    "rms_error_kw": "RMS error, kW",
    "baseline_rms_error_kw": "market off",
    "p95_error_kw": "95th percentile, kW",
    "baseline_p95_error_kw": "market off",
    "seconds_over_cap": "Over the cap, s",
    "baseline_seconds_over_cap": "market off",
    "voltage_violation_pu_s": "Voltage violation, p.u.-s",
    "baseline_voltage_violation_pu_s": "market off",
}
_LISTED = 500

Row = dict[str, Any]


def columns_of(rows: list[Row]) -> list[str]:
    return [*dict.fromkeys(name for row in rows for name in row if name != "error"), "error"]


def write_results(out: Path, sources: list[Path], rows: list[Row], labels: list[str], repeat: Block) -> None:
    """`sources` has the sweep's file, if there is one."""
    columns = columns_of(rows)
    with output_file(out / "sweep.csv", sources) as csv:
        write_csv(csv, columns, ([row.get(name) for name in columns] for row in rows))
    shares = _shares_shown(rows)
    amounts = _held_shown(rows) | {"reduction_kwh": "Shed, kWh"}
    shown = [
        [
            *(label(row, name) for name in labels),
            *(percent(row.get(key), "") for key in shares),
            *(figure(row.get(key), 1) for key in amounts),
        ]
        for row in rows[:_LISTED]
    ]
    every = [table("", [*labels, *(f"Left, {name.lower()}" for name in shares.values()), *amounts.values()], shown)]
    if len(rows) > _LISTED:
        every.append(text(f"The first {_LISTED}. sweep.csv has them all.", "note"))
    sections = [section("", summary_blocks(rows, labels), wide=True), section("Every run", every, wide=True), repeat]
    title = f"gridtick sweep: {sources[0].name}" if sources else "gridtick sweep"
    with output_file(out / "report.html", sources) as report:
        report.write(report_html(title, sections))


def _shares_shown(rows: list[Row]) -> dict[str, str]:
    """With a target, what is left is the RMS error from it. Both are weighted by time."""
    return _OF_TARGET if any(row.get("target_left") is not None for row in rows) else _LEFT


def _held_shown(rows: list[Row]) -> dict[str, str]:
    if not any("rms_error_kw" in row for row in rows):
        return {}
    return {key: name for key, name in _HELD.items() if any(key in row for row in rows)}


def summary_blocks(rows: list[Row], labels: list[str]) -> Iterator[Block]:
    """Runs that differ only in their start are a group."""
    varied = [name for name in labels if name != "start" and len({str(row[name]) for row in rows}) > 1]
    groups: dict[str, list[Row]] = {}
    for row in (row for row in rows if not row["error"]):
        groups.setdefault(", ".join(label(row, name) for name in varied) or "all", []).append(row)
    failed = [row for row in rows if row["error"]]
    yield text(f"{len(rows) - len(failed):,} of {len(rows):,} runs finished.", "lead")

    shares = _shares_shown(rows)

    def left(group: list[Row], key: str, pick: Any = np.median) -> float | None:
        known = [row[key] for row in group if row.get(key) is not None]
        return float(pick(known)) if known else None

    if groups:
        medians = {name: [100 * (left(group, key) or 0) for group in groups.values()] for key, name in shares.items()}
        yield bars("Fluctuation left, median over the periods", "%", list(groups), medians, ", ".join(varied))
        cells = [
            [
                name,
                str(len(group)),
                *(percent(left(group, key, pick), "") for key in shares for pick in (np.median, max)),
            ]
            for name, group in groups.items()
        ]
        headings = [words for name in shares.values() for words in (f"{name}: median", "worst")]
        settings = ", ".join(varied) or "Settings"
        yield table("Fluctuation left", [settings, "Runs", *headings], cells)
        if held := _held_shown(rows):
            cells = [[name, *(figure(left(group, key), 1) for key in held)] for name, group in groups.items()]
            yield table("Weighted by time, median over the periods", [settings, *held.values()], cells)
    if len({row["start"] for row in rows}) > 1 and 0 < len(groups) <= 6:
        key = next(iter(shares))
        data = [
            line(
                name,
                n,
                [plain(row["start"][:19]) for row in group],
                [row.get(key) and 100 * row[key] for row in group],
                marks=True,
            )
            for n, (name, group) in enumerate(groups.items())
        ]
        yield chart(
            "Fluctuation left, weighted by time", data, xaxis=axis("Start"), yaxis=axis("%", rangemode="tozero")
        )
    for row in failed[:20]:
        yield text(f"Failed: {', '.join(label(row, name) for name in labels)}: {row['error']}", "bad")


def label(row: Row, name: str) -> str:
    return span(row[name]) if name == "duration_s" else str(row[name])
