"""Which zone a table's times are in, and what they are in UTC when the clock changes."""

import contextlib
import re
from datetime import timedelta, timezone, tzinfo

import numpy as np
import pandas as pd

from ..errors import notice
from .headers import column_key, preamble_facts
from .hints import parse_zone
from .tables import Table

# NREL's MIDC names the time column after the station's standard time, which has no summer time.
ZONE_HOURS = {"utc": 0, "gmt": 0, "est": -5, "cst": -6, "mst": -7, "pst": -8, "akst": -9, "hst": -10}
_FACTS = ("data_timezone", "data_time_zone", "time_zone", "timezone", "time_zone_offset", "utc_offset")


def zone_of(table: Table, column: str) -> tzinfo | None:
    """From the column's name, or else the user, or else the preamble."""
    name = f"{column} {table.header.units.get(column, '')}"
    if offset := re.search(r"(?i)(UTC|GMT) ?[-+](0?\d|1[0-3])(:?[0-5]\d)?\b", name):
        return parse_zone(offset[0])
    if word := next((word for word in column_key(name).replace("utc", "_utc").split("_") if word in ZONE_HOURS), None):
        return timezone(timedelta(hours=ZONE_HOURS[word]))
    if table.hints.zone:
        return parse_zone(table.hints.zone)
    facts = preamble_facts(table.header.preamble)
    with contextlib.suppress(ValueError, KeyError):
        return timezone(timedelta(seconds=int(facts["utc_offset_seconds"])))
    for text in filter(None, map(facts.get, _FACTS)):
        with contextlib.suppress(ValueError):
            return parse_zone(text.lstrip("(").split(")")[0])
    return None


def to_utc(table: Table, column: str, local_s: np.ndarray, zone: tzinfo) -> np.ndarray:
    """In the hour that comes twice, the rows' order tells the first pass from the second."""
    if (offset := zone.utcoffset(None)) is not None:
        return local_s - offset.total_seconds()
    whole = pd.to_datetime(local_s // 1, unit="s")
    summer, winter = (
        (whole.tz_localize(str(zone), np.full(len(whole), dst), "NaT") - pd.Timestamp(0, tz="UTC")).total_seconds()
        for dst in (True, False)
    )
    first, second = np.minimum(summer, winter) + local_s % 1, np.maximum(summer, winter) + local_s % 1
    first, second = np.array(first), np.array(second)
    table.refuse(np.isnan(first), column, f"does not exist in {zone}, where the clock skips it. Check the zone")
    twice = np.flatnonzero(first != second)[:: 1 if local_s[-1] >= local_s[0] else -1]
    for day in np.unique(local_s[twice] // 86_400):
        rows = twice[local_s[twice] // 86_400 == day]
        if (back := np.flatnonzero(np.diff(local_s[rows]) <= 0)).size:
            first[rows[back[0] + 1 :]] = second[rows[back[0] + 1 :]]
        else:
            line = table.cells.index[rows[0]]
            notice(f"{table.path}, line {line}: this hour comes twice in {zone}, and is read as the first.")
    return first


def offsets_s(time_s: np.ndarray, zone: tzinfo) -> np.ndarray:
    """What the zone's clock is ahead of UTC at each time."""
    times = pd.to_datetime(time_s // 1, unit="s", utc=True)
    return np.array((times.tz_convert(zone).tz_localize(None) - times.tz_localize(None)).total_seconds())
