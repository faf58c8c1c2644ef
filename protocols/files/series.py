"""One column of a table over time, as a trace. Wind, solar, load, target and workload files all come through here."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC
from pathlib import Path

import numpy as np

from ..clock import rfc3339
from ..errors import notice
from .hints import FileHints
from .tables.cells import bare_key, column_key
from .tables.formats import Holds
from .tables.layout import Layout, find_layout
from .tables.repeats import in_time_order
from .tables.table import Table
from .tables.time_columns import TimeColumns, is_timing
from .tables.times import Times
from .tables.units import UNITS, unit_named
from .trace import Origin, Trace, TraceUnit

MISSING_CODES = (-999, -999.9, -6999, -7999, -9999, -99999, 99999)
NOT_THE_MEAN = (
    r"peak|gust|std|dev|(^|_)sd($|_)|max|(?<!\d)(?<!\d_)min|qual|flag|source|uncert|(^|_)units?$|accumul|cumulat"
)
_FILL_VALUE = 1e30  # NetCDF and some meters write a number above this for no value.
_SAYS_NOTHING = r"\d*|column_\d+|val(ue)?s?|data|series|y|mult"


@dataclass(frozen=True)
class Quantity:
    """What a kind of file holds. `tests` take a column's key, and the first that any column passes counts."""

    holds: Holds
    words: str
    tests: tuple[Callable[[str], object], ...]

    def fits(self, key: str) -> bool:
        return any(test(key) for test in self.tests)

    def columns_in(self, layout: Layout, among: list[str]) -> list[str]:
        if declared := layout.format.holding(self.holds, among):
            return declared
        for test in self.tests:
            if found := [name for name in among if test(column_key(name))]:
                return [name for name in found if layout.kind(name) == "number"] or found
        return []


def named_like(words: str, but_not: str = NOT_THE_MEAN) -> Callable[[str], bool]:
    """A test of a column's key, from two regular expressions."""
    return lambda key: bool(re.search(words, key)) and not re.search(but_not, key)


def series_layout(path: Path | str, quantity: Quantity, column: str | None, hints: FileHints) -> Layout:
    wanted = column_key(column.split(",")[0]) if column else ""

    def is_expected(keys: list[str]) -> bool:
        is_named = bool(wanted) and not wanted.isdigit() and any(wanted in key for key in keys)
        has_time_and_more = any(map(is_timing, keys)) and not all(map(is_timing, filter(None, keys)))
        return is_named or has_time_and_more or any(map(quantity.fits, keys))

    return find_layout(Path(path), is_expected, hints)


def pick_column(layout: Layout, when: TimeColumns, wanted: str | None, quantity: Quantity) -> str:
    """By its name, its number or a part of its name, or else the only one that can hold the quantity."""
    among = [name for name in layout.columns if name not in when.names]
    if wanted is not None:
        if name := layout.named(wanted):
            return name
        found = [name for name in among if wanted.casefold() in name.casefold()]
        found = quantity.columns_in(layout, found) or found
    elif not (found := quantity.columns_in(layout, among)):
        numeric = [name for name in among if layout.kind(name) == "number" and not is_timing(column_key(name))]
        numeric = [name for name in numeric if layout.is_named(name)] or numeric
        # Where the name says something, wind is too easily some other weather.
        if len(numeric) == 1 and (quantity.holds != "wind" or re.fullmatch(_SAYS_NOTHING, bare_key(numeric[0]))):
            notice(f"{layout.path}: '{numeric[0]}' is the only column of numbers, so it is read as {quantity.words}.")
            return numeric[0]
    if len(found) == 1:
        return found[0]
    flag = layout.hints.flag("column")
    if found:
        names = ", ".join(f"'{name}'" for name in found[:20]) + (" and more" if len(found) > 20 else "")
        raise layout.refusal(f"several columns could be {quantity.words}. Pick one with {flag}: {names}")
    raise layout.refusal(f"no column is named like {repr(wanted) if wanted else quantity.words}. Pick one with {flag}")


