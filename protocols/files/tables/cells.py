"""Lines as cells, and what one cell's text is: a date, a time of day, a number, a missing value or words."""

import csv
import re
from dataclasses import dataclass
from typing import Literal

SPACES = " "
SPACES_BUT_IN_STAMPS = "  "  # Aligned with spaces, and a date with its time of day is one cell.
SEPARATORS = ["\t", ";", ",", "|", SPACES, SPACES_BUT_IN_STAMPS]
MISSING = ["", "nan", "na", "n/a", "#n/a", "n/e", "null", "none", "-", "--", "---", "*", "mm", "m", "missing", "nat"]

Kind = Literal["date", "clock", "number", "missing", "text"]

_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[A-Z]{{0,6}}\.?"
_WEEKDAY = r"(?:(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]{0,6}\.?,? +)?"
_YEAR = r"(?P<year>\d{4}|\d\d)(?!\d)"
_DATES = [
    re.compile(_WEEKDAY + pattern)
    for pattern in (
        r"(?P<year>\d{4})[-/. ](?P<month>\d\d?)[-/. ](?P<day>\d\d?)(?!\d)",
        rf"(?P<day>\d\d?)(?P<mark>[-/. ])(?P<month>\d\d?)[-/. ]{_YEAR}",
        r"(?P<year>(?:19|20)\d\d)(?P<month>0[1-9]|1[0-2])(?P<day>[0-3]\d)",
        rf"(?P<day>\d\d?)(?:ST|ND|RD|TH)?[-/. ]*{_MONTH}[-/, ]*{_YEAR}",
        rf"{_MONTH}[-/ ]*(?P<day>\d\d?)(?:ST|ND|RD|TH)?[-/, ]+{_YEAR}",
        rf"(?P<year>\d{{4}})[-/. ]*{_MONTH}[-/ ]*(?P<day>\d\d?)(?!\d)",
    )
]
# Forms that only a general parser takes: "Tue Nov 14 23:00:00 2023", "Nov 2023", "2023-11".
LOOSE_DATE = re.compile(rf"(?:\d[\d:]* ?(?:[AP]M)?,? )?{_WEEKDAY}(?:\d\d? )?{_MONTH}[ -][^/]*\d{{4}}$|\d{{4}}-\d\d$")

# Abbreviations that mean one offset everywhere. CST, IST and BST do not.
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_ZONE_HOURS |= {"EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8}
_CLOCK = re.compile(
    r"[T ,_:]*(?:(?P<hour>\d\d?)(?:[:.H]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)?)?"
    r" *(?:(?P<half>[AP])\.?M\.?)?"
    rf" *(?P<zone>{'|'.join(_ZONE_HOURS)})?(?: *(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?"
)
_INTERVAL = re.compile(r"\s+(?:-|\u2013|TO)\s+\d|\u2013|/(?=\d{4}-|PT)")
_BARE_INTERVAL = re.compile(r"(\d\d?(?::\d\d)?)-\d\d?(?::\d\d)?")
_SEASON_LABEL = re.compile(r"\((?:[CEW]ES?T/?)+\)")
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'\u2019\s]*(?:[eE][-+]?\d+)?")
_SPACED_STAMP = re.compile(r'(?<!["\d])(\d+[-/.]\w+[-/.]\d+ \d+:[^\s"]+(?: [AP]M\b)?)(?!\S)')


@dataclass(frozen=True)
class Date:
    """Where `mark` is set, the fields were written as day, month and year, but may mean another order."""

    year: int
    month: int
    day: int
    mark: str
    rest: str


@dataclass(frozen=True)
class Clock:
    """Seconds from midnight, and the zone's offset if one is written. Of an interval, this is the start."""

    seconds: float
    offset_s: float | None
    is_interval: bool


def column_key(name: str) -> str:
    """A column's name with case, spaces and punctuation levelled: 'Actual (MWh)' is 'actual_mwh'."""
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def bare_key(name: str) -> str:
    """The key without a unit in brackets, or the number that tells a repeated name apart."""
    return column_key(re.sub(r"[\[(].*| #\d+$", "", name))


def split(line: str, separator: str) -> list[str]:
    if separator in (SPACES, SPACES_BUT_IN_STAMPS):
        line = " ".join(line.split())
        if separator == SPACES_BUT_IN_STAMPS:
            line = _SPACED_STAMP.sub(r'"\1"', line)
    try:
        cells = next(csv.reader([line], delimiter=separator[0], skipinitialspace=True))
    except csv.Error:  # A cell is longer than the module takes.
        cells = line.split(separator[0])
    return [cell.strip() for cell in cells]


def kind_of(cell: str) -> Kind:
    if cell.lower() in MISSING:
        return "missing"
    is_number = _NUMBER.fullmatch(cell)
    if is_number and cell.count(".") < 2 and " " not in cell:
        return "number"
    if parse_date(cell) or LOOSE_DATE.match(cell.upper()):
        return "date"
    if re.match(r"\d\d?(:\d\d|\s?-\s?\d\d?$| ?[AP]M$)", cell) and parse_clock(cell, alone=True):
        return "clock"
    return "number" if is_number else "text"


def parse_date(text: str) -> Date | None:
    """The date with which a text starts. It is not checked against the calendar."""
    text = text.strip().upper()
    for pattern in _DATES:
        if found := pattern.match(text):
            month = found["month"]
            number = int(month) if month.isdigit() else _MONTHS.index(month) + 1
            mark = found.groupdict().get("mark", "")
            return Date(int(found["year"]), number, int(found["day"]), mark, text[found.end() :])
    return None


def parse_clock(text: str, alone: bool = False) -> Clock | None:
    """A time of day, up to 24:00. `alone` says that it has a column to itself, in which 01:00-02:00 is an interval."""
    text = _SEASON_LABEL.sub("", text.upper()).replace("(UTC)", "UTC").rstrip()
    start, *end = _INTERVAL.split(text, maxsplit=1)
    if alone and (bare := _BARE_INTERVAL.fullmatch(text.strip())):
        start = bare[1]
    found = _CLOCK.fullmatch(start.rstrip())
    if not found:
        return None
    hour, minute = int(found["hour"] or 0), int(found["minute"] or 0)
    second = float((found["second"] or "0").replace(",", "."))
    if found["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if found["half"] == "P" else 0)
    if hour > 24 or minute > 59 or second >= 61 or (hour == 24 and minute > 0):
        return None
    offset_s = None
    if found["sign"]:
        offset_s = int(found["hours"]) * 3600 + int(found["minutes"] or 0) * 60
        if offset_s > 14 * 3600:
            return None
        offset_s = -offset_s if found["sign"] == "-" else offset_s
    elif found["zone"]:
        offset_s = _ZONE_HOURS[found["zone"]] * 3600
    return Clock(hour * 3600 + minute * 60 + second, offset_s, bool(end) or start != text)
