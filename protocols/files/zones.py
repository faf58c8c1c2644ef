"""Between Unix time and the clock of a zone."""

from datetime import tzinfo

import numpy as np
import pandas as pd

_QUARTER_S = 900  # Clocks change on a quarter of an hour, so one look-up serves each.


def offsets_s(time_s: np.ndarray, zone: tzinfo) -> np.ndarray:
    """What the zone's clock is ahead of UTC at each time."""
    times = pd.to_datetime(time_s // 1, unit="s", utc=True)
    return np.array((times.tz_convert(zone).tz_localize(None) - times.tz_localize(None)).total_seconds())


def from_clock(clock_s: np.ndarray, zone: tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """Each clock time in Unix seconds, and by how much it is later if it is the second pass of a repeated hour.

    A time that the clock skips is NaN.
    """
    codes, quarters = pd.factorize(clock_s // _QUARTER_S, use_na_sentinel=False)
    quarter_s = np.asarray(quarters) * _QUARTER_S
    clock = pd.to_datetime(quarter_s, unit="s")
    passes = []
    for summer in (True, False):
        zoned = clock.tz_localize(str(zone), np.full(len(clock), summer), "NaT")
        passes.append(np.array((zoned - pd.Timestamp(0, tz="UTC")).total_seconds()))
    first = np.minimum(*passes)
    later_s = np.nan_to_num(np.maximum(*passes) - first).astype(np.int16)
    return clock_s + (first - quarter_s)[codes], later_s[codes]
