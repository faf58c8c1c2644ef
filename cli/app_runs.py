"""The commands that play a site: demo, replay, simulate and bidder."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .file_flags import FileFlags, WindFlags
from .options import AsJson, BrokerUrl, Market, Record, Seed, SiteFile, Start, duration_option, with_groups

if TYPE_CHECKING:
    from ..experiments.scenario import Scenario

SEED = 19  # As in `experiments`, which is too slow to import for --help.
_DAY_S = 86_400

Strategies = Annotated[
    list[str] | None, typer.Option("--strategy", metavar="ID=MODULE:NAME", help="Your function bids for ID.")
]
PoolModels = Annotated[
    list[str] | None, typer.Option("--pool", metavar="ID=MODULE:NAME", help="Your function stands in for this pool.")
]

app = typer.Typer()


@app.command()
@with_groups
def demo(
    wind: WindFlags,
    files: FileFlags,
    site: SiteFile = None,
    speed: Annotated[float, typer.Option(min=0.1, max=600, help="Times real speed. 1 is real time.")] = 60,
    duration: Annotated[float | None, duration_option("How much to play. Default: 1h.")] = None,
    broker: Annotated[str | None, typer.Option(metavar="URL", help="Use this broker, not the embedded one.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For the report and the rest. Default: temporary.")
    ] = None,
    start: Start = None,
    market: Market = None,
    seed: Seed = SEED,
    record: Record = None,
    page: Annotated[str, typer.Option(metavar="[HOST:]PORT", help="For the live page. 0 takes a free port.")] = "0",
    as_json: AsJson = False,
) -> None:
    """Run a broker, the field, the daemon and the live page together."""
    from ..experiments.live.demo import run_demo

    scenario = _scenario(
        site, wind, files, start=start, duration=duration, usual_duration_s=3600, market=market, seed=seed
    )
    summary, folder = run_demo(scenario, speed, broker, out, record, page)
    _show(summary, as_json, folder)


@app.command()
@with_groups
def replay(
    wind: WindFlags,
    files: FileFlags,
    site: SiteFile = None,
    *,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the report, summary, minutes and ledger.")],
    start: Start = None,
    duration: Annotated[float | None, duration_option("How much to play. Default: 24h, or to the file's end.")] = None,
    market: Market = None,
    seed: Seed = SEED,
    series: Annotated[
        float | None, duration_option("Also write series.parquet, with the field's state this often: 10ms.", 0.01)
    ] = None,
    strategy: Strategies = None,
    pool: PoolModels = None,
    compare: Annotated[
        bool, typer.Option("--compare", help="Compare the modes on the whole run, not on one hour.")
    ] = False,
    recording: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Play a live run's inputs, not the field.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Play recorded wind offline, as fast as possible."""
    if recording:
        if wind.wind or start or duration or market:
            raise typer.BadParameter("a recording is played whole. Leave out --wind, --start, --duration and --market")
        if series or strategy or pool:
            raise typer.BadParameter(
                "a recording has its own bids, and no field. Leave out --series, --strategy, --pool"
            )
        return _replay_recording(recording, site, out, as_json)
    if compare and (strategy or pool):
        raise typer.BadParameter("--compare would run your own code again. Replay each mode by itself, with --market")
    from ..experiments.runs.replays import replay_into

    scenario = _scenario(site, wind, files, strategy, pool, start=start, duration=duration, market=market, seed=seed)
    _show(replay_into(out, scenario, series, compare), as_json, out)


@app.command()
@with_groups
def simulate(
    wind: WindFlags,
    files: FileFlags,
    site: SiteFile = None,
    *,
    broker: BrokerUrl,
    start: Start = None,
    duration: Annotated[float | None, duration_option("Stop after this long. Default: run until stopped.")] = None,
    seed: Seed = SEED,
    pool: PoolModels = None,
    lock_step: Annotated[bool, typer.Option("--lock-step", help="Keep the time, for run --lock-step.")] = False,
    as_json: AsJson = False,
) -> None:
    """Run the simulated field, in real time or in lock-step."""
    from ..experiments.live.simulate import run_field
    from ..protocols.logs import configure_logs
    from ..protocols.mqtt.broker import Broker

    address = Broker.parse(broker)
    usual_s = _DAY_S if lock_step else 30 * _DAY_S
    scenario = _scenario(
        site, wind, files, None, pool, start=start, duration=duration, usual_duration_s=usual_s, seed=seed
    )
    configure_logs()
    _show(run_field(scenario, address, duration, lock_step), as_json)


@app.command()
def bidder(
    site: Annotated[str, typer.Argument(metavar="SITE", help="A site file, or a built-in site's name.")],
    trader: Annotated[str, typer.Argument(metavar="ID", help="The buyer, pool or battery to bid for.")],
    strategy: Annotated[str, typer.Argument(metavar="MODULE:NAME", help="Your function. Also as FILE.py:NAME.")],
    broker: BrokerUrl,
) -> None:
    """Run your bidding strategy against a live daemon, until it is stopped."""
    from ..experiments.live.bidder import LiveBidder
    from ..experiments.signals import on_stop_signal
    from ..experiments.strategies import load_callable
    from ..protocols import load_site
    from ..protocols.logs import configure_logs
    from ..protocols.mqtt.broker import Broker
    from ..protocols.mqtt.link import run_loop

    configure_logs()
    address = Broker.parse(broker)
    function = load_callable(strategy)
    live = LiveBidder(load_site(site), trader, function, address)
    on_stop_signal(live.stop)
    run_loop(live.run())


def _scenario(
    site: str | None,
    wind: WindFlags,
    files: FileFlags,
    strategy: list[str] | None = None,
    pool: list[str] | None = None,
    **more: Any,
) -> "Scenario":
    from ..experiments.scenario import load_scenario
    from ..experiments.strategies import load_callables

    strategies = load_callables(strategy, "--strategy")
    pools = load_callables(pool, "--pool")
    flags = {**vars(wind), **vars(files), "strategy": strategy, "pool": pool}
    return load_scenario(site, wind.read(files), strategies=strategies, pools=pools, flags=flags, **more)


def _replay_recording(file: Path, site: str | None, out: Path, as_json: bool) -> None:
    """Exits 1 if the results are not those of the recorded run."""
    from ..experiments.runs.recorded import replay_recording

    summary = replay_recording(file, site, out)
    _show(summary, as_json, out)
    compared = summary["against_recording"]
    if compared["cycles_that_differ"] or compared["statements_that_differ"]:
        sys.exit(1)


def _show(summary: dict[str, Any], as_json: bool, out: Path | None = None) -> None:
    from ..experiments.runs.folder import files_in
    from ..reports.summary import print_summary
    from ..reports.terminal import print_json

    if as_json:
        return print_json(summary)
    print_summary(summary)
    if out:
        print(f"\nWrote {', '.join(files_in(out))} to {out}")
