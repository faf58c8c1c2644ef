"""Lengths of time as users write them."""

import re
from datetime import timedelta
from numbers import Real

from ..protocols import InputError

Duration = str | float | timedelta

_SECONDS = {"d": 86_400, "h": 3600, "min": 60, "ms": 0.001, "m": 60, "s": 1}
_PART = rf"(\d+(?:\.\d+)?) ?({'|'.join(_SECONDS)}) ?"
_MOST_DAYS = 3660


def seconds_of(duration: Duration, name: str = "", least_s: float = 1) -> float:
    """From text such as `1h30m`, a timedelta, or a number of seconds. `name` starts the message of an InputError."""
    seconds = 0.0
    if isinstance(duration, timedelta):
        seconds = duration.total_seconds()
    elif isinstance(duration, Real):
        seconds = float(duration)
    elif isinstance(duration, str) and re.fullmatch(f"({_PART})+", duration):
        seconds = sum(float(count) * _SECONDS[unit] for count, unit in re.findall(_PART, duration))
    if not least_s <= seconds <= _MOST_DAYS * 86_400:
        examples = "90s, 15m, 1h30m or 7d" if least_s >= 1 else "10ms, 1s or 15m"
        fault = f"'{duration}' is not a duration from {least_s:g}s to {_MOST_DAYS}d. Write it like {examples}"
        raise InputError(f"{name}: {fault}" if name else fault)
    return seconds
