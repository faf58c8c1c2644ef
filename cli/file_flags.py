"""The flags that say how a data file is to be read."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from .options import duration_option

if TYPE_CHECKING:
    from ..protocols.files.hints import FileHints
    from ..protocols.files.trace import Trace

DateOrder = Literal["dmy", "mdy"]  # The same as in `protocols`, which is too slow to import for --help.

Column = Annotated[str | None, typer.Option(metavar="NAME", help="The column, where several could be meant.")]
Unit = Annotated[
    str | None, typer.Option("--unit", metavar="UNIT", help="m/s, km/h, knots, mph, W, kW or MW, if the file has none.")
]


@dataclass(frozen=True)
class FileFlags:
    """What data files may not say for themselves."""

    date_order: Annotated[
        DateOrder | None, typer.Option(help="Day first or month first, if the dates do not show it.")
    ] = None
    zone: Annotated[
        str | None, typer.Option("--zone", metavar="ZONE", help="Of times that have none: +01:00, Europe/Oslo.")
    ] = None
    step: Annotated[float | None, duration_option("From row to row, in a file with no times.", 0.001)] = None
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="Of a workbook that has several.")] = None
    where: Annotated[list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Read only such rows.")] = None
    encoding: Annotated[str | None, typer.Option(metavar="NAME", help="If not Unicode or Windows-1252.")] = None

    def hints(self) -> "FileHints":
        from pydantic import ValidationError

        from ..protocols import InputError
        from ..protocols.files.hints import FileHints

        if any("=" not in pair for pair in self.where or ()):
            raise InputError("--where: write it as COLUMN=VALUE")
        keys: dict[str, Any] = asdict(self) | {"where": dict(pair.split("=", 1) for pair in self.where or ())}
        try:
            return FileHints(step_s=keys.pop("step"), **keys)
        except ValidationError as error:
            fault = error.errors()[0]
            raise InputError(
                f"--{fault['loc'][0]}: '{fault['input']}' {fault['msg'].removeprefix('Value error, ')}"
            ) from None


@dataclass(frozen=True)
class WindFlags:
    wind: Annotated[Path | None, typer.Option(metavar="FILE", help="Recorded wind. See: gridtick trace --help")] = None
    column: Column = None
    unit: Unit = None

    def read(self, flags: FileFlags) -> "Trace | None":
        from ..protocols.files.wind import read_wind

        return self.wind and read_wind(self.wind, self.column, self.unit, flags.hints())
