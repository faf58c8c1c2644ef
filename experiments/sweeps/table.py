"""A sweep's table and report."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...reports.blocks import Block, figure, percent, section, span, table, text
from ...reports.charts import axis, bars, chart, line, plain
from ...reports.document import report_html
from ...reports.terminal import output_file, write_csv

_LEFT = {"residual_fluctuation": "By minute", "residual_fluctuation_time_weighted": "Weighted by time"}
FIGURES = (*_LEFT, "mean_head_kw", "std_head_kw", "baseline_std_head_kw", "shortage_kwh", "reduction_kwh")
_LISTED = 500

Row = dict[str, Any]


def write_results(out: Path, file: Path, rows: list[Row], labels: list[str], repeat: Block) -> None:
    columns = [*dict.fromkeys(name for row in rows for name in row if name != "error"), "error"]
    with output_file(out / "sweep.csv", [file]) as csv:
        write_csv(csv, columns, ([row.get(name) for name in columns] for row in rows))
    shown = [
        [
            *(label(row, name) for name in labels),
            *(percent(row.get(key), "") for key in _LEFT),
            figure(row.get("reduction_kwh"), 1),
        ]
        for row in rows[:_LISTED]
    ]
    every = [table("", [*labels, "Left, by minute", "Left, by time", "Shed, kWh"], shown)]
    every += [text(f"The first {_LISTED}. sweep.csv has them all.", "note")] * (len(rows) > _LISTED)
    sections = [section("", summary_blocks(rows, labels), wide=True), section("Every run", every, wide=True), repeat]
    with output_file(out / "report.html", [file]) as report:
        report.write(report_html(f"gridtick sweep: {file.name}", sections))


def summary_blocks(rows: list[Row], labels: list[str]) -> Iterator[Block]:
    """Runs that differ only in their start are a group."""
    varied = [name for name in labels if name != "start" and len({str(row[name]) for row in rows}) > 1]
    groups: dict[str, list[Row]] = {}
    for row in (row for row in rows if not row["error"]):
        groups.setdefault(", ".join(label(row, name) for name in varied) or "all", []).append(row)
    failed = [row for row in rows if row["error"]]
    yield text(f"{len(rows) - len(failed):,} of {len(rows):,} runs finished.", "lead")

    def left(group: list[Row], key: str, pick: Any = np.median) -> float | None:
        known = [row[key] for row in group if row[key] is not None]
        return float(pick(known)) if known else None

    if groups:
        medians = {name: [100 * (left(group, key) or 0) for group in groups.values()] for key, name in _LEFT.items()}
        yield bars("Fluctuation left, median over the periods", "%", list(groups), medians, ", ".join(varied))
        cells = [
            [
                name,
                str(len(group)),
                *(percent(left(group, key, pick), "") for key in _LEFT for pick in (np.median, max)),
            ]
            for name, group in groups.items()
        ]
        headings = [", ".join(varied) or "Settings", "Runs", "By minute: median", "worst", "By time: median", "worst"]
        yield table("Fluctuation left", headings, cells)
    if len({row["start"] for row in rows}) > 1 and 0 < len(groups) <= 6:
        key = "residual_fluctuation_time_weighted"
        data = [
            line(
                name,
                n,
                [plain(row["start"][:19]) for row in group],
                [row[key] and 100 * row[key] for row in group],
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
