"""The flags that say how a data file is to be read."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from .options import duration_option

if TYPE_CHECKING:
    from ..protocols.files.hints import FileHints
    from ..protocols.files.trace import Trace

DateOrder = Literal["dmy", "mdy", "ymd"]  # The same as in `protocols`, which is too slow to import for --help.

Column = Annotated[
    str | None, typer.Option(metavar="NAME", help="The column's name or number, where several could be meant.")
]
Unit = Annotated[
    str | None, typer.Option("--unit", metavar="UNIT", help="m/s, km/h, knots, mph, W, kW or MW, if the file has none.")
]


def _option(description: str, *name: str, metavar: str | None = None) -> Any:
    return typer.Option(*name, metavar=metavar, help=description)


@dataclass(frozen=True)
class FileFlags:
    """What data files may not say for themselves."""

    date_order: Annotated[DateOrder | None, _option("Day, month or year first, if the dates do not show it.")] = None
    zone: Annotated[str | None, _option("Of times that have none: +01:00, Europe/Oslo.", "--zone", metavar="ZONE")] = (
        None
    )
    step: Annotated[float | None, duration_option("From row to row, in a file with no times.", 0.001)] = None
    sheet: Annotated[str | None, _option("Of a workbook that has several.", metavar="NAME")] = None
    where: Annotated[list[str] | None, _option("Read only such rows.", metavar="COLUMN=VALUE")] = None
    encoding: Annotated[str | None, _option("If not Unicode or Windows-1252.", metavar="NAME")] = None
    format: Annotated[
        str | None, _option("A known format, plain, or a .toml file that declares one.", metavar="NAME")
    ] = None
    header_row: Annotated[int | None, _option("The header's line, from 1. 0: there is none.", metavar="N")] = None
    time_columns: Annotated[str | None, _option("The columns that make the time.", metavar="A,B")] = None
    time_format: Annotated[
        str | None, _option("Like '%d.%m.%Y %H:%M', or unix, excel, seconds, minutes, hours.", metavar="FORMAT")
    ] = None
    stamps: Annotated[Literal["start", "end"] | None, _option("Which end of its step a time is.")] = None
    decimal_mark: Annotated[str | None, _option("'.' or ',', if the numbers do not show it.", metavar="MARK")] = None
    scale: Annotated[float | None, _option("Multiplies the values: 0.1 for tenths.", metavar="FACTOR")] = None

    def hints(self) -> "FileHints":
        from ..protocols import InputError
        from ..protocols.files.hints import FlagHints

        if any("=" not in pair for pair in self.where or ()):
            raise InputError("--where: write it as COLUMN=VALUE")
        flags = asdict(self)
        flags["step_s"] = flags.pop("step")
        flags["where"] = dict(pair.split("=", 1) for pair in self.where or ())
        flags["time_columns"] = [name.strip() for name in self.time_columns.split(",")] if self.time_columns else []
        return FlagHints.from_flags(**flags)


@dataclass(frozen=True)
class PriceFlags(FileFlags):
    """For a command that reads price files."""

    day_ahead_column: Annotated[str | None, _option("The column of the day-ahead price.", metavar="NAME")] = None
    shortfall_column: Annotated[str | None, _option("The column of the price of a shortfall.", metavar="NAME")] = None
    surplus_column: Annotated[str | None, _option("The column of the price of a surplus.", metavar="NAME")] = None
    imbalance_column: Annotated[str | None, _option("The column of one price for both.", metavar="NAME")] = None
    price_scale: Annotated[float | None, _option("Multiplies the prices: 1000 if per kWh.", metavar="FACTOR")] = None


@dataclass(frozen=True)
class WindFlags:
    wind: Annotated[Path | None, typer.Option(metavar="FILE", help="Recorded wind. See: gridtick trace --help")] = None
    column: Column = None
    unit: Unit = None

    def read(self, flags: FileFlags) -> "Trace | None":
        from ..protocols.files.text import check_stored_size

        if self.wind is None:
            return None
        check_stored_size(self.wind)  # Before pandas is imported.

        from ..protocols.files.wind import read_wind

        return read_wind(self.wind, self.column, self.unit, flags.hints())
