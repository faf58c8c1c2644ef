"""One column of a table over time, as a trace."""

import re
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC

import numpy as np

from ..clock import rfc3339
from ..errors import InputError, notice
from .headers import column_key
from .tables import Table
from .times import read_times, same_time
from .trace import Origin, Trace, TraceUnit


def has_column(keys: list[str], wanted: str) -> bool:
    return any(column_key(wanted.split(",")[0]) in key for key in keys)


def pick_column(table: Table, wanted: str | None, fits: Callable[[str], object], what: str) -> str:
    """By its name or a part of it, or else the only one whose key `fits`."""
    if wanted is None:
        found = [name for name in table.columns if fits(column_key(name))]
    else:
        found = [name for name in table.columns if wanted.casefold() in name.casefold()]
        exact = [name for name in found if len(name) == len(wanted)]
        found = exact or [name for name in found if fits(column_key(name))] or found
    if len(found) != 1:
        absent = f"no column is named like {f'{wanted!r}' if wanted else what}"
        names = ", ".join(f"'{name}'" for name in found or table.columns)
        problem = f"several columns could be {what}" if found else absent
        raise InputError(f"{table.path}: {problem}. Pick one with {table.hints.flag('column')}: {names}")
    return found[0]


def as_trace(table: Table, values: np.ndarray, unit: TraceUnit, column: str, written: str | None) -> Trace:
    """`values` goes by row, with NaN for the missing. A row that is there twice counts once."""
    path, valid = table.path, ~np.isnan(values)
    if not valid.any():
        raise InputError(f"{path}: {column}: every value is missing")
    times, zone = read_times(table)
    rows = np.flatnonzero(valid)[np.argsort(times[valid], kind="stable")]
    repeated = np.diff(times[rows]) == 0
    if (clash := np.flatnonzero(repeated & (np.diff(values[rows]) != 0))).size:
        raise same_time(
            table, int(rows[clash[0] + 1]), int(rows[clash[0]]), "has the time of line {} and another value"
        )
    rows = rows[np.append(True, ~repeated)]

    origin = Origin(column, written, int(np.count_nonzero(~valid)), zone is not None)
    trace = Trace(times[rows], values[rows], path.name, zone or UTC, (), unit, origin)
    if re.search(r"(?i)time ?stamps? (indicate|mark)s? the end", "\n".join(table.header.preamble)):
        notice(f"{path} stamps the end of each step, so its samples start {trace.step_s:g} s earlier.")
        trace = replace(trace, time_s=trace.time_s - trace.step_s)
    if origin.missing:
        notice(f"{path} has {origin.missing:,} missing values; the sample before each holds.")
    if (lengths := np.diff(gaps := trace.gaps()).ravel()).max(initial=0) > 4 * trace.step_s:
        since = rfc3339(float(gaps[lengths.argmax(), 0]), trace.zone)
        notice(f"{path} has gaps, the longest {lengths.max() / 60:,.1f} minutes from {since}; the last sample holds.")
    return trace
