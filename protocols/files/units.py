"""Units as files spell them."""

import re
from itertools import pairwise

# Each unit's kind, its size in the first of that kind, and its spellings with all but letters and digits left out.
UNITS = {
    "m/s": ("speed", 1.0, r"mps|(m|met(er|re)s?)(per)?(s|sec|second)1?"),
    "km/h": ("speed", 1 / 3.6, r"kph|(km|kilomet(er|re)s?)(p|per)?(h|hr|hour)1?"),
    "knots": ("speed", 1852 / 3600, r"knots?|kts?|kn"),
    "mph": ("speed", 0.44704, r"mph|(mi|miles?)(per)?(h|hr|hour)"),
    "kW": ("power", 1.0, r"kw|kilowatts?"),
    "W": ("power", 1e-3, r"w|watts?"),
    "MW": ("power", 1e3, r"mw|megawatts?"),
    "kWh": ("energy", 1.0, r"kwh"),
    "MWh": ("energy", 1e3, r"mwh"),
}


def unit_named(text: str) -> str | None:
    bare = re.sub(r"[^a-z0-9]", "", text.lower().replace("¹", "1"))
    return next((name for name, (*_, spellings) in UNITS.items() if re.fullmatch(spellings, bare)), None)


def is_unit(cell: str) -> bool:
    """Also for units that gridtick has no use for."""
    others = r"[\[(].*[\])]|[\w$€£]{1,3}/\w{1,3}|%|°C?|deg[CT]?|hPa"
    return bool(unit_named(cell) or (re.fullmatch(others, cell) and cell.lower() != "n/a"))


def unit_in_name(name: str) -> str | None:
    """The text of the unit in a column's name, known or not: 'speed (ft/s)', 'speed_km_h'."""
    bracketed = re.findall(r"[\[(]([^\])]+)[\])]", name)
    words = re.findall(r"[^\W_]+", name)[1:]
    spelt = [*bracketed, *map("/".join, pairwise(words)), *(word for word in words if len(word) > 1)]
    known = [text for text in spelt if unit_named(text)]
    unknown = [text for text in bracketed if not re.search(r"\d|^(avg|mean)", text, re.I)] + re.findall(
        r"\b[a-z]{1,2}/[a-z]+\b", name
    )
    return next(iter(known + unknown), None)
