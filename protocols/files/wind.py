"""Wind files: any table with a time, and a speed, its two components, or a turbine's power."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError, notice, noticed
from ..fields import MAX_KW
from ..messages import MAX_WIND_M_S
from .headers import column_key
from .hints import NO_HINTS, FileHints
from .series import as_trace, has_column, pick_column
from .tables import Table, read_table
from .times import is_time
from .trace import Trace
from .units import UNITS, unit_named

_SPEED = (
    r"speed|spd|geschwindigkeit|vitesse|velocidad|hastighed|wind_?vel|^(v_?)?wind(_m_s)?$|(^|_)ws($|_|\d)|^ff(_\d+)?$"
)
_POWER = r"power|leistung|^p(_avg)?$|(^|_)[km]w$"
_NOT_THE_MEAN = r"peak|gust|std|dev|(^|_)sd($|_)|dir|max|(?<!\d)(?<!\d_)min|vertical|rotor|generator|rpm|qual|flag"
_NOT_OUTPUT = r"reactive|apparent|theoret|curve|factor|set_?point|potential|available"
_COMPONENTS = [("ux", "uy"), ("u_x", "u_y"), ("u", "v"), ("u10", "v10"), ("u100", "v100")]
_WIND_UNITS = [name for name, (kind, *_) in UNITS.items() if kind != "energy"]
# A column with no unit is taken for m/s unless few sites on land are as windy as it would then be.
_WINDIEST_MEAN_M_S = 13.0


def read_wind(
    path: Path | str, column: str | None = None, unit: str | None = None, hints: FileHints = NO_HINTS
) -> Trace:
    """`column` picks one by its name or a part of it, or two components as 'U,V'. Raises InputError."""

    def is_header(keys: list[str]) -> bool:
        known = any(map(_is_speed, keys)) or any(map(_is_power, keys)) or any(set(c) <= set(keys) for c in _COMPONENTS)
        return (bool(hints.step_s) or any(map(is_time, keys))) and (known or bool(column and has_column(keys, column)))

    with noticed() as notices:
        expected = "a time column and a wind column, such as 'time,speed'. Name another with --column"
        table = read_table(Path(path), is_header, expected + ", and give --step if there are no times", hints)
        columns = _columns(table, column)
        numbers = np.array([table.numbers(name, allow_missing=True) for name in columns])
        numbers[np.isin(numbers, (-999, -999.9, -6999, -7999, -9999, -99999, 99999))] = np.nan
        written = _unit(table, columns[0], unit, numbers)
        kind, size, _ = UNITS[written]
        if kind == "speed":
            numbers[(numbers <= -99) | _all_nines(numbers, 99 if written == "m/s" else 999)] = np.nan
        values = size * (np.hypot(*numbers) if len(columns) == 2 else numbers[0])
        if kind == "speed":
            why = f"is not a wind speed from 0 to {MAX_WIND_M_S:g} m/s. Leave the cell empty if it is missing"
            table.refuse((values < 0) | (values > MAX_WIND_M_S), columns[0], why)
        table.refuse(abs(values) > MAX_KW, columns[0], "is over 10 GW. Check the unit")
        trace = as_trace(table, values, "m/s" if kind == "speed" else "kW", ",".join(columns), written)
    return replace(trace, notices=tuple(notices))


def _is_speed(key: str) -> bool:
    return bool(re.search(_SPEED, key)) and not re.search(_NOT_THE_MEAN, key)


def _is_power(key: str) -> bool:
    return bool(re.search(_POWER, key)) and not re.search(f"{_NOT_THE_MEAN}|{_NOT_OUTPUT}", key)


def _all_nines(numbers: np.ndarray, least: float) -> np.ndarray:
    return (numbers >= least) & np.isin(numbers, (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9))


def _columns(table: Table, wanted: str | None) -> list[str]:
    keys = [column_key(name) for name in table.columns]
    if wanted and wanted.count(",") == 1 and not any(wanted.casefold() in name.casefold() for name in table.columns):
        return [pick_column(table, part.strip(), bool, "a component") for part in wanted.split(",")]
    if wanted or any(map(_is_speed, keys)):
        return [pick_column(table, wanted, _is_speed, "the wind speed")]
    pairs = [[name for key in pair if (name := table.find(key))] for pair in _COMPONENTS]
    if len(pairs := [pair for pair in pairs if len(pair) == 2]) > 1:
        names = " or ".join(map(",".join, pairs))
        raise InputError(f"{table.path}: has several pairs of components. Pick one with --column {names}")
    return pairs[0] if pairs else [pick_column(table, None, _is_power, "the turbine's power")]


def _unit(table: Table, column: str, given: str | None, numbers: np.ndarray) -> str:
    own, choices = table.unit(column), f"one of {', '.join(_WIND_UNITS)}"
    if given:
        if (unit := unit_named(given)) is None or unit not in _WIND_UNITS:
            raise InputError(f"--unit: '{given}' is not {choices}")
        if own and unit_named(own) != unit:
            notice(f"{table.path} gives {column} in {own}, and it is read as {unit} because of --unit.")
        return unit
    if own:
        if (unit := unit_named(own)) is None or unit not in _WIND_UNITS:
            raise InputError(f"{table.path}: {column}: the unit '{own}' is not {choices}. If it means one, add --unit")
        return unit
    plain = numbers[(abs(numbers) < 99) | ((numbers > 99) & ~_all_nines(numbers, 99))]
    if _is_power(column_key(column)) or (plain.size and abs(plain).mean() > _WINDIEST_MEAN_M_S and plain.size > 10):
        raise InputError(f"{table.path}: {column}: has no unit, and does not look like m/s. Add --unit with {choices}")
    notice(f"{table.path} gives no unit for {column}, so it is read as m/s. For another, add --unit.")
    return "m/s"
