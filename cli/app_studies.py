"""Arguments and help of the commands that run the product many times."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from .file_flags import Column
from .options import AsJson, Start

app = typer.Typer()


@app.command()
def sweep(
    file: Annotated[Path, typer.Argument(help="TOML: the site, and lists of wind, starts, durations and settings.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="For sweep.csv and report.html. Give it again to resume.")],
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask cluster's, as tcp://HOST:8786.")
    ] = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Local processes. Default: one for each core.")] = None,
    as_json: AsJson = False,
) -> None:
    """Replay every combination of wind, periods and site settings."""
    from ..experiments.signals import on_stop_signal
    from ..experiments.sweeps.run import run_sweep
    from ..experiments.sweeps.table import summary_blocks
    from ..reports.terminal import print_blocks, print_json

    def say(line: str) -> None:
        print(line, file=sys.stderr, flush=True)

    def interrupt() -> None:
        on_stop_signal(lambda: None)
        say("\nStopped. The same command goes on from here.")
        sys.exit(130)

    on_stop_signal(interrupt)
    swept = run_sweep(file, out, scheduler, workers, say)
    if as_json:
        print_json({"runs": swept.rows, "notices": swept.notices})
    else:
        print_blocks(summary_blocks(swept.rows, swept.labels))
        print("\n".join([*swept.notices, f"Wrote sweep.csv and report.html to {out}"]))
    if any(row["error"] for row in swept.rows):
        sys.exit(1)


@app.command()
def bench(
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NAME]...",
            help="cycle, large, feedback, steps, scaling, opendss, lateness, latency, meters, testbed, rate, lockstep, "
            "start, bidders, pages, replay, month, versions, files, help. Default: all.",
        ),
    ] = None,
    wind: Annotated[Path | None, typer.Option(metavar="FILE", help="For the replays. Default: synthetic wind.")] = None,
    column: Column = None,
    start: Start = None,
    feeder: Annotated[
        Path | None, typer.Option(metavar="MASTER.dss", help="For opendss. Default: a made-up one of 4,876 buses.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Very short runs, which only show that it works.")] = False,
    as_json: AsJson = False,
) -> None:
    """Measure the speed beside the alternatives. Name those that you want: all of them take long."""
    from ..experiments.bench.rows import Setting
    from ..experiments.bench.run import run_bench
    from ..protocols.files.wind import read_wind

    if wind:
        read_wind(wind, column)  # A fault is better found now than after the other benchmarks.
    flags = [word for flag, value in (("--wind", wind), ("--column", column)) if value for word in (flag, str(value))]
    run_bench(names or [], Setting(quick, tuple(flags), start, feeder=feeder), as_json)
