"""Numbers out of a device's JSON."""

import math
from typing import Any

from pydantic_core import from_json

from ..mqtt.topics import Rejected, check_size
from ..site.devices import Pick


def parse(payload: bytes) -> Any:
    check_size(payload)
    try:
        return from_json(payload)
    except ValueError:
        try:
            return float(payload)  # JSON has no +5 or .5
        except ValueError:
            raise Rejected("malformed", "it is neither JSON nor a number") from None


def find(document: Any, path: str) -> Any:
    """A path's parts are keys, or indices from 0, with dots between them. None if it leads nowhere."""
    if not path:
        return document
    if isinstance(document, dict) and path in document:
        return document[path]
    key, _, rest = path.partition(".")
    if isinstance(document, list) and key.isdecimal() and int(key) < len(document):
        return find(document[int(key)], rest)
    return find(document.get(key), rest) if isinstance(document, dict) else None


def number(value: Any, name: str) -> float:
    """An array stands for its sum. Raises Rejected."""
    if value is None or value == []:
        raise Rejected("no_value", f"{name} is null or absent")
    if isinstance(value, list):
        return sum(number(part, name) for part in value)
    if isinstance(value, bool):
        raise Rejected("malformed", f"{name} is not a number")
    try:
        result = float(value)
    except (TypeError, ValueError, OverflowError):
        raise Rejected("malformed", f"{name} is not a number") from None
    if not math.isfinite(result):
        raise Rejected("not_finite", f"{name} is not finite")
    return result


class Picker:
    """Takes one field from each of a topic's payloads.

    A direction that is optional may be absent only from a device that has never given one.
    """

    def __init__(self, pick: Pick) -> None:
        self._pick = pick
        self._needs_direction = pick.direction not in pick.optional

    def value(self, document: Any) -> float:
        """In gridtick's unit. Raises Rejected."""
        pick = self._pick
        value = self._sum(document, pick.path) - self._sum(document, pick.minus)
        if pick.direction and self._is_exporting(find(document, pick.direction)):
            value = -abs(value)
        return value * pick.scale

    def _sum(self, document: Any, paths: list[str]) -> float:
        total = 0.0
        for path in paths:
            found = find(document, path)
            if found is not None or path not in self._pick.optional:
                total += number(found, path or "the payload")
        return total

    def _is_exporting(self, word: Any) -> bool:
        pick = self._pick
        if word is None:
            if self._needs_direction:
                raise Rejected("no_value", f"the direction {pick.direction} is null or absent, so the sign is unknown")
            return False
        self._needs_direction = True
        if str(word).lower() in map(str.lower, pick.exporting):
            return True
        if str(word).lower() in map(str.lower, pick.importing):
            return False
        raise Rejected("malformed", f"{pick.direction} is {str(word)[:40]!r}. Add that to importing or exporting")
