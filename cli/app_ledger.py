"""Arguments and help of `gridtick ledger`."""

from typing import Annotated, Literal

import typer

from .options import AsJson, OutFile

app = typer.Typer(help="List, explain, verify, resettle and export the books.", no_args_is_help=True)

Location = Annotated[str, typer.Option(metavar="PATH_OR_URL", help="The ledger.")]
SiteName = Annotated[str | None, typer.Option("--site", metavar="NAME", help="Only this site.")]
Start = Annotated[str | None, typer.Option(metavar="TIME", help="Periods that end after this. Without a zone: UTC.")]
End = Annotated[str | None, typer.Option(metavar="TIME", help="Periods that start before this.")]


@app.command("list")
def list_periods(
    ledger: Location, site: SiteName = None, start: Start = None, end: End = None, as_json: AsJson = False
) -> None:
    """List the settled periods and their adjustments."""
    from .ledger import run_list

    run_list(ledger, site, start, end, as_json)


@app.command()
def explain(
    account: Annotated[str, typer.Argument(help="A member, a tenant, operator or supplier.")],
    ledger: Location,
    period: Annotated[
        str | None, typer.Option(metavar="TIME", help="Any time in the period. Default: the last period.")
    ] = None,
    site: SiteName = None,
) -> None:
    """Show the inputs, rule and arithmetic of one statement."""
    from .ledger import run_explain

    run_explain(ledger, site, account, period)


@app.command()
def verify(ledger: Location, site: SiteName = None, as_json: AsJson = False) -> None:
    """Recompute the books. Exits 1 on a difference."""
    from .ledger import run_verify

    raise typer.Exit(0 if run_verify(ledger, site, as_json) else 1)


@app.command()
def resettle(
    ledger: Location,
    site_file: Annotated[
        str | None, typer.Argument(metavar="[SITE]", help="The site file, to read its price files again too.")
    ] = None,
    apply: Annotated[bool, typer.Option("--apply", help="Post the changes as revisions.")] = False,
    site: SiteName = None,
    start: Start = None,
    end: End = None,
    as_json: AsJson = False,
) -> None:
    """Show what today's metering and price reading would change in older periods."""
    from .ledger import run_resettle

    run_resettle(ledger, site_file, site, start, end, apply, as_json)


@app.command()
def export(
    ledger: Location,
    file_format: Annotated[
        Literal["csv", "json"] | None, typer.Option("--format", help="Default: json if --out ends so, or else csv.")
    ] = None,
    out: OutFile = None,
    site: SiteName = None,
    start: Start = None,
    end: End = None,
    as_json: AsJson = False,
) -> None:
    """Write every entry, adjustments included."""
    from .ledger import run_export

    as_json = as_json or (file_format or (out.suffix[1:].lower() if out else "csv")) == "json"
    run_export(ledger, site, start, end, out, as_json)
