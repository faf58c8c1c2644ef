"""Reads a TOML file into a model, and words each fault with its line, its key and the cure."""

import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from ..errors import InputError, suggest
from ..fields import Conflict, Place
from ..files.text import read_text

Model = TypeVar("Model", bound=BaseModel)

_PATTERNS = {
    "currency": "must be three capital letters, such as EUR",
    "gate_closure": 'must be a time of day, such as "10:00"',
}
_NAME = "must be 1 to 64 letters, digits, '_' or '-', because it becomes part of a topic"
_ID = "must be 1 to 64 characters of UTF-8 with no space, '/', '+', '#' or '*', because it becomes part of a topic"


def read_toml(path: Path, model: type[Model]) -> Model:
    text = read_text(path)
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        at = re.search(r"at line (\d+)", str(error))
        line = f": {text.split(chr(10))[int(at[1]) - 1].strip()[:80]}" if at else ""
        raise InputError(
            f"{path}: not valid TOML: {error}{line}\nWrite key = value, with straight quotes around text "
            "and a point as the decimal mark"
        ) from None
    return validate_tables(path, tables, model, text)


def validate_tables(path: Path, tables: dict[str, Any], model: type[Model], text: str = "") -> Model:
    """With the file's `text`, faults get their lines."""
    try:
        return model.model_validate(tables, context=path.parent)
    except ValidationError as error:
        lines = _key_lines(text)
        # A misspelt key is also a missing one; say it once.
        misspelt = {fault["loc"][:-1] for fault in error.errors() if fault["type"] == "extra_forbidden"}
        faults = [f for f in error.errors() if f["type"] != "missing" or f["loc"][:-1] not in misspelt]
        raise InputError("\n".join(_describe(path, lines, model, fault) for fault in faults)) from None


def _describe(path: Path, lines: dict[Place, int], model: type[BaseModel], fault: ErrorDetails) -> str:
    place = fault["loc"]
    cause = fault.get("ctx", {}).get("error")
    given = fault["input"]
    if isinstance(cause, Conflict):
        place = place + cause.place
        message = str(cause)
    elif fault["type"] == "extra_forbidden":
        message = f"unknown key; {suggest(str(place[-1]), _keys(model, place[:-1]))}"
    elif fault["type"] == "missing":
        message = "is missing. Add it"
    elif fault["type"] == "string_pattern_mismatch":
        message = f"{given!r} {_PATTERNS.get(str(place[-1]), _NAME if place == ('name',) else _ID)}"
    elif fault["type"] == "list_type" and isinstance(given, dict):
        message = f"is a list of tables. Write [[{'.'.join(map(str, place))}]], with double brackets"
    else:
        message = re.sub(r"^(Input|List|String) should", "must", fault["msg"]).removeprefix("Value error, ")
        message += "" if isinstance(given, dict | list) else f", not {given!r}"
        if isinstance(given, str) and fault["type"] in ("float_type", "int_type", "bool_type"):
            message += ". Write it without quotes or units"
    line = next((lines[place[:n]] for n in range(len(place), 0, -1) if place[:n] in lines), None)
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
    return f"{path}{f', line {line}' if line else ''}: {key}: {message}"


def _keys(model: Any, place: Place) -> list[str]:
    for part in place:
        if part in model.model_fields:  # Other parts are an index or a name, within a list or a table of tables.
            model = model.model_fields[part].annotation
            model = _table_in(model) or model
    return list(model.model_fields)


def _table_in(annotation: Any) -> Any:
    if get_args(annotation):
        return next(filter(None, map(_table_in, get_args(annotation))), None)
    return annotation if hasattr(annotation, "model_fields") else None


def _key_lines(text: str) -> dict[Place, int]:
    """Where each table and key stands. tomllib does not keep that."""
    lines: dict[Place, int] = {}
    latest: dict[Place, int] = {}
    table: Place = ()
    for number, line in enumerate(text.split("\n"), start=1):
        if header := re.match(r"\s*(\[\[?)\s*([\w.-]+)\s*\]", line):
            *parents, name = header[2].split(".")
            table = ()
            for parent in parents:
                table = (*table, parent)
                table += (latest[table],) if table in latest else ()
            table = (*table, name)
            lines.setdefault(table, number)
            if header[1] == "[[":
                latest[table] = latest.get(table, -1) + 1
                table = (*table, latest[table])
                lines[table] = number
        elif key := re.match(r"\s*\"?([\w-]+)\"?\s*=", line):
            lines[(*table, key[1])] = number
    return lines
