"""What a user can say about a data file, where the file itself does not: as flags, or as keys of the site file."""

import codecs
import re
from datetime import timedelta, timezone, tzinfo
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field, ValidationError, ValidationInfo

from ..errors import InputError
from ..fields import Positive, Section, beside_the_file


def parse_zone(text: str) -> tzinfo:
    """Raises ValueError."""
    if offset := re.fullmatch(r"(?i)(?:UTC|GMT|Z)? ?(?:([-+]?)(\d\d?(?:\.\d+)?)(?::?(\d\d))?)?", text.strip()):
        hours = float(offset[2] or 0) + int(offset[3] or 0) / 60
        if hours <= 14 and text.strip():
            return timezone(timedelta(hours=-hours if offset[1] == "-" else hours))
    try:
        return ZoneInfo(text.strip())
    except (LookupError, ValueError, OSError):
        raise ValueError("must be a zone like UTC, +01:00 or Europe/Copenhagen") from None


def _known_zone(text: str) -> str:
    parse_zone(text)
    return text


def _known_encoding(name: str) -> str:
    try:
        "".encode(name)  # Some codecs are not for text.
        return codecs.lookup(name).name
    except LookupError:
        raise ValueError("must be an encoding like utf-8, cp1250 or shift_jis") from None


def _name_or_file(text: str, info: ValidationInfo) -> str:
    return beside_the_file(text, info) if text.endswith(".toml") else text


def _usable_scale(scale: float) -> float:
    if not 1e-12 <= abs(scale) <= 1e12:
        raise ValueError("must be a factor like 0.1, 1000 or -1")
    return scale


Zone = Annotated[str, AfterValidator(_known_zone)]
Scale = Annotated[float, AfterValidator(_usable_scale)]
DateOrder = Literal["dmy", "mdy", "ymd"]


class FileHints(Section):
    """`header_row` counts lines from 1, and 0 says that there is none. `stamps` says which end of a step a time is."""

    date_order: DateOrder | None = None
    zone: Zone | None = None
    step_s: Positive | None = None
    sheet: str | None = None
    where: dict[str, str] = {}
    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = None
    format: Annotated[str, AfterValidator(_name_or_file)] | None = None
    header_row: int | None = Field(default=None, ge=0, le=100_000)
    time_columns: list[str] = []
    time_format: str | None = None
    stamps: Literal["start", "end"] | None = None
    decimal_mark: Literal[".", ","] | None = None
    scale: Scale | None = None

    def flag(self, key: str) -> str:
        """How this user would give the hint. The site file's tables are subclasses."""
        return _as_flag(key) if type(self) is FileHints else f"the key {key.removeprefix('price_')} ="

    def for_prices(self) -> "FileHints":
        """The hints that hold for price files."""
        return self


class PriceHints(FileHints):
    """What can also be said about a price file. `imbalance_column` is one price for both shortfall and surplus."""

    day_ahead_column: str | None = None
    shortfall_column: str | None = None
    surplus_column: str | None = None
    imbalance_column: str | None = None


class FlagHints(PriceHints):
    """Hints from a command's flags. A command may read prices beside another file, so they have their own scale."""

    price_scale: Scale | None = None

    @classmethod
    def from_flags(cls, **flags: Any) -> Self:
        """Raises InputError."""
        try:
            return cls(**flags)
        except ValidationError as error:
            fault = error.errors()[0]
            why = fault["msg"].removeprefix("Value error, ").replace("Input should", "must")
            raise InputError(f"{_as_flag(str(fault['loc'][0]))}: '{fault['input']}' {why}") from None

    def flag(self, key: str) -> str:
        return _as_flag(key)

    def for_prices(self) -> FileHints:
        return self.model_copy(update={"scale": self.price_scale})


class KeywordHints(PriceHints):
    """Hints that were given as keyword arguments in Python."""

    def flag(self, key: str) -> str:
        return f"the argument {key.removeprefix('price_')} ="


def _as_flag(key: str) -> str:
    return "--" + key.removesuffix("_s").replace("_", "-")


NO_HINTS = FileHints()
