"""Data files as pandas objects, and a pandas Series as a trace."""

from collections.abc import Iterable
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from ..errors import InputError, notice, suggest
from ..fields import MAX_KW
from ..messages import MAX_WIND_M_S
from ..terms import PRICES, Terms
from .hints import FileHints, KeywordHints
from .loads import read_load
from .prices import read_prices
from .solar import read_solar
from .tables.units import UNITS, unit_named
from .trace import Trace, TraceUnit
from .wind import read_wind

_NAME_ENDS = {"m/s": "_m_s", "kW": "_kw", "W/m2": "_w_m2", "": ""}


def wind_series(path: Path | str, column: str | None = None, unit: str | None = None, **hints: Any) -> pd.Series:
    """A wind file by time, in m/s, or in kW if it holds a turbine's power. `attrs["unit"]` says which.

    `hints` are the keys that a site file has for a data file, such as `zone="Europe/Oslo"` or `step_s=60`.
    Raises InputError.
    """
    return _as_series(read_wind(path, column, unit, _checked(hints)), "wind")


def solar_series(path: Path | str, column: str | None = None, unit: str | None = None, **hints: Any) -> pd.Series:
    """A solar file by time, in kW, in W/m2 or with no unit. Otherwise like `wind_series`."""
    return _as_series(read_solar(path, column, unit, _checked(hints)), "solar")


def load_series(path: Path | str, column: str | None = None, **hints: Any) -> pd.Series:
    """A load file by time, in kW if the file gives a unit. Otherwise like `wind_series`."""
    return _as_series(read_load(path, column, _checked(hints)), "load")


def price_frame(paths: Path | str | Iterable[Path | str], currency: str = "EUR", **hints: Any) -> pd.DataFrame:
    """The day-ahead, shortfall and surplus prices a MWh by UTC time, with NaN where no file has one.

    Where several files give a price, the last counts. `hints` are the keys of a site file's [prices].
    Raises InputError.
    """
    files = [paths] if isinstance(paths, Path | str) else list(paths)
    if not files:
        raise InputError("prices: name at least one file")
    schedules = read_prices(files, currency, _checked(hints))
    time_s = np.unique(np.concatenate([schedule.time_s for schedule in schedules]))
    terms = Terms(schedules)
    return pd.DataFrame({name: terms.at(name, time_s) for name in PRICES}, index=_time_index(time_s, UTC))


def trace_from_series(series: pd.Series, unit: str | None = None) -> Trace:
    """A Series by time as a trace. Its unit is `unit`, or else its `attrs["unit"]`, or else m/s. Raises InputError."""
    if not isinstance(series, pd.Series):
        raise InputError(f"a pandas Series is needed, not a {type(series).__name__}. Pick one column")
    source = "the Series" if series.name is None else f"the Series {series.name!r}"
    time_s, zone, notices = _index_times(series.index, source)
    trace_unit, size = _series_unit(series.attrs.get("unit", "m/s") if unit is None else unit, source)
    if pd.api.types.is_datetime64_any_dtype(series) or pd.api.types.is_timedelta64_dtype(series):
        raise InputError(f"{source}: holds times. They belong in its index, and numbers in its values")
    try:
        values = pd.Series(pd.to_numeric(series)).to_numpy(float, na_value=np.nan) * size
    except (TypeError, ValueError) as error:
        raise InputError(f"{source}: holds something that is not a number ({error})") from None

    low, high = (0, MAX_WIND_M_S) if trace_unit == "m/s" else (-np.inf, np.inf)
    if trace_unit == "kW":
        low = -MAX_KW
        high = MAX_KW
    if (rows := np.flatnonzero((values < low) | (values > high) | np.isinf(values))).size:
        raise InputError(
            f"{source}: {series.iloc[rows[0]]} at {series.index[rows[0]]} is outside {low:g} to {high:g} {trace_unit}. "
            "Check the unit, or make it NaN if it is missing"
        )
    rows = np.flatnonzero(~np.isnan(values))
    if not rows.size:
        raise InputError(f"{source}: has no values")
    if rows.size < len(values):
        notices.append(f"{source} has {len(values) - rows.size:,} missing values; the sample before each holds.")
    rows = rows[np.argsort(time_s[rows], kind="stable")]
    if (twice := rows[1:][np.diff(time_s[rows]) == 0]).size:
        raise InputError(f"{source}: has two values at {series.index[twice[0]]}. Keep one, or take their mean")
    return Trace(time_s[rows], values[rows], source, zone, tuple(notices), trace_unit)


def _index_times(index: pd.Index, source: str) -> tuple[np.ndarray, tzinfo, list[str]]:
    """Unix seconds, the zone, and what was assumed."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        raise InputError(
            f"{source}: its index must hold times, not {index.dtype}. "
            "Set one with pandas.to_datetime, pandas.to_timedelta or pandas.date_range"
        )
    if index.hasnans:
        raise InputError(f"{source}: its index has a missing time (NaT). Drop that row")
    # The values of a zoned index are in UTC.
    time_s = index.values.astype("timedelta64[us]" if index.dtype.kind == "m" else "datetime64[us]").astype(float) / 1e6
    if ((time_s < 0) | (time_s >= 4e9)).any():
        raise InputError(f"{source}: its times must be from 1970 to 2090")
    if not isinstance(index, pd.DatetimeIndex):
        return time_s, UTC, []
    if index.tz is None:
        return time_s, UTC, [f"{source} has no zone, so its times are read as UTC. For another, use tz_localize."]
    return time_s, index.tz, []


def _series_unit(written: str, source: str) -> tuple[TraceUnit, float]:
    """The trace's unit, and the size of the written unit in it."""
    if written in ("", "W/m2"):
        return written, 1.0
    known = unit_named(written)
    if known and UNITS[known].kind in ("speed", "power"):
        return "m/s" if UNITS[known].kind == "speed" else "kW", UNITS[known].size
    raise InputError(f"{source}: the unit '{written}' is not one of m/s, km/h, knots, mph, W, kW, MW or W/m2")


def _checked(hints: dict[str, Any]) -> FileHints:
    for key in hints:
        if key not in KeywordHints.model_fields:
            raise InputError(f"{key}: there is no such argument; {suggest(key, KeywordHints.model_fields)}")
    try:
        return KeywordHints(**hints)
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(f"{fault['loc'][0]}: {fault['msg'].removeprefix('Value error, ')}") from None


def _as_series(trace: Trace, name: str) -> pd.Series:
    for text in trace.notices:
        notice(text)
    series = pd.Series(trace.values, _time_index(trace.time_s, trace.zone), name=name + _NAME_ENDS[trace.unit])
    series.attrs["unit"] = trace.unit
    return series


def _time_index(time_s: np.ndarray, zone: tzinfo) -> pd.DatetimeIndex:
    microseconds = np.rint(time_s * 1e6).astype(np.int64).astype("datetime64[us]")
    return pd.DatetimeIndex(microseconds.astype("datetime64[ns]"), name="time", tz=UTC).tz_convert(zone)
