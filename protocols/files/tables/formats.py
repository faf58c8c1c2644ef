"""Well-known layouts, as declarations. The built-in ones are in formats.toml, and docs/files.md lists the keys."""

import re
import tomllib
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, AwareDatetime, ValidationError

from ...errors import InputError, suggest
from ...fields import Positive, Section
from ..hints import DateOrder, FileHints, Scale, Zone
from ..text import read_text
from .cells import bare_key, column_key, split
from .units import UNITS

Holds = Literal["time", "wind", "solar", "load", "target", "workload", "day_ahead", "shortfall", "surplus", "imbalance"]


def _compiles(pattern: str) -> str:
    try:
        re.compile(pattern)
    except re.error as error:
        raise ValueError(f"is not a regular expression: {error}") from None
    return pattern


def _known_unit(unit: str) -> str:
    if unit not in UNITS:
        raise ValueError(f"must be one of {', '.join(UNITS)}")
    return unit


Pattern = Annotated[str, AfterValidator(_compiles)]


class Column(Section):
    """What the publisher has fixed about the columns whose whole name matches `name`."""

    name: Pattern
    holds: Holds | None = None
    unit: Annotated[str, AfterValidator(_known_unit)] | None = None
    scale: Scale = 1.0
    missing: list[float] = []
    flags: Pattern | None = None
    zone: Zone | None = None

    def matches(self, column: str, currency: str = "") -> bool:
        pattern = self.name.replace("{currency}", re.escape(currency) or "[a-z]{3}")
        spellings = (column, column_key(column), bare_key(column), bare_key(column).replace("_", ""))
        return any(re.fullmatch(pattern, spelling, re.IGNORECASE) for spelling in spellings)


class Format(Section):
    """`header` and `mark` are searched for in lines as `levelled` gives them."""

    title: str
    header: Pattern
    mark: Pattern = ""
    facts: list[Pattern] = []
    names: list[str] = []
    rows_under: list[Literal["unit", "height", "other"]] = []
    columns: list[Column] = []
    keep: dict[str, Pattern] = {}
    zone: Zone | None = None
    date_order: DateOrder | None = None
    stamps: Literal["start", "end"] | None = None
    step_s: Positive | None = None
    typical_year: bool = False
    repeats: Literal["refuse", "first", "spread"] = "refuse"
    currency: str | None = None
    single_price_from: Annotated[datetime, AwareDatetime] | None = None
    note: str | None = None

    @property
    def places_header(self) -> bool:
        """Whether the general search for a header would go wrong, so that `header` alone must find it."""
        return bool(self.names or self.rows_under)

    def heads(self, line: str) -> bool:
        return bool(re.search(self.header, line, re.IGNORECASE))

    def marks(self, top: str) -> bool:
        return bool(re.search(self.mark, top, re.IGNORECASE | re.MULTILINE))

    def facts_in(self, top: str) -> dict[str, str]:
        """The named groups of `facts`: zone, year and step_h."""
        found = (re.search(pattern, top, re.IGNORECASE | re.MULTILINE) for pattern in self.facts)
        return {key: text for match in found if match for key, text in match.groupdict().items() if text}

    def column(self, name: str) -> Column:
        return next((column for column in self.columns if column.matches(name)), _ANY_COLUMN)

    def holding(self, holds: Holds, names: list[str], currency: str = "") -> list[str]:
        """Those of `names` that match the first entry for `holds` that any of them matches."""
        for column in self.columns:
            if column.holds == holds and (found := [name for name in names if column.matches(name, currency)]):
                return found
        return []


_ANY_COLUMN = Column(name=".*")
PLAIN = Format(title="plain table", header="")


def levelled(line: str) -> str:
    """A line with commas between its cells and none in them, and without quotes, padding or a leading #."""
    line = line[:20_000].lstrip("#% ")
    separator = next((mark for mark in "\t;" if line.count(mark) * 2 > line.count(",")), ",")
    return ",".join(cell.replace(",", ".") for cell in split(line, separator)).rstrip(",")


def formats_to_try(hints: FileHints) -> list[Format]:
    """Those in the user's own file come before the built-in ones. One that is named needs no mark."""
    known = built_in_formats()
    if hints.format is None:
        return list(known.values())
    if hints.format.endswith(".toml"):
        return [*read_formats(Path(hints.format)).values(), *known.values()]
    if hints.format == "plain":
        return []
    if hints.format not in known:
        choices = suggest(hints.format, [*known, "plain"])
        raise InputError(f"{hints.flag('format')} {hints.format}: is no format and no .toml file; {choices}")
    return [known[hints.format].model_copy(update={"mark": ""})]


@cache
def built_in_formats() -> dict[str, Format]:
    return read_formats(Path(__file__).with_name("formats.toml"))


def read_formats(path: Path) -> dict[str, Format]:
    """Raises InputError."""
    try:
        tables = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: is not TOML: {error}") from None
    formats = {}
    for name, table in tables.items():
        try:
            formats[name] = Format.model_validate(table)
        except ValidationError as error:
            fault = error.errors()[0]
            place = ".".join(map(str, [name, *fault["loc"]]))
            why = fault["msg"].removeprefix("Value error, ")
            if fault["type"] == "extra_forbidden":
                keys = (Column if len(fault["loc"]) > 1 else Format).model_fields
                why = f"there is no such key; {suggest(place.rpartition('.')[2], keys)}"
            raise InputError(f"{path}: {place}: {why}") from None
    return formats
