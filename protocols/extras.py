"""The optional libraries, and what a user is told when one is missing."""

import shlex
import sys
from importlib.util import find_spec
from typing import Literal

from .errors import InputError

Extra = Literal["modbus", "opendss", "plot", "postgres", "sweep"]

# Each extra's module, and its requirement as pyproject.toml has it.
EXTRAS: dict[Extra, tuple[str, str]] = {
    "modbus": ("pymodbus", "pymodbus>=3.10,<4"),
    "opendss": ("opendssdirect", "OpenDSSDirect.py>=0.9.4,<1"),
    "plot": ("matplotlib", "matplotlib>=3.9,<4"),
    "postgres": ("psycopg", "psycopg[binary]>=3.2.1,<4"),
    "sweep": ("distributed", "distributed>=2025.1"),
}


def require_extra(extra: Extra, needed_by: str) -> None:
    """Raises InputError if the extra is not installed. It imports nothing, so it can be called before any work.

    The command names the library itself, because gridtick is on no package index.
    """
    module, requirement = EXTRAS[extra]
    if find_spec(module) is None:
        command = shlex.join([sys.executable, "-m", "pip", "install", requirement])
        raise InputError(f"{needed_by} needs the extra [{extra}], which is not installed. Install it with: {command}")
