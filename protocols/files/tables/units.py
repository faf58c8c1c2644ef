"""Units as files spell them."""

import re
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal


@dataclass(frozen=True)
class Unit:
    """`size` is in the first unit of its kind. `spellings` leaves out all but letters and digits."""

    kind: Literal["speed", "power", "energy", "irradiance", "irradiation"]
    size: float
    spellings: str


UNITS = {
    "m/s": Unit("speed", 1.0, r"mps|(m|met(er|re)s?)(per)?(s|sec|second)1?"),
    "km/h": Unit("speed", 1 / 3.6, r"kph|(km|kilomet(er|re)s?)(p|per)?(h|hr|hour)1?"),
    "knots": Unit("speed", 1852 / 3600, r"knots?|kts?|kn"),
    "mph": Unit("speed", 0.44704, r"mph|(mi|miles?)(per)?(h|hr|hour)"),
    "kW": Unit("power", 1.0, r"kw|kilowatts?"),
    "W": Unit("power", 1e-3, r"w|watts?"),
    "MW": Unit("power", 1e3, r"mw|megawatts?"),
    "kWh": Unit("energy", 1.0, r"kwh"),
    "Wh": Unit("energy", 1e-3, r"wh"),
    "MWh": Unit("energy", 1e3, r"mwh"),
    "W/m2": Unit("irradiance", 1.0, r"(w|watts?)(per)?(m2|sqm)"),
    "kW/m2": Unit("irradiance", 1e3, r"kw(per)?(m2|sqm)"),
    "Wh/m2": Unit("irradiation", 1.0, r"whr?m2"),
    "kWh/m2": Unit("irradiation", 1e3, r"kwhr?m2"),
}
_FRACTION = re.compile(r"(?:(?<![\d.,])0[.,](0*)1|\b1/1(0+)) ?(?=[a-z])", re.IGNORECASE)


def unit_named(text: str) -> str | None:
    bare = re.sub(r"[^a-z0-9]", "", _FRACTION.sub("", text).lower().replace("¹", "1").replace("²", "2"))
    return next((name for name, unit in UNITS.items() if re.fullmatch(unit.spellings, bare)), None)


def fraction_in(text: str) -> float:
    """0.1 for a unit that is written as '0.1 m/s' or '1/10 m/s'."""
    if not (found := _FRACTION.search(text)):
        return 1.0
    return 10.0 ** -(len(found[2]) if found[2] else len(found[1]) + 1)


def is_unit(cell: str) -> bool:
    """Also for units that gridtick has no use for."""
    others = r"[\[(].*[\])]|[\w$€£]{1,3}/\w{1,3}|%|°C?|deg ?[CT]?|hPa"
    return bool(unit_named(cell) or (re.fullmatch(others, cell) and cell.lower() not in ("n/a", "n/e")))


def unit_in_name(name: str) -> str | None:
    """The text of the unit in a column's name, known or not: 'speed (ft/s)', 'speed_km_h'."""
    bracketed = re.findall(r"[\[(]([^\])]+)[\])]", name)
    fractions = [name[found.start() :].strip(" )]") for found in _FRACTION.finditer(name)]
    words = re.findall(r"[^\W_]+", name)[1:]
    spelt = [*bracketed, *fractions, *map("/".join, pairwise(words)), *(word for word in words if len(word) > 1)]
    if known := [text for text in spelt if unit_named(text)]:
        return known[0]
    unknown = [text for text in bracketed if not re.search(r"\d|^(avg|mean)", text, re.IGNORECASE)]
    unknown += re.findall(r"\b[a-z]{1,2}/[a-z]+\b", name)
    return unknown[0] if unknown else None
