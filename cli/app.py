"""Each command's arguments and help. The work is imported late, so that --help is instant."""

from pathlib import Path
from typing import Annotated

import typer

from . import app_coalition, app_ledger, app_studies, trace
from .file_flags import FileFlags, WindFlags
from .options import (
    AsJson,
    BrokerUrl,
    LedgerPlace,
    Market,
    Record,
    Seed,
    SiteFile,
    Start,
    duration_option,
    with_groups,
)

SEED = 19  # Its first hour leaves each of the built-in turbines short some of the time.

app = typer.Typer(
    help="A 10 ms market in which data centers cancel the fluctuation of wind. Start with: gridtick demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.add_typer(app_coalition.app)
app.add_typer(app_studies.app)
app.add_typer(trace.app)
app.add_typer(app_ledger.app, name="ledger")


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"gridtick {version('gridtick')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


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
    from ..experiments.scenario import load_scenario
    from .demo import run_demo

    scenario = load_scenario(site, market, wind, files, seed, start, duration, 3600, speed)
    run_demo(scenario, speed, broker, out, record, page, as_json)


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
        from .rerun import run_recording

        if wind.wind or start or duration or market:
            raise typer.BadParameter("a recording is played whole. Leave out --wind, --start, --duration and --market")
        return run_recording(recording, site, out, as_json)
    from ..experiments.scenario import load_scenario
    from .replay import run_replay

    scenario = load_scenario(site, market, wind, files, seed, start, duration, 86_400)
    run_replay(scenario, out, compare, as_json)


@app.command()
def run(
    site: SiteFile = None,
    *,
    broker: BrokerUrl,
    ledger: LedgerPlace = None,
    market: Market = None,
    lock_step: Annotated[bool, typer.Option("--lock-step", help="Take the time from the topic 'clock'.")] = False,
    record: Record = None,
    page: Annotated[str | None, typer.Option(metavar="[HOST:]PORT", help="Serve the live page and metrics.")] = None,
) -> None:
    """Run the daemon until it is stopped."""
    from .serve import run_daemon

    run_daemon(site, market, broker, ledger, lock_step, record, page)


@app.command("page")
def page_command(
    site: SiteFile = None,
    *,
    broker: BrokerUrl,
    ledger: LedgerPlace = None,
    listen: Annotated[str, typer.Option(metavar="[HOST:]PORT", help="0 takes a free port.")] = "8610",
) -> None:
    """Serve the live page and metrics of a daemon, and print the address."""
    from ..experiments.page_process import run_page

    run_page(site, broker, ledger, listen)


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
    lock_step: Annotated[bool, typer.Option("--lock-step", help="Keep the time, for run --lock-step.")] = False,
    as_json: AsJson = False,
) -> None:
    """Run the simulated field, in real time or in lock-step."""
    from ..experiments.scenario import load_scenario
    from .simulate import run_field

    scenario = load_scenario(site, None, wind, files, seed, start, duration, 86_400 if lock_step else 30 * 86_400)
    run_field(scenario, broker, duration, lock_step, as_json)


@app.command()
def schema() -> None:
    """Print the JSON Schemas of the messages."""
    from ..protocols.schemas import message_schemas
    from ..reports.terminal import print_json

    print_json(message_schemas())


@app.command("broker")
def broker_command(
    port: Annotated[int, typer.Option(min=0, max=65_535, help="On 127.0.0.1. 0 takes a free port.")] = 1883,
) -> None:
    """Run the embedded MQTT broker, and print its URL."""
    from .serve import run_broker

    run_broker(port)


@app.command()
def init(
    file: Annotated[Path, typer.Argument(help="Never overwritten.")] = Path("site.toml"),
    example: Annotated[str, typer.Option(metavar="NAME", help="ieee33, colocation or cluster.")] = "ieee33",
    mosquitto: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write a Mosquitto configuration and ACL here, for FILE.")
    ] = None,
) -> None:
    """Write a built-in site as a commented TOML file."""
    from .sites import write_mosquitto, write_site

    if not (mosquitto and file.exists()):
        write_site(file, example)
    if mosquitto:
        write_mosquitto(file, mosquitto)


@app.command()
def check(site: SiteFile = None, as_json: AsJson = False) -> None:
    """Validate a site file, and solve its power flow."""
    from .sites import check_site

    check_site(site, as_json)
