"""Checks a device's numbers before they are summed or averaged, where one wild value would spoil the good ones."""

import math
from collections.abc import Callable

from ..fields import MAX_KW
from ..messages import MAX_WIND_M_S
from ..mqtt.topics import Rejected
from ..site.devices import MAIN_FIELDS

Ranges = dict[str, tuple[float, float]]

ANY_PART: Ranges = {
    "p_kw": (-MAX_KW, MAX_KW),
    "q_kvar": (-MAX_KW, MAX_KW),
    "speed_m_s": (-MAX_WIND_M_S, MAX_WIND_M_S),
    "busy_servers": (-1e15, 1e15),
    "energy_kwh": (-1e15, 1e15),
    "export_kwh": (-1e15, 1e15),
    "voltage_pu": (0.0, 2.0),
    "stored_kwh": (0.0, 1e9),
}


def ranges_of(topic: str, most_kw: float) -> Ranges:
    """For the whole of a topic's measurement."""
    least_kw = 0.0 if topic.startswith("pool/") else -most_kw
    power = {"p_kw": (least_kw, most_kw), "q_kvar": (-most_kw, most_kw)}
    return ANY_PART | power | {"speed_m_s": (0.0, MAX_WIND_M_S), "busy_servers": (0.0, 1e15)}


def checked(values: dict[str, float], ranges: Ranges, on_bad_field: Callable[[Rejected], None]) -> dict[str, float]:
    """Without the optional fields that are out of range. Raises Rejected if the power is."""
    good = values
    for name, value in values.items():
        low, high = ranges[name]
        if low <= value <= high:
            continue
        if not math.isfinite(value):
            rejected = Rejected("not_finite", f"{name} is not a finite number")
        else:
            is_implausible = name in ("p_kw", "q_kvar") and high < abs(value) <= MAX_KW
            detail = f"{name} is {value:.6g}, outside {low:,.0f} to {high:,.0f}. Check its scale and sign"
            rejected = Rejected("implausible" if is_implausible else "malformed", detail)
        if name in MAIN_FIELDS:
            raise rejected
        on_bad_field(rejected)
        good = {other: kept for other, kept in good.items() if other != name}
    return good
