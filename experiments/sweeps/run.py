"""Replays a sweep's runs. Each result is a file of its own as soon as it is in, which is what resumes."""

import json
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from ...protocols import InputError, Site
from ...protocols.errors import first_line
from ...protocols.extras import require_extra
from ...protocols.files.trace import Trace
from ...reports.figures import flat_figures
from ...reports.terminal import output_file
from ..runs.replays import play_in_temporary_folder, warn_caller
from ..scenario import Stretch, scenario_of
from .grid import Case, read_grid
from .table import Row, columns_of, label, write_results

Say = Callable[[str], None]
Result = dict[str, Any]


@dataclass(frozen=True)
class Swept:
    """`labels` are the columns that say which run a row is. A run that failed has its cause in `error`."""

    rows: list[Row]
    labels: list[str]
    notices: list[str]


def sweep(
    grid: str | PathLike[str] | Mapping[str, Any] | None = None,
    *,
    out: str | PathLike[str] | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    **keys: Any,
) -> pd.DataFrame:
    """Replay every combination of wind, periods and settings, and give a row of figures for each.

    Args:
        grid: A sweep's file, or its tables as a dict.
        out: A folder for sweep.csv and report.html. Given again, only what is new is run.
        workers: Local processes, or None for one a core. More than one needs the extra `sweep`, and a script must
            then call this under `if __name__ == "__main__":`.
        scheduler: A Dask cluster's address, in place of local processes.
        keys: In place of `grid`, its keys: `site`, `wind`, `start`, `duration`, `repeat` and `settings`.

    Raises:
        InputError: For a fault of the whole grid. A single run that fails has its cause in the column `error`.
    """
    if isinstance(grid, str | PathLike) and keys:
        raise InputError(f"sweep: give a file or keys, but not both. Name a site as site={str(grid)!r}")
    source = Path(grid) if isinstance(grid, str | PathLike) else {**(grid or {}), **keys}
    swept = run_sweep(source, None if out is None else Path(out), scheduler, workers, lambda _: None)
    warn_caller(swept.notices)
    if failed := [row["error"] for row in swept.rows if row["error"]]:
        warn_caller([f"{len(failed):,} of {len(swept.rows):,} runs failed; see the column error. First: {failed[0]}"])
    return pd.DataFrame(swept.rows).reindex(columns=columns_of(swept.rows))


def run_sweep(
    source: Path | Mapping[str, Any], out: Path | None, scheduler: str | None, workers: int | None, say: Say
) -> Swept:
    """`say` is given a line of progress for each run. Runs that failed are tried again next time."""
    on_dask = bool(scheduler) or workers != 1
    if on_dask:
        require_extra("sweep", "A sweep on more than one worker")
    cases, provenance = read_grid(source)
    kept = out and _results_folder(out)
    results = {case.key: result for case in cases if kept and (result := _earlier(kept / f"{case.key}.json"))}
    faults = {case.key: case.fault for case in cases if case.fault}
    waiting = {case.key: case for case in cases if case.key not in results and not case.fault}
    say(f"{len(cases):,} runs, of which {len(results):,} are done already.")

    outcomes = _replay_on_dask(waiting, scheduler, workers, say) if on_dask and waiting else _replay_here(waiting)
    for number, (key, outcome) in enumerate(outcomes, start=1):
        labels = waiting[key].labels
        done = f"[{number}/{len(waiting)}] {', '.join(label(labels, name) for name in labels)}"
        if isinstance(outcome, str):
            faults[key] = outcome
            say(f"{done}: FAILED: {outcome}")
            continue
        results[key] = outcome
        if kept:
            with output_file(kept / f"{key}.json") as stored:
                json.dump(outcome, stored)
        say(done)

    rows = [one.labels | results.get(one.key, {}).get("figures", {}) | {"error": faults.get(one.key)} for one in cases]
    notices = sorted({text for result in results.values() for text in result["notices"]})
    swept = Swept(rows, list(cases[0].labels), notices)
    if out:
        write_results(
            out, [source] if isinstance(source, Path) else [], rows, swept.labels, provenance.section(notices)
        )
    return swept


def replay_one(site: Site, trace: Trace | None, seed: int, stretch: Stretch) -> Result:
    scenario = scenario_of(site, trace, seed, stretch)
    figures = play_in_temporary_folder(scenario).figures
    return {"figures": flat_figures(figures) | {"why": " ".join(figures["why"])}, "notices": list(scenario.notices)}


def _results_folder(out: Path) -> Path:
    if (out / "summary.json").exists():
        raise InputError(f"--out: {out} holds a replay, whose report would be lost. Choose another folder")
    try:
        (out / "runs").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out: {out} cannot be used as a folder: {error.strerror}") from None
    return out / "runs"


def _earlier(path: Path) -> Result | None:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None


def _fault(error: Exception) -> str:
    return first_line(error) or type(error).__name__


def _replay_here(cases: dict[str, Case]) -> Iterator[tuple[str, Result | str]]:
    """Each run's result or its fault."""
    for key, case in cases.items():
        assert case.site is not None
        try:
            yield key, replay_one(case.site, case.trace, case.seed, case.stretch)
        except Exception as error:
            yield key, _fault(error)


def _replay_on_dask(
    cases: dict[str, Case], scheduler: str | None, workers: int | None, say: Say
) -> Iterator[tuple[str, Result | str]]:
    """Each run's result or its fault, as they come. Dask itself tries a run again if its worker dies."""
    from distributed import Client, LocalCluster, as_completed

    with ExitStack() as stack:
        local = {
            "threads_per_worker": 1,
            "host": "127.0.0.1",
            "dashboard_address": "127.0.0.1:0",
            "silence_logs": logging.CRITICAL,
        }
        try:
            cluster = scheduler or stack.enter_context(
                LocalCluster(n_workers=workers, scheduler_kwargs={"dashboard": False}, **local)
            )
            client: Any = stack.enter_context(Client(cluster, timeout=15, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler: {first_line(error)}. Check the address, and that it is running") from None
        if not client.nthreads():
            say("The scheduler has no worker yet. Waiting for one.")
        # As a task's result, a trace or a site travels once, and is made again if its worker dies.
        shared: dict[int, Any] = {}
        for part in (part for case in cases.values() for part in (case.site, case.trace)):
            if id(part) not in shared:
                shared[id(part)] = client.submit(_same, [part], pure=False)
        futures = {}
        for key, case in cases.items():
            site, trace = shared[id(case.site)], shared[id(case.trace)]
            futures[client.submit(replay_one, site, trace, case.seed, case.stretch, pure=False)] = key
        for future in as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except Exception as error:
                yield futures[future], _fault(error)


def _same(boxed: list[Any]) -> Any:
    return boxed[0]
