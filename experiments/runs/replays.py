"""Replays: one, or several side by side."""

import inspect
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from datetime import date
from pathlib import Path
from typing import Any, get_args

import pandas as pd

from ...daemon.books.ledger import Ledger
from ...daemon.service.recording import Recorder
from ...market import Mode
from ...protocols import InputError
from ...protocols.errors import Notice, noticed, suggest
from ...protocols.messages import Message, Packet
from ...reports.figures import flat_figures
from ...reports.progress import Playing
from ...simulators import Field, PoolModel
from ...simulators.head_power import Minute
from ..durations import Duration, seconds_of
from ..offline import VirtualSite
from ..scenario import SEED, Scenario, Wind, load_scenario
from ..sites import SiteSource
from ..strategies import Strategy
from .folder import draft_for
from .results import Results
from .run import CloseUps, Run, write_report
from .series import SeriesWriter

LEAST_STEP_S = 0.01


def replay(
    site: SiteSource = None,
    wind: Wind = None,
    *,
    start: str | date | None = None,
    duration: Duration | None = None,
    market: Mode | None = None,
    seed: int = SEED,
    settings: Mapping[str, Any] | None = None,
    strategies: Mapping[str, Strategy] | None = None,
    pools: Mapping[str, PoolModel] | None = None,
    step: Duration | None = None,
    progress: bool = False,
) -> Run:
    """Play a site in virtual time, with the live daemon's controller and books.

    Args:
        site: A built-in site's name, a site file, a `Site`, or a site file's tables as a dict. By default, ieee33.
        wind: A file, a pandas Series by time, or a dict of those by participant. By default, synthetic from `seed`.
        start: Where in the wind to start. A time with no zone is in the wind's.
        duration: Such as "1h30m", a timedelta, or seconds. By default 24 hours, or to the wind's end.
        market: In place of the site's mode.
        seed: For synthetic wind.
        settings: Changes to the site, by their paths, such as {"pools.dc31.margin": 0.2}.
        strategies: Functions by participant, which take a `View` and return a `Bid`, a list of them, or None.
        pools: Functions by pool, which take a `SetPoint` and the time and return the kW that the pool draws.
        step: Keep the field's state this often, down to "10ms", as `Run.series`.
        progress: Show progress on standard error.

    Raises:
        InputError: For bad input, and if a strategy or a pool model fails. What was assumed is a `Notice` warning.
    """
    step_s = None if step is None else seconds_of(step, "step", LEAST_STEP_S)
    scenario = load_scenario(
        site,
        wind,
        start=start,
        duration=duration,
        market=market,
        seed=seed,
        settings=settings,
        strategies=strategies,
        pools=pools,
    )
    if progress:
        with Playing(scenario.describe(), scenario.start_s, scenario.end_s, scenario.trace.zone) as playing:
            return play_in_temporary_folder(scenario, step_s, playing.show)
    warn_caller(scenario.notices)
    return play_in_temporary_folder(scenario, step_s)


def compare(
    site: SiteSource = None, wind: Wind = None, *, cases: Mapping[str, Mapping[str, Any]] | None = None, **shared: Any
) -> pd.DataFrame:
    """Replay several cases, and give a row of figures for each. By default they are the three market modes.

    Each case is a name, and the arguments of `replay` in which it differs from `site`, `wind` and `shared`.
    """
    if cases is None:
        cases = {mode: {"market": mode} for mode in get_args(Mode)}
    known = inspect.signature(replay).parameters
    for name, own in cases.items():
        if not isinstance(own, Mapping):
            raise InputError(f"cases: '{name}' must be a dict of replay's arguments, such as {{'market': 'off'}}")
        for key in {*own, *shared} - known.keys():
            raise InputError(f"replay has no argument '{key}'; {suggest(key, known)}")
    rows = {}
    with noticed() as notices:
        for name, own in cases.items():
            arguments: dict[str, Any] = {"site": site, "wind": wind, **shared, **own}
            rows[name] = flat_figures(replay(**arguments).figures)
    warn_caller(notices)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("case")


def warn_caller(notices: Iterable[str]) -> None:
    """Each once, as from the user's own line that called the function that calls this."""
    for text in dict.fromkeys(notices):
        warnings.warn(text.replace("Give --wind FILE", "Give a wind file"), Notice, stacklevel=3)


def replay_into(out: Path, scenario: Scenario, step_s: float | None, compare_whole: bool) -> dict[str, Any]:
    """Play with progress, write all of the run's files to `out`, and return its summary."""
    with draft_for(out) as draft:
        with Playing(scenario.describe(), scenario.start_s, scenario.end_s, scenario.trace.zone) as playing:
            run = _play(scenario, draft, step_s, playing.show, compare_whole)
        write_report(run, draft)
    return run.summary


def play_in_temporary_folder(
    scenario: Scenario, step_s: float | None = None, on_minute: Callable[[Minute], None] = lambda _: None
) -> Run:
    with ExitStack() as stack:
        folder = Path(tempfile.mkdtemp(prefix="gridtick-run-"))
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        run = _play(scenario, folder, step_s, on_minute)
        weakref.finalize(run, stack.pop_all().close)
    return run


def _play(
    scenario: Scenario,
    folder: Path,
    step_s: float | None,
    on_minute: Callable[[Minute], None],
    compare_whole: bool = False,
) -> Run:
    with closing(Results(scenario.site, scenario.trace.zone, folder)) as results:
        with virtual_site(scenario, results, on_minute, step_s) as site:
            measured = site.finish()
        return Run(results, measured, scenario.provenance, scenario, close_ups(site.field), compare_whole)


@contextmanager
def virtual_site(
    scenario: Scenario,
    results: Results,
    on_minute: Callable[[Minute], None],
    step_s: float | None = None,
    on_packet: Callable[[Packet[Message]], None] | None = None,
    recorder: Recorder | None = None,
) -> Iterator[VirtualSite]:
    """One that is ready to play into `results`. `on_packet` also sees the messages of both sides."""

    def end_minute(minute: Minute) -> None:
        results.add_minute(minute, field.totals(), site.stepper)
        on_minute(minute)

    def publish(packet: Packet[Message]) -> None:
        results.add(packet)
        if on_packet:
            on_packet(packet)

    series = SeriesWriter(results.folder / "series.parquet", results.zone)
    with closing(series), closing(Ledger(results.ledger)) as ledger:
        field = scenario.make_field(end_minute, step_s=step_s, on_series=series.add if step_s else None)
        published = publish if on_packet else results.add
        site = VirtualSite(scenario, field, ledger, published, on_packet, recorder, publishes_grid=bool(on_packet))
        yield site


def close_ups(field: Field) -> CloseUps:
    return {"The worst minute": field.worst_minute, "The last minute": field.last_minute}
