"""Each command's arguments and help. The work is imported late, so that --help is instant."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from . import app_coalition, app_ledger, app_runs, app_studies, trace
from .options import (
    AsJson,
    BrokerUrl,
    LedgerPlace,
    Market,
    Record,
    SiteFile,
    duration_option,
)

app = typer.Typer(
    help="A 10 ms market in which data centers cancel the fluctuation of wind. Start with: gridtick demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.add_typer(app_runs.app)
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
    example: Annotated[str, typer.Option(metavar="NAME", help="ieee33, field33, colocation or cluster.")] = "ieee33",
    mosquitto: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write a Mosquitto configuration and ACL here, for FILE.")
    ] = None,
) -> None:
    """Write a built-in site as a commented TOML file."""
    from ..experiments.starters import write_mosquitto, write_site

    if not (mosquitto and file.exists()):
        write_site(file, example)
        print(f"Wrote {file}. Edit it, then run: gridtick check {shlex.quote(str(file))}")
    if mosquitto:
        for path in write_mosquitto(file, mosquitto):
            print(f"Wrote {path}")
        print("Next, add the certificates and passwords that mosquitto.conf names.")


@app.command()
def examples(folder: Annotated[Path, typer.Argument(help="No file in it is overwritten.")] = Path("examples")) -> None:
    """Copy the tutorials and the example files to a folder."""
    from ..experiments.starters import copy_examples

    written, kept = copy_examples(folder)
    if written:
        print(f"Wrote {', '.join(written)} to {folder}")
    if kept:
        print(f"Already in {folder}, and left as they are: {', '.join(kept)}")


@app.command()
def check(
    site: SiteFile = None,
    broker: Annotated[str | None, typer.Option(metavar="URL", help="With --listen: the broker to listen on.")] = None,
    listen: Annotated[float | None, duration_option("Listen this long, and show each input as it is heard.")] = None,
    as_json: AsJson = False,
) -> None:
    """Validate a site file, solve its power flow, and warn of likely mistakes."""
    if (broker is None) != (listen is None):
        raise typer.BadParameter("give both --broker and --listen, such as --listen 30s")
    if broker and listen:
        from .listen import listen_to_site

        return listen_to_site(site, broker, listen, as_json)
    from ..experiments.sites import check_site
    from ..protocols import load_site
    from ..reports.site import site_lines
    from ..reports.terminal import print_json

    loaded = load_site(site)
    facts = check_site(loaded)
    if as_json:
        print_json(facts)
    else:
        print("\n".join(site_lines(loaded, facts)))
