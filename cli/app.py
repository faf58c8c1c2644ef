"""Each command's arguments and help. The work is imported late, so that --help is instant."""

from pathlib import Path
from typing import Annotated

import typer

from . import app_coalition, app_ledger
from .options import AsJson, BrokerUrl, Column, Dates, Market, Seed, SiteFile, Start, WindFile, duration_option

SEED = 19  # Its first hour leaves each of the built-in turbines short some of the time.

app = typer.Typer(
    help="A 10 ms market in which data centers cancel the fluctuation of wind. Start with: gridtick demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.add_typer(app_coalition.app)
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
def demo(
    site: SiteFile = None,
    wind: WindFile = None,
    speed: Annotated[float, typer.Option(min=0.1, max=600, help="Times real speed. 1 is real time.")] = 60,
    duration: Annotated[float | None, duration_option("How much to play. Default: 1h.")] = None,
    broker: Annotated[str | None, typer.Option(metavar="URL", help="Use this broker, not the embedded one.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Keep the summary, minutes and ledger here.")] = None,
    start: Start = None,
    market: Market = None,
    column: Column = None,
    date_order: Dates = None,
    seed: Seed = SEED,
    as_json: AsJson = False,
) -> None:
    """Run a broker, the field and the daemon together."""
    from .demo import run_demo
    from .scenario import WindChoice, load_scenario

    scenario = load_scenario(site, market, WindChoice(wind, column, date_order, seed), start, duration, 3600)
    run_demo(scenario, speed, broker, out, as_json)


@app.command()
def replay(
    site: SiteFile = None,
    *,
    wind: WindFile = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For summary.json, minutes.csv and ledger.sqlite.")],
    start: Start = None,
    duration: Annotated[float | None, duration_option("How much to play. Default: 24h, or to the file's end.")] = None,
    market: Market = None,
    column: Column = None,
    date_order: Dates = None,
    seed: Seed = SEED,
    as_json: AsJson = False,
) -> None:
    """Play recorded wind offline, as fast as possible."""
    from .replay import run_replay
    from .scenario import WindChoice, load_scenario

    scenario = load_scenario(site, market, WindChoice(wind, column, date_order, seed), start, duration, 86_400)
    run_replay(scenario, out, as_json)


@app.command()
def run(
    site: SiteFile = None,
    *,
    broker: BrokerUrl,
    ledger: Annotated[
        str | None,
        typer.Option(metavar="PATH_OR_URL", help="An SQLite file, or postgresql://... Default: <site name>.sqlite."),
    ] = None,
    market: Market = None,
) -> None:
    """Run the daemon until it is stopped."""
    from .serve import run_daemon

    run_daemon(site, market, broker, ledger)


@app.command()
def simulate(
    site: SiteFile = None,
    *,
    broker: BrokerUrl,
    wind: WindFile = None,
    start: Start = None,
    duration: Annotated[float | None, duration_option("Stop after this long. Default: run until stopped.")] = None,
    column: Column = None,
    date_order: Dates = None,
    seed: Seed = SEED,
    as_json: AsJson = False,
) -> None:
    """Run the simulated field in real time."""
    from .scenario import WindChoice, load_scenario
    from .simulate import run_field

    scenario = load_scenario(site, None, WindChoice(wind, column, date_order, seed), start, duration, 30 * 86_400)
    run_field(scenario, broker, duration, as_json)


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