def column_values(table: Table, column: str) -> np.ndarray:
    """As they are written, with NaN for the missing. A code such as -999 is missing unless other values come near."""
    values = table.numbers(column, allow_missing=True, flag=table.hints.flag("column"))
    values[abs(values) >= _FILL_VALUE] = np.nan
    coded = np.isin(values, MISSING_CODES)
    if coded.any():
        low, high = (extreme(values[~coded], initial=0) for extreme in (np.nanmin, np.nanmax))
        values[coded & ((values < 2 * low) | (values > 2 * high))] = np.nan
    return values


def known_unit(layout: Layout, column: str, given: str | None, kinds: tuple[str, ...]) -> str | None:
    """The user's unit or else the file's, if it is of one of these kinds. None if the file gives none that is known."""
    own = layout.unit(column)
    flag = layout.hints.flag("unit")
    if own is None and re.fullmatch(r"[km]wh?", column_key(column)):
        own = column
    elif own is None and re.search(r"(power|load|pv|solar|^p)_w$", column_key(column)):
        own = "W"
    choices = [name for name, unit in UNITS.items() if unit.kind in kinds]
    unit = unit_named(given or own or "")
    if given and unit not in choices:
        raise layout.refusal(f"{flag} '{given}' is not one of {', '.join(choices)}")
    if given and own and unit_named(own) != unit:
        notice(f"{layout.path} gives {column} in {own}, and it is read as {unit}, as was asked.")
    if unit and unit not in choices:
        other = layout.hints.flag("column")
        raise layout.refusal(f"{column}: is in {own}, not one of {', '.join(choices)}. Pick another with {other}")
    return unit


def per_hour(table: Table, times: Times, column: str, values: np.ndarray) -> np.ndarray:
    """From the energy in each step to its mean power."""
    steps = np.diff(np.unique(times.seconds[~np.isnan(times.seconds)]))
    step_s = float(np.median(steps)) if steps.size else table.hints.step_s or 3600.0
    known = ~np.isnan(values) & ~np.isnan(times.seconds)
    rises = np.diff(values[known][np.argsort(times.seconds[known])])
    if (rises >= 0).all() and np.count_nonzero(rises) > 10:
        flag = table.hints.flag("column")
        raise table.layout.refusal(f"{column}: only rises, as a register does. Pick a column of power with {flag}")
    notice(f"{table.path}: {column}: is the energy of each step, so it is read as the mean over {step_s:g} s.")
    return values * (3600 / step_s)


def as_trace(
    table: Table, times: Times, values: np.ndarray, unit: TraceUnit, column: str, written: str | None
) -> Trace:
    """`values` goes by row, with NaN for the missing. A row that is there twice counts once."""
    path = table.path
    missing = np.isnan(values)
    if (missing | np.isnan(times.seconds)).all():
        flag = table.hints.flag("column")
        raise table.layout.refusal(f"{column}: every value is missing. Pick another column with {flag}")
    time_s = np.where(missing, np.nan, times.seconds) if missing.any() else times.seconds
    if np.isnan(time_s[0]) or not (time_s[1:] > time_s[:-1]).all():
        rows = in_time_order(table, time_s, values)
        time_s = time_s[rows]
        values = values[rows]

    count = int(np.count_nonzero(missing))
    origin = Origin(column, written, count, times.zone is not None, table.layout.format.title, tuple(times.columns))
    trace = Trace(time_s, values, path.name, times.zone or UTC, (), unit, origin)
    if count:
        line = table.lines[missing.argmax()]
        notice(f"{path} has {count:,} missing values, the first on line {line}; the sample before each holds.")
    gaps = trace.gaps()
    lengths = gaps[:, 1] - gaps[:, 0]
    if lengths.max(initial=0) > 4 * trace.step_s:
        since = rfc3339(float(gaps[lengths.argmax(), 0]), trace.zone)
        notice(f"{path} has gaps, the longest {lengths.max() / 60:,.1f} minutes from {since}; the last sample holds.")
    return trace


def with_notices(trace: Trace, notices: list[str]) -> Trace:
    return replace(trace, notices=tuple(dict.fromkeys(notices)))
