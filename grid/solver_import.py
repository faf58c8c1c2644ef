"""Imports pandapower's solvers without the rest of pandapower.

pandapower's `__init__` imports all of it, with its plotting and converters. That is half of a command's start-up, and
much of a daemon's memory.
"""

import contextlib
import functools
import importlib
import importlib.util
import sys
from types import ModuleType
from typing import Any

TABLE_COLUMNS = 64  # More than any of pandapower's internal tables has.
_SOLVERS = ("pypower.newtonpf", "pf.run_bfswpf")


def solver_module(name: str) -> ModuleType:
    """One of `_SOLVERS`."""
    if "pandapower" not in sys.modules and name in _private_copies():
        return _private_copies()[name]
    return importlib.import_module(f"pandapower.{name}")


@functools.cache
def _private_copies() -> dict[str, ModuleType]:
    """They are imported under an empty package, which is then forgotten. So `import pandapower` still gives all."""
    copies = {}
    try:
        spec: Any = importlib.util.find_spec("pandapower")
        sys.modules["pandapower"] = importlib.util.module_from_spec(spec)
        for name in _SOLVERS:
            copies[name] = importlib.import_module(f"pandapower.{name}")
    except Exception:  # A later version's solver may need the whole package.
        pass
    finally:
        for name in [name for name in sys.modules if name.partition(".")[0] == "pandapower"]:
            del sys.modules[name]
        with contextlib.suppress(KeyError, AttributeError):
            del sys.modules["pandas"].Series.geojson  # Or pandas would warn when the whole package registers it again.
    return copies
