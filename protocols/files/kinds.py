"""Which kind of file a header suggests, for a user who does not say."""

from pathlib import Path
from typing import Literal

from ..errors import InputError, noticed
from .hints import FileHints
from .loads import is_load
from .prices import price_columns
from .series import Quantity, series_layout
from .solar import is_irradiance, is_panels
from .tables.cells import column_key
from .tables.units import UNITS, unit_named
from .targets import is_target
from .wind import WIND, component_pairs, speed_columns
from .workloads import is_workload

FileKind = Literal["wind", "solar", "load", "target", "workload", "prices"]

_OTHERS: dict[FileKind, Quantity] = {
    "solar": Quantity("solar", "", (is_panels, is_irradiance)),
    "workload": Quantity("workload", "", (is_workload,)),
    "load": Quantity("load", "", (is_load,)),
    "target": Quantity("target", "", (is_target,)),
}


def guess_kind(path: Path, column: str | None, unit: str | None, hints: FileHints) -> FileKind:
    """Wind, unless the file has none and has something else. Raises InputError."""
    given = UNITS.get(unit_named(unit or "") or "")
    if not path.is_file() or (given and given.kind == "speed"):  # A pipe can be read only once.
        return "wind"
    if given and given.kind in ("irradiance", "irradiation"):
        return "solar"
    anything = Quantity("wind", "", (*WIND.tests, *(test for other in _OTHERS.values() for test in other.tests)))
    with noticed():
        layout = series_layout(path, anything, column, hints)
        among = [name for name in layout.columns if layout.kind(name) in ("number", "missing")]
        if column:
            among = [name for name in among if column.casefold() in name.casefold()]
            among = [named] if (named := layout.named(column)) else among
        winds = [*layout.format.holding("wind", among), *speed_columns(layout)]
        winds += [name for pair in component_pairs(layout) for name in pair]
        if set(winds) & set(among):
            return "wind"
        try:
            if not column and (price_columns(layout, "") or any("price" in column_key(name) for name in among)):
                return "prices"
        except InputError:  # It has prices in several currencies, or one of a pair.
            return "prices"
    for kind, quantity in _OTHERS.items():
        if quantity.columns_in(layout, among) and (kind == "solar" or not given):
            return kind
    return "wind"
