"""Wind files: any table with a time, and a speed, its two components, or a turbine's power."""

import re
from pathlib import Path

import numpy as np

from ..errors import notice, noticed
from ..fields import MAX_KW
from ..messages import MAX_WIND_M_S
from .hints import NO_HINTS, FileHints
from .series import (
    MISSING_CODES,
    NOT_THE_MEAN,
    Quantity,
    as_trace,
    known_unit,
    named_like,
    pick_column,
    series_layout,
    with_notices,
)
from .tables.cells import bare_key, column_key
from .tables.layout import Layout
from .tables.table import Table, most_blemishes
from .tables.time_columns import TimeColumns, find_time_columns
from .tables.times import read_timed_table, read_times
from .tables.units import UNITS, unit_named
from .trace import Trace

is_speed = named_like(
    r"speed|spd|geschwindigkeit|vitesse|velocidad|hastighed|snelheid|wind_?vel|^(v_?)?wind(_m_s)?$|(^|_)ws($|_|\d)"
    r"|^ff(_\d+)?$",
    but_not=f"{NOT_THE_MEAN}|dir|vertical|rotor|generator|rpm",
)
is_power = named_like(
    r"power|leistung|^p(_avg)?$|(^|_)[km]w$",
    but_not=f"{NOT_THE_MEAN}|reactive|apparent|theoret|curve|factor|set_?point|potential|available",
)
WIND = Quantity("wind", "the wind", (is_speed, is_power))

_COMPONENTS = [("ux", "uy"), ("u_x", "u_y"), ("u", "v"), ("u10", "v10"), ("u100", "v100")]
_KINDS = ("speed", "power")
_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9)
# A column with no unit is taken for m/s unless few sites on land are as windy as it would then be.
_WINDIEST_MEAN_M_S = 13.0
_SENSOR_OFFSET_M_S = 1.0
_MOST_CALM_SHARE = 0.4


def read_wind(
    path: Path | str, column: str | None = None, unit: str | None = None, hints: FileHints = NO_HINTS
) -> Trace:
    """`column` picks one by its name or a part of it, or two components as 'U,V'. Raises InputError."""
    with noticed() as notices:
        layout = series_layout(path, WIND, column, hints)
        when = find_time_columns(layout)
        columns = _columns(layout, when, column)
        table = read_timed_table(layout, when, columns)
        values, written = _in_own_unit(table, columns[0], unit)
        if len(columns) == 2:
            values = np.hypot(values, _in_own_unit(table, columns[1], unit)[0])
        table.forget(*(name for name in columns if name not in when.names))
        is_wind_speed = UNITS[written].kind == "speed"
        if is_wind_speed:
            _mend_speeds(table, columns[0], values)
        else:
            huge = abs(values) > MAX_KW
            table.pass_over(huge, columns[0], "is over 10 GW", f"Give the right unit with {hints.flag('unit')}")
            values[huge] = np.nan
        times = read_times(table, when, values)
        trace = as_trace(table, times, values, "m/s" if is_wind_speed else "kW", ",".join(columns), written)
    return with_notices(trace, notices)


def component_pairs(layout: Layout) -> list[list[str]]:
    pairs = [[name for key in pair for name in layout.columns if bare_key(name) == key] for pair in _COMPONENTS]
    return [pair for pair in pairs if len(pair) == 2]


def speed_columns(layout: Layout) -> list[str]:
    """By their names, or else by their unit."""
    if named := [name for name in layout.columns if is_speed(column_key(name))]:
        return named
    other = f"{NOT_THE_MEAN}|dir|vertical|^(u_?[xyz]?|v|w)(\\d+)?$|diag"
    units = {name: unit_named(layout.unit(name) or "") for name in layout.columns if layout.kind(name) == "number"}
    speeds = [name for name, unit in units.items() if unit and UNITS[unit].kind == "speed"]
    if len(speeds) == 1 and bare_key(speeds[0]) == "v":
        return speeds
    return [name for name in speeds if not re.search(other, bare_key(name))]


def _columns(layout: Layout, when: TimeColumns, wanted: str | None) -> list[str]:
    if wanted and wanted.count(",") == 1 and not any(wanted.casefold() in name.casefold() for name in layout.columns):
        return [pick_column(layout, when, part.strip(), WIND) for part in wanted.split(",")]
    keys = [column_key(name) for name in layout.columns]
    if wanted or any(map(is_speed, keys)) or layout.format.holding("wind", layout.columns):
        return [pick_column(layout, when, wanted, WIND)]
    if len(pairs := component_pairs(layout)) > 1:
        names = " or ".join(map(",".join, pairs))
        raise layout.refusal(f"has several pairs of components. Pick one with {layout.hints.flag('column')} {names}")
    if pairs:
        return pairs[0]
    speeds = {column_key(name) for name in speed_columns(layout)}
    return [pick_column(layout, when, None, Quantity("wind", WIND.words, (speeds.__contains__, is_power)))]


def _in_own_unit(table: Table, column: str, given: str | None) -> tuple[np.ndarray, str]:
    """The column in m/s or kW, with NaN for the missing, and the unit in which it is written."""
    values = table.numbers(column, allow_missing=True, flag=table.hints.flag("column"))
    values[np.isin(values, MISSING_CODES)] = np.nan
    scale = table.scale(column)
    unit = known_unit(table.layout, column, given, _KINDS) or _assumed_unit(table, column, values, scale)
    size = UNITS[unit].size * scale
    if UNITS[unit].kind == "speed":
        # 99 is a possible speed in other units.
        nines = np.isin(values, [nine for nine in _NINES if nine >= (99 if size >= 1 else 999)])
        values[nines | (values * np.sign(size) <= -99 / min(1, abs(scale)))] = np.nan
    values *= size
    return values, unit


def _assumed_unit(table: Table, column: str, values: np.ndarray, scale: float) -> str:
    layout = table.layout
    flag = table.hints.flag("unit")
    choices = "one of " + ", ".join(name for name, unit in UNITS.items() if unit.kind in _KINDS)
    if own := layout.unit(column):
        raise layout.refusal(f"{column}: the unit '{own}' is not {choices}. If it means one, add {flag}")
    sizes = abs(values[(values > -99) & ~np.isin(values, _NINES)])
    if is_power(column_key(column)) or (sizes.size > 10 and sizes.mean() * abs(scale) > _WINDIEST_MEAN_M_S):
        raise layout.refusal(
            f"{column}: has no unit, and does not look like m/s. Add {flag} with {choices}, "
            f"or {table.hints.flag('scale')} 0.1 if it is in tenths"
        )
    notice(f"{table.path} gives no unit for {column}, so it is read as m/s. For another, add {flag}.")
    return "m/s"


def _mend_speeds(table: Table, column: str, values: np.ndarray) -> None:
    """A speed a little below 0 is a sensor's offset in calm air, unless very many are."""
    offset = (values < 0) & (values >= -_SENSOR_OFFSET_M_S)
    if np.count_nonzero(offset) <= max(most_blemishes(len(values)), _MOST_CALM_SHARE * len(values)):
        table.tell(offset, column, "is a little below 0", "Such speeds are read as 0")
        values[offset] = 0.0
    impossible = (values < 0) | (values > MAX_WIND_M_S)
    flag = table.hints.flag
    cure = f"Leave the cell empty if it is missing, or check {flag('column')}, {flag('unit')} and {flag('scale')}"
    table.pass_over(impossible, column, f"is not a wind speed from 0 to {MAX_WIND_M_S:g} m/s", cure)
    values[impossible] = np.nan
