"""`gridtick trace`. The work is imported late, so that --help is instant."""

from dataclasses import replace
from datetime import UTC
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from .file_flags import Column, PriceFlags, Unit
from .options import AsJson, with_groups

if TYPE_CHECKING:
    import numpy as np

    from ..protocols.files.hints import FileHints
    from ..protocols.files.trace import Trace

app = typer.Typer()

Kind = Literal["wind", "solar", "load", "target", "workload", "prices"]

_LISTED = 5
_SUFFIX = {"m/s": "_m_s", "kW": "_kw", "W/m2": "_w_m2", "": ""}
_LABEL_WIDTH = 11


@app.command()
@with_groups
def trace(
    files: PriceFlags,
    file: Annotated[Path, typer.Argument(help="CSV or other text, Excel or Parquet; packed or not.")],
    kind: Annotated[Kind | None, typer.Option(help="What the file holds. Left out: what its header suggests.")] = None,
    column: Column = None,
    unit: Unit = None,
    currency: Annotated[str, typer.Option(metavar="CODE", help="Of prices, in a file that has several.")] = "EUR",
    workload: Annotated[bool, typer.Option("--workload", help="The same as --kind workload.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show how a file of wind, sun, load, targets, workload or prices is read."""
    from ..protocols.files.text import check_stored_size

    check_stored_size(file)  # Before pandas is imported.

    from ..protocols.files.kinds import guess_kind
    from ..reports.terminal import console, print_json

    if workload:
        kind = "workload"
    kind = kind or guess_kind(file, column, unit, files.hints())
    if kind == "prices":
        facts = describe_prices(file, currency, replace(files, price_scale=files.price_scale or files.scale).hints())
        lines = _price_lines(facts)
    else:
        read = _read(kind, file, column, unit, files.hints())
        facts = {"kind": kind, **describe(read)}
        lines = _trace_lines(facts, read.unit)
    if as_json:
        print_json(facts)
        return
    for label, text in lines.items():
        console().print(f"{label:{_LABEL_WIDTH}}" + text.replace("\n", "\n" + " " * _LABEL_WIDTH))
    for notice in facts["notices"]:
        console().print(notice, style="yellow")


def _read(kind: Kind, file: Path, column: str | None, unit: str | None, hints: "FileHints") -> "Trace":
    from ..protocols import InputError
    from ..protocols.files import loads, solar, targets, wind, workloads

    if unit and kind not in ("wind", "solar"):
        raise InputError(f"--unit: is for wind and solar files. Convert a {kind} file with --scale")
    try:
        if kind == "wind":
            return wind.read_wind(file, column, unit, hints)
        if kind == "solar":
            return solar.read_solar(file, column, unit, hints)
        if kind == "load":
            return loads.read_load(file, column, hints)
        if kind == "workload":
            return workloads.read_workload(file, column, hints)
        target = targets.read_target(file, column, hints)
        return replace(target, values=target.values * (hints.scale or 1))
    except InputError as error:
        if "--column" not in str(error) and "--unit" not in str(error):
            raise
        raise InputError(f"{error}\nIt was read as {kind}. If it holds something else, add --kind") from None


def describe(trace: "Trace") -> dict[str, Any]:
    from ..protocols.clock import rfc3339
    from ..protocols.files.trace import Origin

    def stretches(rows: "np.ndarray") -> list[dict[str, Any]]:
        found = []
        for start, end, *value in rows.tolist():
            stretch = {"start": rfc3339(start, trace.zone), "end": rfc3339(end, trace.zone)}
            found.append({**stretch, "length_s": round(end - start, 3), **({"value": value[0]} if value else {})})
        return found

    origin = trace.origin or Origin("", None, 0, True)
    figures = {"mean": trace.values.mean(), "min": trace.values.min(), "max": trace.values.max()}
    return {
        "format": origin.format,
        "column": origin.column,
        "time_columns": list(origin.time_columns),
        "unit": origin.unit,
        "zone": str(trace.zone) if origin.has_zone else None,
        "dated": trace.dated,
        "samples": len(trace.values),
        "missing": origin.missing,
        "mean_m_s": None,
        **{name + _SUFFIX[trace.unit]: round(float(value), 6) for name, value in figures.items()},
        "start": rfc3339(trace.start_s, trace.zone),
        "end": rfc3339(float(trace.time_s[-1]), trace.zone),
        "step_s": trace.step_s,
        "gaps": stretches(trace.gaps()),
        "stuck": stretches(trace.stuck()),
        "notices": list(trace.notices),
    }


def describe_prices(file: Path, currency: str, hints: "FileHints") -> dict[str, Any]:
    import numpy as np

    from ..protocols.clock import rfc3339
    from ..protocols.errors import noticed
    from ..protocols.files.prices import DOUBTFUL, read_price_file

    with noticed() as notices:
        read = read_price_file(file, currency, hints)
    prices = {}
    for schedule in read.schedules:
        known = schedule.values[~np.isnan(schedule.values)]
        figures = {"mean": np.mean, "min": np.min, "max": np.max}
        prices[schedule.name] = {
            "samples": known.size,
            "missing": schedule.values.size - known.size,
            **{name: round(float(figure(known)), 6) if known.size else None for name, figure in figures.items()},
        }
    doubtful = prices.pop(DOUBTFUL, {"samples": 0})
    first = read.schedules[0]
    return {
        "kind": "prices",
        "format": read.format,
        "columns": read.columns,
        "time_columns": read.time_columns,
        "zone": str(read.zone) if read.zone else None,
        "start": rfc3339(float(first.time_s[0]), read.zone or UTC),
        "end": rfc3339(float(first.time_s[-1]), read.zone or UTC),
        "step_s": first.step_s,
        "prices": prices,
        "doubtful": doubtful["samples"],
        "notices": notices,
    }


def _time_lines(facts: dict[str, Any]) -> dict[str, str]:
    from ..reports.blocks import span

    lines = {"Time": ", ".join(facts["time_columns"]) or "no column, so rows are a step apart"}
    if facts.get("dated", True):
        lines["Zone"] = facts["zone"] or "none given, so UTC"
        lines["From"] = f"{facts['start']} to {facts['end']}"
    else:
        lines["From"] = f"{facts['start']} to {facts['end']}, because the file has no dates"
    lines["Step"] = span(facts["step_s"])
    return lines


def _trace_lines(facts: dict[str, Any], unit: str) -> dict[str, str]:
    mean, low, high = (f"{facts[name + _SUFFIX[unit]]:,.4f}" for name in ("mean", "min", "max"))
    return {
        "Format": f"{facts['format']}, read as {facts['kind']}",
        "Column": facts["column"],
        "Unit": facts["unit"] or "none given",
        **_time_lines(facts),
        "Samples": f"{facts['samples']:,}, and {facts['missing']:,} missing",
        "Mean": f"{mean} {unit}".strip() + f", from {low} to {high}",
        "Gaps": _longest(facts["gaps"]),
        "Stuck": _longest(facts["stuck"]),
    }


def _longest(stretches: list[dict[str, Any]]) -> str:
    from ..reports.blocks import span

    if not stretches:
        return "none"
    lines = [f"{len(stretches):,}, for {span(round(sum(one['length_s'] for one in stretches), 3))} in all"]
    for one in sorted(stretches, key=lambda one: -one["length_s"])[:_LISTED]:
        value = f" at {one['value']:g}" if "value" in one else ""
        lines.append(f"  {span(one['length_s'])} from {one['start']}{value}")
    if len(stretches) > _LISTED:
        lines.append("  and shorter ones, which --json lists")
    return "\n".join(lines)


def _price_lines(facts: dict[str, Any]) -> dict[str, str]:
    def label(name: str) -> str:
        return name.removesuffix("_per_mwh").replace("_", "-")

    lines = {
        "Format": f"{facts['format']}, read as prices",
        "Columns": "\n".join(f"{name} ({label(holds)})" for holds, name in facts["columns"].items()),
        **_time_lines(facts),
    }
    for name, price in facts["prices"].items():
        text = f"{price['samples']:,}, and {price['missing']:,} missing"
        if price["samples"]:
            text += f"; mean {price['mean']:,.2f} a MWh, from {price['min']:,.2f} to {price['max']:,.2f}"
        lines[label(name).capitalize()] = text
    lines["Doubtful"] = f"{facts['doubtful']:,}" if facts["doubtful"] else "none"
    return lines
