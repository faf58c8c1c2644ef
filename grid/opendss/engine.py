"""Starts OpenDSS engines, and asks one for the names that it knows."""

import functools
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

from ..feeder import FeederError

TOLERANCE_PU = 1e-8
_TOO_MANY_CONTROL_STEPS = 485


class Command(NamedTuple):
    """One checked command for the engine, and the place in the user's files that it came from."""

    text: str
    file: str
    line: int


def new_engine() -> Any:
    """One of its own. The switches are a second guard, since a script's commands are checked before it gets them."""
    import opendssdirect
    from opendssdirect.OpenDSSDirect import OpenDSSDirect

    opendssdirect.Basic.AllowChangeDir(False)
    engine: Any = opendssdirect.dss.NewContext()
    engine = OpenDSSDirect(engine._api_util, prefer_lists=False)
    engine.Basic.AllowChangeDir(False)
    engine.Basic.AllowEditor(False)
    engine.Basic.AllowDOScmd(False)
    engine.Basic.AllowForms(False)
    return engine


def run(commands: Iterable[Command]) -> Any:
    """A new engine that has run them. Raises FeederError."""
    engine = new_engine()
    for command in commands:
        try:
            engine.Text.Command(command.text)
        except engine.DSSException as error:
            if error.args[0] != _TOO_MANY_CONTROL_STEPS:
                raise FeederError(f"{command.file}, line {command.line}: OpenDSS says: {_cause(error)}") from None
    return engine


def solve(engine: Any, controls: bool) -> bool:
    """Whether it converged. Controls that keep on hunting stay where they were when OpenDSS gave up on them."""
    try:
        if controls:
            engine.Solution.Solve()
        else:
            engine.Solution.SolveNoControl()
    except engine.DSSException as error:
        if error.args[0] != _TOO_MANY_CONTROL_STEPS:
            raise FeederError(f"OpenDSS cannot solve it: {_cause(error)}") from None
    return engine.Solution.Converged()


def settle(engine: Any) -> bool:
    """Let the controls find their positions as they would in OpenDSS, and then solve that state closely."""
    if not solve(engine, controls=True):
        return False
    engine.Text.Command(f"set maxiterations=300 tolerance={TOLERANCE_PU}")
    return solve(engine, controls=False)


def _cause(error: Exception) -> str:
    return " ".join(str(error.args[-1]).split())[:300]


@functools.cache
def _scratch() -> Any:
    engine = new_engine()
    engine.Text.Command("new circuit.scratch")
    return engine


@functools.cache
def command_names() -> list[str]:
    executive = _scratch().Executive
    return [executive.Command(number).lower() for number in range(1, executive.NumCommands() + 1)]


@functools.cache
def option_names() -> list[str]:
    executive = _scratch().Executive
    return [executive.Option(number).lower() for number in range(1, executive.NumOptions() + 1)]


@functools.cache
def property_names(kind: str) -> list[str]:
    """In the order in which values without a name are taken."""
    engine = _scratch()
    with suppress(engine.DSSException):  # Some kinds complain that they are attached to nothing.
        engine.Text.Command(f"new {kind}.scratch")
    return [name.lower() for name in engine.Element.AllPropertyNames()]
