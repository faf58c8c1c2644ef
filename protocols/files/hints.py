"""What a user can say about a data file, where the file itself does not: as flags, or as keys of the site file."""

import codecs
import re
from datetime import timedelta, timezone, tzinfo
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from pydantic import AfterValidator

from ..fields import Positive, Section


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


def _known_encoding(name: str) -> str:
    try:
        return "".encode(name).decode(name) + codecs.lookup(name).name
    except LookupError:
        raise ValueError("must be an encoding like utf-8, cp1250 or shift_jis") from None


class FileHints(Section):
    date_order: Literal["dmy", "mdy"] | None = None
    zone: Annotated[str, AfterValidator(lambda text: text if parse_zone(text) else "")] | None = None
    step_s: Positive | None = None
    sheet: str | None = None
    where: dict[str, str] = {}
    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = None

    def flag(self, key: str) -> str:
        """How this user would give the hint. The site file's tables are subclasses."""
        return f"--{key.removesuffix('_s').replace('_', '-')}" if type(self) is FileHints else f"the key {key} ="


class PriceHints(FileHints):
    """What can also be said about a price file."""

    day_ahead_column: str | None = None
    shortfall_column: str | None = None
    surplus_column: str | None = None
    imbalance_column: str | None = None


class KeywordHints(PriceHints):
    """Hints that were given as keyword arguments in Python."""

    def flag(self, key: str) -> str:
        return f"the argument {key} ="


NO_HINTS = FileHints()
