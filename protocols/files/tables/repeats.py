"""Rows that have the same time: fast samples under a coarse stamp, several series in one table, or a slip."""

import re

import numpy as np
import pandas as pd

from ...errors import InputError, notice
from .cells import column_key
from .numbers import distinct
from .table import Table, are_few, tell

_NAMES_A_SERIES = r"(^|_)id|id$|name|turbine|area|zone|station|stn|unit|site|node|meter|sequence|height"


def spread_shared_stamps(table: Table, seconds: np.ndarray, values: np.ndarray | None) -> np.ndarray:
    """Where most stamps are shared by a run of rows, those rows divide the time to the next stamp.

    That is so for stamps a second apart, for those a minute apart if the `values` under them differ, for a format that
    says so, and for any if the user gives the step.
    """
    known = ~np.isnan(seconds)
    written = seconds if known.all() else seconds[known]
    is_new = np.append(True, written[1:] != written[:-1])
    if np.count_nonzero(is_new) > len(written) * 0.7 or written[-1] < written[0]:
        return seconds
    first = np.flatnonzero(is_new)
    counts = np.diff(first, append=len(written))
    rank = np.arange(len(written)) - np.repeat(first, counts)
    apart_s = float(np.median(np.diff(written[first]))) if len(first) > 1 else 0.0
    differ = values is not None and bool((np.diff(values[known])[~is_new[1:]] != 0).any())
    step_s = table.hints.step_s
    if table.layout.format.repeats == "spread":
        apart_s = apart_s or 3600.0
    elif not (apart_s == 1 or (apart_s == 60 and differ) or step_s):
        return seconds
    if series_column(table, seconds):
        return seconds

    usual = int(np.median(counts[1:-1])) if len(counts) > 2 else int(counts.max())
    shares = counts.copy()
    shares[[0, -1]] = np.maximum(counts[[0, -1]], usual)  # The record starts and ends within a stamp.
    if step_s:
        offsets = rank * step_s
    else:
        rank[: counts[0]] += shares[0] - counts[0]
        offsets = rank * apart_s / np.repeat(shares, counts)
        step_s = apart_s / usual
    notice(f"{table.path} has about {usual} rows to each stamp, so they are read as {step_s:g} s apart.")
    spread = seconds.copy()
    spread[known] += offsets
    return spread


def series_column(table: Table, seconds: np.ndarray) -> tuple[str, list[str]] | None:
    """A column that tells apart most rows that share a time, such as a turbine's name, and its values."""
    layout = table.layout
    others = [name for name in layout.columns if name not in table.columns]
    named = [name for name in others if re.search(_NAMES_A_SERIES, column_key(name))]
    candidates = list(dict.fromkeys(named + [name for name in others if layout.kind(name) == "text"]))[:12]
    if not candidates:
        return None
    keys = table.with_columns(candidates)
    times, distinct_times = pd.factorize(seconds, use_na_sentinel=False)
    repeats = len(times) - len(distinct_times)
    for name in candidates:
        codes, texts = distinct(keys.cells[name])
        left = len(times) - len(pd.unique(times * len(texts) + codes))
        if 1 < len(texts) <= max(2, len(times) / 2) and left <= repeats / 2 and repeats >= len(times) / 10:
            return name, texts.to_pylist()
    return None


def in_time_order(table: Table, seconds: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
    """The positions of the rows that have a time, by time. See `order_and_clashes`."""
    return order_and_clashes(table, seconds, values, may_mend=values is not None)[0]


def order_and_clashes(
    table: Table, seconds: np.ndarray, values: np.ndarray | None, may_mend: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The rows' positions by time, and the rows that were kept although another has their time and other values.

    A row that is there twice counts once, but with no `values` to compare it is refused.
    """
    order = np.flatnonzero(~np.isnan(seconds))
    times = seconds if len(order) == len(seconds) else seconds[order]
    if (times[1:] > times[:-1]).all():
        return order, order[:0]
    order = order[np.argsort(times, kind="stable")]
    times = seconds[order]
    is_new = np.append(True, times[1:] != times[:-1])
    later = np.flatnonzero(~is_new)
    firsts = np.flatnonzero(is_new)
    rows = order[later]
    kept = order[firsts[firsts.searchsorted(later) - 1]]
    if values is not None and later.size:
        same = (values[rows] == values[kept]) | (np.isnan(values[rows]) & np.isnan(values[kept]))
        clash = ~same.reshape(len(rows), -1).all(axis=1)
        rows = rows[clash]
        kept = kept[clash]
    if rows.size:
        earliest = int(np.argmin(rows))
        line = table.lines[kept[earliest]]
        what = (
            f"has the same time as line {line}" if values is None else f"has the time of line {line} and another value"
        )
        series = series_column(table, seconds)
        is_usual = table.layout.format.repeats == "first"
        if series and is_usual and series[0] != table.layout.columns[0]:
            series = None  # Kinds of report differ within one station's series.
        if series or not (may_mend and not table.strict and (is_usual or are_few(len(rows), len(table)))):
            raise _same_time(table, int(rows[earliest]), what, series)
        fate = "The first of such rows counts"
        if not table.hints.zone and not is_usual:
            fate = f"If the clock changed, add {table.hints.flag('zone')} ZONE. {fate}"
        tell(table.path, np.sort(table.lines[rows]), what, fate)
    return order[is_new], kept


def _same_time(table: Table, row: int, what: str, series: tuple[str, list[str]] | None) -> InputError:
    flag = table.hints.flag
    if series is None:
        return table.fault(
            row,
            f"{what}. Remove one, or add {flag('zone')} ZONE if the clock changed, {flag('where')} COLUMN=VALUE if "
            f"there are several series, {flag('time_columns')} A,B if more columns make the time, or "
            f"{flag('step_s')} TIME if the stamps are too coarse",
        )
    name, choices = series
    own = table.with_columns([name]).text(name, row)
    listed = ", ".join(choices[:12]) + (" and more" if len(choices) > 12 else "")
    example = f"{name}={own}"
    if re.search(r"[^\w=.-]", example):
        example = f"'{example}'"
    return table.fault(row, f"{what}. Pick one {name} with {flag('where')} {example}. It has {listed}")
