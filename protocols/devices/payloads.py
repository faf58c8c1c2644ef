"""Numbers out of a device's JSON."""

import math
from typing import Any

from pydantic_core import from_json

from ..mqtt.topics import Rejected
from ..site.devices import MEASURED, Input, Pick


def parse(payload: bytes) -> Any:
    try:
        return from_json(payload)
    except ValueError:
        try:
            return float(payload)  # JSON has no +5 or .5
        except ValueError:
            raise Rejected("malformed", "it is neither JSON nor a number") from None


def find(document: Any, path: str) -> Any:
    """A path's parts are keys, or indices from 0, with dots between them. None if it leads nowhere."""
    if not path or (isinstance(document, dict) and path in document):
        return document[path] if path else document
    key, _, rest = path.partition(".")
    if isinstance(document, list) and key.isdecimal() and int(key) < len(document):
        return find(document[int(key)], rest)
    return find(document.get(key), rest) if isinstance(document, dict) else None


def number(value: Any, name: str) -> float:
    if value is None or value == []:
        raise Rejected("no_value", f"{name} is null or absent")
    if isinstance(value, list):
        return sum(number(part, name) for part in value)
    try:
        result = float(None if isinstance(value, bool) else value)  # pyright: ignore[reportArgumentType]
    except (TypeError, ValueError, OverflowError):
        raise Rejected("malformed", f"{name} is not a number") from None
    if not math.isfinite(result):
        raise Rejected("not_finite", f"{name} is not finite")
    return result


def picked(document: Any, pick: Pick) -> float:
    added, taken = (
        sum(number(find(document, p), p or "the payload") for p in paths) for paths in (pick.path, pick.minus)
    )
    value, word = added - taken, pick.direction and find(document, pick.direction)
    if word is not None and str(word).lower() in map(str.lower, pick.exporting):
        value = -abs(value)
    elif word is not None and str(word).lower() not in map(str.lower, pick.importing):
        raise Rejected("malformed", f"{pick.direction} is {str(word)[:40]!r}. Add that to importing or exporting")
    return value * pick.scale


def measured(document: Any, source: Input, sign: int) -> dict[str, float]:
    """An optional field that is null or absent is left out."""
    values, optional = {}, MEASURED[source.feeds.partition("/")[0]][1]
    for field, pick in source.picks.items():
        try:
            values[field] = sign * picked(document, pick)
        except Rejected as rejected:
            if rejected.reason != "no_value" or field not in optional:
                raise
    return values
