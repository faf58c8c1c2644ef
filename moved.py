"""Keeps released names importable from the paths that they were released under."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each released module that is gone, and the modules that have its names now.
MOVED = {
    "cli.bid": ["experiments.coalition.bid", "reports.coalition.bid"],
    "cli.output": ["reports.terminal"],
    "cli.settle": ["experiments.coalition.settle", "reports.coalition.settle"],
    "daemon.flows": ["daemon.control.flows"],
    "daemon.ledger": ["daemon.books.ledger"],
    "daemon.records": ["daemon.books.records"],
    "protocols.hints": ["protocols.files.hints"],
    "protocols.periods": ["protocols.files.periods"],
    "protocols.schedules": ["protocols.files.schedules"],
    "protocols.trace": ["protocols.files.trace"],
    "protocols.wind": ["protocols.files.wind"],
    "protocols.workloads": ["protocols.files.workloads"],
    "simulators.scope": ["simulators.head_power"],
}


class _ReleasedPaths:
    """An import finder and loader. Each module that it makes looks its names up in their present homes."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name.startswith("gridtick.") and name.removeprefix("gridtick.") in MOVED:
            return ModuleSpec(name, self)  # pyright: ignore[reportArgumentType]
        return None

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED[module.__name__.removeprefix("gridtick.")]:
            names: dict[str, Any] = vars(import_module(f"gridtick.{home}"))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("_")})


def keep_released_paths() -> None:
    sys.meta_path.append(_ReleasedPaths())
