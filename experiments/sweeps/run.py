"""Replays a sweep's runs on Dask. Each result is a file of its own as soon as it is in, which is what resumes."""

import json
import logging
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from ...daemon.books.ledger import Ledger
from ...protocols import InputError, Site
from ...protocols.errors import first_line
from ...protocols.files.trace import Trace
from ...protocols.messages import Message, Statement
from ...reports.terminal import output_file, print_blocks, print_json
from ...settlement import MICRO
from ..offline import replay
from ..scenario import Stretch, scenario_of
from ..signals import on_stop_signal
from .grid import Run, read_grid
from .table import FIGURES, label, summary_blocks, write_results


def replay_one(site: Site, trace: Trace | None, seed: int, stretch: Stretch) -> dict[str, Any]:
    """On a worker."""
    micro: dict[str, int] = {}

    def count(posted: Message) -> None:
        if isinstance(posted, Statement):
            micro[posted.account] = micro.get(posted.account, 0) + posted.change_micro

    scenario = scenario_of(site, trace, seed, stretch)
    with tempfile.TemporaryDirectory() as folder, closing(Ledger(Path(folder, "ledger.sqlite"))) as ledger:
        summary = replay(scenario, ledger, on_posted=count)
    summary["baseline_std_head_kw"] = summary["baseline"]["std_head_kw"]
    figures = {name: summary[name] for name in FIGURES} | {f"total/{name}": n / MICRO for name, n in micro.items()}
    return {"figures": figures, "notices": list(scenario.notices)}


def run_sweep(file: Path, out: Path, scheduler: str | None, workers: int | None, as_json: bool) -> None:
    """Exits 1 if a run failed. Those are tried again next time."""
    runs, provenance = read_grid(file)
    if (out / "summary.json").exists():
        raise InputError(f"--out: {out} holds a replay, whose report would be lost. Choose another folder")
    try:
        (kept := out / "runs").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out: {out} cannot be used as a folder: {error.strerror}") from None
    results = {run.key: result for run in runs if (result := _earlier(kept / f"{run.key}.json"))}
    faults = {run.key: run.fault for run in runs if run.fault}
    waiting = {run.key: run for run in runs if run.key not in results and not run.fault}
    print(f"{len(runs):,} runs, of which {len(results):,} are done already.", file=sys.stderr, flush=True)

    on_stop_signal(_interrupt)
    for number, (key, result) in enumerate(_replay_all(waiting, scheduler, workers) if waiting else (), start=1):
        if isinstance(result, str):
            faults[key] = result
        else:
            with output_file(kept / f"{key}.json") as stored:
                json.dump(results.setdefault(key, result), stored)
        labels = ", ".join(label(waiting[key].labels, name) for name in waiting[key].labels)
        print(
            f"[{number}/{len(waiting)}] {labels}{f': FAILED: {result}' * (key in faults)}", file=sys.stderr, flush=True
        )

    rows = [run.labels | results.get(run.key, {}).get("figures", {}) | {"error": faults.get(run.key)} for run in runs]
    notices = sorted({notice for result in results.values() for notice in result["notices"]})
    write_results(out, file, rows, list(runs[0].labels), provenance.section(notices))
    if as_json:
        print_json({"runs": rows, "notices": notices})
    else:
        print_blocks(summary_blocks(rows, list(runs[0].labels)))
        print("\n".join([*notices, f"Wrote sweep.csv and report.html to {out}"]))
    sys.exit(1 if faults else 0)


def _interrupt() -> None:
    on_stop_signal(lambda: None)
    print("\nStopped. The same command goes on from here.", file=sys.stderr)
    sys.exit(130)


def _earlier(path: Path) -> dict[str, Any] | None:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None


def _replay_all(
    runs: dict[str, Run], scheduler: str | None, workers: int | None
) -> Iterator[tuple[str, dict[str, Any] | str]]:
    """Each run's result or its fault, as they come. Dask itself tries a run again if its worker dies."""
    try:
        from distributed import Client, LocalCluster, as_completed
    except ImportError:
        raise InputError("sweep needs Dask. Install gridtick with the extra [sweep]") from None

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
            print("The scheduler has no worker yet. Waiting for one.", file=sys.stderr, flush=True)
        # As a task's result, a trace or a site travels once, and is made again if its worker dies.
        shared: dict[int, Any] = {}
        for part in (part for run in runs.values() for part in (run.site, run.trace)):
            if id(part) not in shared:
                shared[id(part)] = client.submit(_same, [part], pure=False)
        futures = {
            client.submit(
                replay_one, shared[id(run.site)], shared[id(run.trace)], run.seed, run.stretch, pure=False
            ): key
            for key, run in runs.items()
        }
        for future in as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except Exception as error:
                yield futures[future], first_line(error) or type(error).__name__


def _same(boxed: list[Any]) -> Any:
    return boxed[0]
