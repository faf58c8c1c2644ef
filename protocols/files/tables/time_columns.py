"""Which columns hold a table's times: by the user's word, the format's, their names, or else their cells."""

import re
from dataclasses import dataclass, field

from ...errors import notice
from .cells import bare_key, column_key, parse_clock, parse_date
from .layout import Layout

# NREL's MIDC names the time column after the station's standard time, which has no summer time.
ZONE_HOURS = {"utc": 0, "gmt": 0, "est": -5, "cst": -6, "mst": -7, "pst": -8, "akst": -9, "hst": -10}
COUNTS_S = {"milliseconds": 1e-3, "seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86_400.0}
COMPACT = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(?:[0-2]\d(?:[0-5]\d){0,2})?"

_DATES = ("date", "datum", "dato", "fecha")
_CLOCKS = ("time", "zeit", "uhrzeit", "tid", "hora", "heure")
_STAMPS = ("timestamp", "ts", "datetime", "zeitstempel")
_PARTS = {
    "year": ("year", "yyyy", "yy", "yr", "jahr"),
    "month": ("month", "mo", "mon", "mm", "monat"),
    "day": ("day", "dd", "dy", "tag"),
    "doy": ("doy", "day_of_year"),
    "hour": ("hour", "hh", "hr", "hour_ending", "hourending", "he", "hr_end", "hour_beginning", "stunde", "uur", "h"),
    "minute": ("minute", "mn", "min", "mm"),
    "second": ("second", "sec", "ss"),
}
_TIME_WORDS = {*_DATES, *_CLOCKS, *_STAMPS, *ZONE_HOURS, *_PARTS["year"]}
_TIME_WORDS |= {"hour", "hourutc", "timeutc", "start", "period"}
_COUNT_WORDS = {
    "milliseconds": "ms|msec|millis|milliseconds?",
    "seconds": "s|secs?|seconds?",
    "minutes": "mins?|minutes?",
    "hours": "h|hrs?|hours?",
    "days": "days",
}


@dataclass(frozen=True)
class TimeColumns:
    """A time is the sum of what these give. With none of them, rows are a step apart.

    `stamp` holds dates with or without their times of day, or else numbers. `count` is the unit of such numbers, if
    the column's name gives one. `parts` are columns of years, months and so on. `joined` are columns whose cells
    follow the stamp's, to fit the user's time format.
    """

    stamp: str | None = None
    clock: str | None = None
    parts: dict[str, str] = field(default_factory=dict)
    count: str | None = None
    joined: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return [name for name in (self.stamp, *self.joined, *self.parts.values(), self.clock) if name]


def is_time(key: str) -> bool:
    return not _TIME_WORDS.isdisjoint(key.split("_"))


def is_timing(key: str) -> bool:
    """A plain word for the time or a part of it, which no member would be called."""
    return key in (*_DATES, *_CLOCKS, *_STAMPS, *_PARTS)


def says_end(column: str) -> bool:
    return bool(re.search(r"(^|_)(end|ending|he|to|bis|hourending)(_|$)", column_key(column)))


def find_time_columns(layout: Layout, among: list[str] | None = None, literal: bool = False) -> TimeColumns:
    """`among` limits the choice. For `literal`, see `read_times`. Raises InputError."""
    hints = layout.hints
    columns = layout.columns if among is None else among
    given = [layout.named(name) for name in hints.time_columns]
    if given and all(name in columns for name in given):
        return _as_given(layout, [name for name in given if name])

    declared = [] if literal else layout.format.holding("time", columns)[:1]
    found = _dated(layout, declared or columns, columns, literal) or _numbered(layout, columns)
    if found is None and not (hints.step_s or layout.format.step_s):
        found = _by_name_alone(layout, columns)
    if found is None and (hints.step_s or layout.format.step_s):
        found = TimeColumns()
    absent = next((name for name, own in zip(hints.time_columns, given, strict=True) if own not in columns), None)
    if found is None:
        problem = f"has no time column '{absent}'" if absent else "has no column that holds times"
        raise layout.refusal(
            f"{problem}. Name it with {hints.flag('time_columns')} NAME, "
            f"or give the step from row to row with {hints.flag('step_s')} TIME"
        )
    if absent:  # A flag goes to every file of its command.
        notice(f"{layout.path} has no time column '{absent}', so it uses {', '.join(found.names) or 'the step'}.")
    for name in found.names:
        _check_copies(layout, name)
    if found.stamp and found.clock and re.search("%[HI]", hints.time_format or ""):
        return TimeColumns(stamp=found.stamp, joined=[found.clock])
    return found


def _as_given(layout: Layout, columns: list[str]) -> TimeColumns:
    """Columns that their names do not explain are a date and a time of day, or year, month, day and so on."""
    if len(columns) == 1 and layout.kind(columns[0]) == "clock":
        return TimeColumns(clock=columns[0])
    if len(columns) == 1:
        return TimeColumns(stamp=columns[0], count=_count_unit(layout, columns[0]))
    if "%" in (layout.hints.time_format or ""):
        return TimeColumns(stamp=columns[0], joined=columns[1:])
    found = _dated(layout, columns, columns, literal=False)
    if found and set(found.names) == set(columns):
        return found
    if _holds_dates(layout, columns[0]):
        if layout.kind(columns[1]) == "clock" or _holds_hhmm(layout, columns[1]):
            return TimeColumns(stamp=columns[0], clock=columns[1])
        return TimeColumns(stamp=columns[0], parts=dict(zip(("hour", "minute", "second"), columns[1:], strict=False)))
    clock = columns[-1] if layout.kind(columns[-1]) == "clock" else None
    order = [part for part in _PARTS if part != "doy"]
    parts = dict(zip(order, (name for name in columns if name != clock), strict=False))
    if len(parts) < 3:
        flag = layout.hints.flag("time_format")
        raise layout.refusal(f"{', '.join(columns)} do not make a time. Say how they are written with {flag} FORMAT")
    return TimeColumns(clock=clock, parts=parts)


def _dated(layout: Layout, candidates: list[str], columns: list[str], literal: bool) -> TimeColumns | None:
    """From a column of dates, or from columns of years, months and days."""
    dated = sorted((name for name in candidates if _holds_dates(layout, name)), key=lambda name: _rank(name, literal))
    parts = _parts(layout, columns)
    hhmm = parts.pop("hour") if "hour" in parts and _holds_hhmm(layout, parts["hour"]) else None
    has_day = {"month", "day"} <= parts.keys() or {"year", "doy"} <= parts.keys()
    named_date = any(column_key(name).split("_")[0] in _DATES for name in dated)
    if has_day and (not dated or (literal and "year" in parts and not named_date)):
        clock = hhmm or _clock(layout, columns, None) or _hhmm(layout, columns, list(parts.values()))
        return TimeColumns(clock=None if "hour" in parts else clock, parts=parts)
    if not dated:
        return None

    whole = [name for name in dated if _has_time_of_day(layout, name)]
    date = next((name for name in dated if name not in whole), None)
    is_utc = column_key(dated[0]).endswith("utc") and dated[0] in whole
    if date is None or (is_utc and not literal):
        return TimeColumns(stamp=dated[0])
    if clock := _clock(layout, columns, date):
        return TimeColumns(stamp=date, clock=clock)
    if whole:
        # Dates that do not repeat may be stamps that all fall on midnight.
        days = layout.sample(date)
        return TimeColumns(stamp=dated[0] if len(set(days)) == len(days) else whole[0])
    of_day = {part: parts[part] for part in ("hour", "minute", "second") if part in parts}
    if "hour" in of_day and (len(column_key(of_day["hour"])) > 1 or layout.format.stamps):
        return TimeColumns(stamp=date, parts=of_day)
    return TimeColumns(stamp=date, clock=hhmm or _hhmm(layout, columns, [date]))


def _rank(column: str, literal: bool) -> tuple[bool, ...]:
    """Least is best. The start of a step is preferred to its end, and UTC to local time."""
    key = column_key(column)
    is_end = says_end(column) and not literal
    is_utc = key.endswith("utc") and (is_time(key) or not literal)
    is_clock = bare_key(column) in (*ZONE_HOURS, *_CLOCKS) or key.startswith("time_")
    return is_end, not is_utc, not is_clock, not is_time(key)


def _holds_dates(layout: Layout, column: str) -> bool:
    """A number such as 20240316 is a date only under a name that says so, or in a first column with none."""
    if layout.kind(column) == "date":
        return True
    key = column_key(column)
    says_so = (
        is_time(key) or key.startswith("yyyymmdd") or (layout.positions[column] == 0 and not layout.is_named(column))
    )
    cells = [cell for cell in layout.sample(column) if cell[:1].isdigit()]
    compact = sum(bool(re.fullmatch(COMPACT, cell)) for cell in cells)
    return (says_so or column in layout.hints.time_columns) and compact > 0.9 * len(cells)


def _has_time_of_day(layout: Layout, column: str) -> bool:
    """A workbook writes a date as midnight, so midnight throughout is none."""
    for date in filter(None, map(parse_date, layout.sample(column))):
        clock = parse_clock(date.rest)
        if clock is None or clock.seconds or clock.offset_s is not None:
            return True
    return False


def _clock(layout: Layout, columns: list[str], date: str | None) -> str | None:
    """A column of times of day that is named as one, or that follows the dates."""
    clocks = [name for name in columns if layout.kind(name) == "clock"]
    named = [name for name in clocks if is_time(column_key(name)) or bare_key(name) in _PARTS["hour"]]
    following = [name for name in clocks if date and layout.positions[name] == layout.positions[date] + 1]
    return min(named or following, key=lambda name: (says_end(name), bare_key(name) not in ZONE_HOURS), default=None)


def _hhmm(layout: Layout, columns: list[str], used: list[str]) -> str | None:
    names = (*ZONE_HOURS, *_CLOCKS, "hhmm", "hrmn")
    fitting = [name for name in columns if bare_key(name) in names or column_key(name).startswith("time_")]
    return next((name for name in fitting if name not in used and layout.kind(name) == "number"), None)


def _holds_hhmm(layout: Layout, column: str) -> bool:
    """Such as 100 for 01:00, and 2350."""
    long = [cell for cell in layout.sample(column) if re.fullmatch(r"\d{3,4}", cell)]
    return len(long) > 1 and all(int(cell) % 100 < 60 for cell in long) and any(cell.endswith("00") for cell in long)


def _parts(layout: Layout, columns: list[str]) -> dict[str, str]:
    """Of two columns called MM, the first is the month."""
    parts: dict[str, str] = {}
    for name in columns:
        for part, keys in _PARTS.items():
            if bare_key(name) in keys and part not in parts and layout.kind(name) == "number":
                parts[part] = name
                break
    # A column called "min" is as often a minimum.
    if bare_key(parts.get("minute", "")) == "min" and not all(c.isdigit() for c in layout.sample(parts["minute"])[:5]):
        del parts["minute"]
    return parts


def _numbered(layout: Layout, columns: list[str]) -> TimeColumns | None:
    """From Unix times, a count of seconds or of another unit, or times of day with no date."""
    for name in sorted(columns, key=lambda name: _rank(name, literal=False)):
        key = column_key(name)
        if layout.kind(name) == "clock" and (is_time(key) or layout.positions[name] == 0):
            return None if layout.hints.step_s else TimeColumns(clock=name)
        count = _count_unit(layout, name)
        is_first = layout.positions[name] == 0 and len(columns) > 1
        if not (is_time(key) or count or is_first) or layout.kind(name) != "number":
            continue
        cells = [cell for cell in layout.sample(name) if cell[:1].isdigit()]
        if cells and all(re.fullmatch(r"[1-3]\d{9}(\d{3}){0,3}([.,]\d*)?", cell) for cell in cells):
            if is_time(key) or re.search("unix|epoch", key) or count or not layout.is_named(name):
                return TimeColumns(stamp=name)
        elif (
            is_time(key)
            and key.endswith(("time", "timestamp", "_s"))
            and re.fullmatch(r"0+[.,]?0*", "".join(cells[:1]))
        ):
            return TimeColumns(stamp=name, count=count or "seconds")
        elif count and not layout.hints.step_s:
            return TimeColumns(stamp=name, count=count)
    return None


def _count_unit(layout: Layout, column: str) -> str | None:
    """The unit that the whole name is, or that follows a word for the time: 'minute', 'Time (s)', 'elapsed_ms'."""
    key = column_key(f"{column} {layout.under(column)}")
    for unit, words in _COUNT_WORDS.items():
        if re.fullmatch(rf"((elapsed_)?(t|time|timestamp|zeit|elapsed)_(in_)?)({words})", key):
            return unit
        if len(key) > 2 and key != "min" and re.fullmatch(rf"({words})(_of_(day|year))?(_({words}))?", key):
            return unit
    return None


def _by_name_alone(layout: Layout, columns: list[str]) -> TimeColumns | None:
    """A column that claims to be the time, so that the error can show what is wrong with its cells."""
    named = [name for name in columns if is_time(column_key(name))]
    if not named and layout.hints.time_format:
        named = columns[:1]
    return TimeColumns(stamp=min(named, key=lambda name: _rank(name, literal=False))) if named else None


def _check_copies(layout: Layout, column: str) -> None:
    """Tables that stand side by side each have a time column, and these may differ."""
    name = layout.header.names[layout.positions[column]]
    copies = [other for other, position in layout.positions.items() if layout.header.names[position] == name]
    if name and any(layout.sample(other) != layout.sample(column) for other in copies) and bare_key(name) != "mm":
        flag = layout.hints.flag("time_columns")
        raise layout.refusal(f"two columns are named '{name}', and they differ. Pick one with {flag} '{column}'")
