"""Which zone a table's times are in, and what they are in UTC when the clock changes."""

import contextlib
import re
from datetime import timedelta, timezone, tzinfo

import numpy as np

from ...errors import notice
from ..hints import parse_zone
from ..zones import from_clock
from .cells import column_key
from .headers import title_facts
from .table import Table
from .time_columns import ZONE_HOURS

_ZONE_FACTS = ("data_timezone", "data_time_zone", "time_zone", "timezone", "time_zone_offset", "utc_offset")
# Names for a clock that changes with the season.
_SEASONAL_ZONES = {
    "cet": "Europe/Brussels",
    "eet": "Europe/Athens",
    "wet": "Europe/Lisbon",
    "ept": "America/New_York",
    "cpt": "America/Chicago",
    "mpt": "America/Denver",
    "ppt": "America/Los_Angeles",
}


def zone_of(table: Table, columns: list[str], literal: bool) -> tzinfo | None:
    """From an offset in the column's name, or else the user, a seasonal zone in the name, the format, the titles."""
    layout = table.layout
    name = " ".join(f"{column} {layout.under(column)}" for column in columns)
    words = column_key(name).replace("utc", "_utc").split("_")
    if offset := re.search(r"(?i)(UTC|GMT) ?[-+](0?\d|1[0-3])(:?[0-5]\d)?\b", name):
        return parse_zone(offset[0])
    if word := next((word for word in words if word in ZONE_HOURS), None):
        return timezone(timedelta(hours=ZONE_HOURS[word]))
    if table.hints.zone:
        return parse_zone(table.hints.zone)
    facts = title_facts(layout.titles)
    texts = [facts.get(key) for key in _ZONE_FACTS]
    with contextlib.suppress(ValueError, KeyError):
        texts.insert(0, f"{int(facts['utc_offset_seconds']) / 3600:+g}")
    if not literal:
        seasonal = [_SEASONAL_ZONES.get(word) for word in words]
        declared = [layout.format.column(column).zone for column in columns]
        texts = [*declared, *seasonal, layout.facts.get("zone"), layout.format.zone, *texts]
    for text in filter(None, texts):
        with contextlib.suppress(ValueError):
            return parse_zone(text.lstrip("(").split(")")[0])
    return None


def to_utc(
    table: Table, column: str, clock_s: np.ndarray, zone: tzinfo, needed: np.ndarray, hours: np.ndarray | None
) -> np.ndarray:
    """In the hour that comes twice, the rows' order tells the first pass from the second."""
    if (offset := zone.utcoffset(None)) is not None:
        clock_s -= offset.total_seconds()
        return clock_s
    seconds, later_s = from_clock(clock_s, zone)
    if hours is not None:
        # Markets number the hours of a day straight through, to 23 or 25 when the clock changes.
        midnight_s = (clock_s - hours * 3600) // 86_400 * 86_400
        changing = (hours == 24) | (np.isnan(seconds) & needed & ~np.isnan(clock_s))
        for day_s in np.unique(midnight_s[changing]):
            rows = midnight_s == day_s
            if hours[rows].max() in (22, 24):
                seconds[rows] = clock_s[rows] - day_s + from_clock(np.array([day_s]), zone)[0]
                later_s[rows] = 0
    skipped = np.isnan(seconds) & ~np.isnan(clock_s) & needed
    cure = f"If the file has no summer time, give its offset, as in {table.hints.flag('zone')} +01:00"
    table.pass_over(skipped, column, f"does not exist in {zone}, which skips it", cure)
    twice = np.flatnonzero(later_s)
    known = clock_s[~np.isnan(clock_s)]
    if twice.size and known[-1] < known[0]:
        twice = twice[::-1]
    for day in np.unique(clock_s[twice] // 86_400):
        rows = twice[clock_s[twice] // 86_400 == day]
        steps = np.diff(clock_s[rows])
        back = np.flatnonzero(steps < 0) if (steps < 0).any() else np.flatnonzero(steps == 0)
        if back.size:
            second_pass = rows[back[0] + 1 :]
            seconds[second_pass] += later_s[second_pass]
        else:
            line = table.lines[rows[0]]
            notice(f"{table.path}, line {line}: this hour comes twice in {zone}, and is read as the first.")
    return seconds
