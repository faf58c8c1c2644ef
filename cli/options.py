"""Arguments that several commands share."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

# The same as in `market`, which is too slow to import for --help.
MarketMode = Literal["loss-aware", "one-to-one", "off"]


def seconds(duration: str, least: float = 1) -> float:
    from ..experiments.durations import seconds_of
    from ..protocols import InputError

    try:
        return seconds_of(duration, least_s=least)
    except InputError as error:
        raise typer.BadParameter(str(error)) from None


def duration_option(description: str, least_s: float = 1) -> typer.models.OptionInfo:
    return typer.Option(parser=lambda text: seconds(text, least_s), metavar="TIME", help=description)


SiteFile = Annotated[
    str | None, typer.Argument(metavar="[SITE]", help="A site file, or a built-in site's name. Left out: ieee33.")
]
BrokerUrl = Annotated[
    str, typer.Option(metavar="URL", help="The broker, as mqtt://HOST:PORT or mqtts://USER@HOST:PORT.")
]
Start = Annotated[
    str | None,
    typer.Option(
        metavar="TIME", help="Where in the wind to start, such as 2014-03-16T00:00. Without a zone: the file's."
    ),
]
Seed = Annotated[int, typer.Option(min=0, help="For synthetic wind.")]
Market = Annotated[MarketMode | None, typer.Option(help="Overrides the site file's market mode.")]
LedgerPlace = Annotated[
    str | None,
    typer.Option(metavar="PATH_OR_URL", help="An SQLite file, or postgresql://... Default: <site name>.sqlite."),
]
Record = Annotated[Path | None, typer.Option(metavar="FILE", help="Record the inputs, for replay --recording.")]
OutFile = Annotated[Path | None, typer.Option(metavar="FILE", help="Write here.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Spreads each dataclass among a command's parameters into flags, which Typer cannot do by itself."""
    parameters = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {one.name: one.annotation for one in parameters if is_dataclass(one.annotation)}
    flags = [one for one in parameters if one.name not in groups]
    flags += [one for group in groups.values() for one in inspect.signature(group).parameters.values()]

    @functools.wraps(command)
    def spread(**given: Any) -> None:
        built = {name: group(*(given.pop(field.name) for field in fields(group))) for name, group in groups.items()}
        command(**given, **built)

    setattr(spread, "__signature__", inspect.Signature([one.replace(kind=one.KEYWORD_ONLY) for one in flags]))  # noqa: B010
    spread.__annotations__ = {one.name: one.annotation for one in flags}
    return spread
