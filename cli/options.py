"""Arguments that several commands share."""

import re
from pathlib import Path
from typing import Annotated, Literal

import typer

_SECONDS = {"d": 86_400, "h": 3600, "m": 60, "min": 60, "s": 1}

# The same as in `market` and `protocols`, which are too slow to import for --help.
MarketMode = Literal["loss-aware", "one-to-one", "off"]
DateOrder = Literal["dmy", "mdy"]


def seconds(duration: str) -> float:
    part = r"(\d+(?:\.\d+)?)(d|h|min|m|s)"
    total = sum(float(count) * _SECONDS[unit] for count, unit in re.findall(part, duration))
    if not re.fullmatch(f"({part})+", duration) or not 1 <= total <= 3660 * 86_400:
        raise typer.BadParameter(
            f"'{duration}' is not a duration from 1s to 3660d. Write it like 90s, 15m, 1h30m or 7d"
        )
    return total


def duration_option(description: str) -> typer.models.OptionInfo:
    return typer.Option(parser=seconds, metavar="TIME", help=description)


SiteFile = Annotated[
    str | None, typer.Argument(metavar="[SITE]", help="A site file, or a built-in site's name. Left out: ieee33.")
]
BrokerUrl = Annotated[
    str, typer.Option(metavar="URL", help="The broker, as mqtt://HOST:PORT or mqtts://USER@HOST:PORT.")
]
WindFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="An NREL MIDC export or a time,speed CSV. Left out: synthetic wind.")
]
Column = Annotated[str | None, typer.Option(metavar="NAME", help="The speed column, where the file has several.")]
Dates = Annotated[DateOrder | None, typer.Option(help="Day first or month first, where the dates do not show it.")]
Start = Annotated[
    str | None,
    typer.Option(
        metavar="TIME", help="Where in the wind to start, such as 2014-03-16T00:00. Without a zone: the file's."
    ),
]
Seed = Annotated[int, typer.Option(min=0, help="For synthetic wind.")]
Market = Annotated[MarketMode | None, typer.Option(help="Overrides the site file's market mode.")]
OutFile = Annotated[Path | None, typer.Option(metavar="FILE", help="Write here.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
