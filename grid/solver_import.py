"""Imports pandapower's Newton solver without the rest of pandapower.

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

_SOLVER = "pandapower.pypower.newtonpf"


def solver_module() -> ModuleType:
    if "pandapower" in sys.modules:
        return importlib.import_module(_SOLVER)
    return _private_copy() or importlib.import_module(_SOLVER)


@functools.cache
def _private_copy() -> ModuleType | None:
    """It is imported under an empty package, which is then forgotten. So `import pandapower` still gives all of it."""
    try:
        spec: Any = importlib.util.find_spec("pandapower")
        sys.modules["pandapower"] = importlib.util.module_from_spec(spec)
        return importlib.import_module(_SOLVER)
    except Exception:  # A later version's solver may need the whole package.
        return None
    finally:
        for name in [name for name in sys.modules if name.partition(".")[0] == "pandapower"]:
            del sys.modules[name]
        with contextlib.suppress(KeyError, AttributeError):
            del sys.modules["pandas"].Series.geojson  # Or pandas would warn when the whole package registers it again.
