"""A typical year, whose months are taken from different years, as one year."""

import calendar

import numpy as np

STAND_IN_YEAR = 2001  # It starts on a Monday, and has 365 days.
_MOST_OF_A_YEAR_S = 300 * 86_400
_FIRST_YEAR = 1974  # Before it, times would pass for a count of seconds.


def year_of(clock_s: float) -> int:
    return int(np.datetime64(int(clock_s), "s").astype("datetime64[Y]").astype(np.int64)) + 1970


def as_one_year(clock_s: np.ndarray, is_typical: bool) -> np.ndarray | None:
    """The same months, days and hours in one year, if the rows then run on where the years jump. Otherwise None.

    The year is the first row's where its February fits. `is_typical` also moves a single year that is too early.
    """
    if len(clock_s) > 366 * 1440 or np.isnan(clock_s).all():
        return None
    known = ~np.isnan(clock_s)
    written = clock_s[known]
    jumps = abs(np.diff(written)) > _MOST_OF_A_YEAR_S
    first = year_of(written[0])
    if not jumps.any() and not (is_typical and first < _FIRST_YEAR):
        return None
    if first < _FIRST_YEAR:
        first = STAND_IN_YEAR
    other = first + 1 if calendar.isleap(first) else 2004
    rising = [times for times in (_in_year(written, first), _in_year(written, other)) if (np.diff(times) >= 0).all()]
    if not rising:
        return None
    times = min(rising, key=lambda times: np.diff(times).max(initial=0))
    if jumps.any():
        steps = np.diff(times)
        usual = np.median(steps[steps > 0]) if steps.any() else 0
        new_year = np.diff(times.astype("datetime64[s]").astype("datetime64[Y]")).astype(bool)
        runs_on = usual <= 86_400 and steps[jumps].max() <= 1.5 * usual and not new_year[jumps].any()
        if not runs_on or times[-1] - times[0] > 366 * 86_400:
            return None
    moved = clock_s.copy()
    moved[known] = times
    return moved


def _in_year(clock_s: np.ndarray, year: int) -> np.ndarray:
    months = np.floor(clock_s).astype("datetime64[s]").astype("datetime64[M]")
    into_month_s = clock_s - months.astype("datetime64[s]").astype(float)
    month = months.astype(np.int64) % 12
    years_on = np.cumsum(np.diff(month, prepend=month[0]) == -11)  # From December to January.
    moved = ((year - 1970 + years_on) * 12 + month).astype("datetime64[M]")
    return moved.astype("datetime64[s]").astype(float) + into_month_s
