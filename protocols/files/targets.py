"""Target files: the head power wanted, or a regulation signal."""

from pathlib import Path

from .hints import NO_HINTS, FileHints
from .loads import LOAD, read_powers
from .series import Quantity, named_like
from .trace import Trace

is_target = named_like(r"target|signal|set_?point|(^|_)(head|reg_?[ad]?|regulation|agc)(_|$)")
TARGET = Quantity("target", "the target", (is_target, *LOAD.tests))


def read_target(path: Path | str, column: str | None = None, hints: FileHints = NO_HINTS) -> Trace:
    """Signed values, in kW if the file gives a unit. The caller applies the scale. Raises InputError."""
    return read_powers(path, [column], TARGET, hints.model_copy(update={"scale": None}))[0]
