"""`gridtick trace`. The work is imported late, so that --help is instant."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .file_flags import Column, FileFlags, Unit
from .options import AsJson, with_groups

if TYPE_CHECKING:
    import numpy as np

    from ..protocols.files.hints import FileHints
    from ..protocols.files.trace import Trace

app = typer.Typer()

_LISTED = 5
_SUFFIX = {"m/s": "_m_s", "kW": "_kw", "": ""}


@app.command()
@with_groups
def trace(
    files: FileFlags,
    file: Annotated[Path, typer.Argument(help="CSV or other text, Excel or Parquet; packed or not.")],
    column: Column = None,
    unit: Unit = None,
    workload: Annotated[bool, typer.Option("--workload", help="It is a tenant's workload, not wind.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show how a wind file is read."""
    run_trace(file, column, unit, workload, files.hints(), as_json)


def describe(trace: "Trace") -> dict[str, Any]:
    from ..protocols.clock import rfc3339
    from ..protocols.files.trace import Origin

    def stretches(rows: "np.ndarray") -> list[dict[str, Any]]:
        return [
            {"start": rfc3339(start, trace.zone), "end": rfc3339(end, trace.zone), "length_s": round(end - start, 3)}
            | ({"value": value[0]} if value else {})
            for start, end, *value in rows.tolist()
        ]

    origin, values = trace.origin or Origin("", None, 0, True), trace.values
    figures = {"mean": values.mean(), "min": values.min(), "max": values.max()}
    return {
        "column": origin.column,
        "unit": origin.unit,
        "zone": str(trace.zone) if origin.has_zone else None,
        "samples": len(values),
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


def run_trace(
    file: Path, column: str | None, unit: str | None, workload: bool, hints: "FileHints", as_json: bool
) -> None:
    from ..protocols.files.wind import read_wind
    from ..protocols.files.workloads import read_workload
    from ..reports.blocks import span
    from ..reports.terminal import console, print_json

    trace = read_workload(file, column, hints) if workload else read_wind(file, column, unit, hints)
    facts = describe(trace)
    if as_json:
        print_json(facts)
        return
    mean, low, high = (f"{facts[name + _SUFFIX[trace.unit]]:,.4f}" for name in ("mean", "min", "max"))
    lines = {
        "Column": facts["column"],
        "Unit": facts["unit"] or "none given",
        "Zone": facts["zone"] or "none given, so UTC",
        "Samples": f"{facts['samples']:,}, and {facts['missing']:,} missing",
        "From": f"{facts['start']} to {facts['end']}",
        "Step": span(facts["step_s"]),
        "Mean": f"{mean} {trace.unit}".strip() + f", from {low} to {high}",
    }
    for name in ("gaps", "stuck"):
        found = sorted(facts[name], key=lambda one: -one["length_s"])
        listed = [
            f"{len(found):,}, for {span(round(sum(one['length_s'] for one in found), 3))} in all" if found else "none"
        ]
        for one in found[:_LISTED]:
            listed.append(
                f"  {span(one['length_s'])} from {one['start']}" + (f" at {one['value']:g}" if "value" in one else "")
            )
        lines[name.capitalize()] = f"\n{'':9}".join(
            listed + ["  and shorter ones, which --json lists"] * (len(found) > _LISTED)
        )
    for label, text in lines.items():
        console().print(f"{label:9}{text}")
    for notice in trace.notices:
        console().print(notice, style="yellow")
