"""VILLASnode's JSON format: an array of samples, each with a time, a sequence number and a list of values."""

import json
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ..mqtt.topics import Rejected
from ..site.devices import Villas
from .payloads import number, parse

_RESTART_AFTER_S = 1.0


class Row(NamedTuple):
    """One sample's own time, if that counts, and its numbers. NaN stands for one that is no number."""

    ts: float | None
    numbers: list[float]


class VillasNode:
    """Both directions of one node. `on_lost` is told of samples that were passed over or never came, and how many.

    As in VILLASnode, sequence numbers must rise, and 0 is a restart. So is a second of nothing but lower numbers, since
    the 0 may have been missed.
    """

    def __init__(self, settings: Villas, on_lost: Callable[[Rejected, int], None]) -> None:
        self.settings = settings
        self._on_lost = on_lost
        self._heard = -1
        self._stride = 0  # The smallest step so far. A node that decimates leaves steady gaps.
        self._first_behind: tuple[int, float] | None = None
        self._sent = -1

    def read(self, payload: bytes, now_s: float) -> list[Row]:
        """Raises Rejected."""
        rows = []
        for sample in _samples(payload):
            try:
                row = self._row(sample)
                self._follow(sample.get("sequence"), now_s)
                rows.append(row)
            except Rejected as rejected:
                self._on_lost(rejected, 1)
        return rows

    def write(self, values: list[float], now_s: float) -> str:
        """Every value is written with a point: VILLASnode refuses 0 for a float signal."""
        self._sent += 1
        seconds, microseconds = divmod(round(now_s * 1e6), 10**6)
        sample = {
            "ts": {"origin": [seconds, microseconds * 1000]},
            "sequence": self._sent,
            "data": [*map(float, values)],
        }
        return json.dumps([sample], separators=(",", ":"))

    def _row(self, sample: Any) -> Row:
        data = sample.get("data") if type(sample) is dict else None
        if type(data) is not list:
            raise Rejected("malformed", "a sample has no list under data")
        if len(data) < len(self.settings.inputs):
            raise Rejected("malformed", f"a sample has {len(data)} values, and {len(self.settings.inputs)} are mapped")
        numbers = [value if type(value) is float else _number_or_nan(value) for value in data]
        return Row(_origin_s(sample) if self.settings.time == "origin" else None, numbers)

    def _follow(self, sequence: Any, now_s: float) -> None:
        if sequence is None:
            return
        if type(sequence) is not int or sequence < 0:
            raise Rejected("malformed", "a sample's sequence is not a whole number from 0")
        step = sequence - self._heard
        if step <= 0 and sequence != 0:
            first, since_s = self._first_behind = self._first_behind or (sequence, now_s)
            if sequence <= first or now_s - since_s < _RESTART_AFTER_S:
                raise Rejected("out_of_sequence", f"sample {sequence} is not later than number {self._heard}")
        elif step > 0 and self._heard >= 0:
            self._stride = min(self._stride or step, step)
            if missed := step // self._stride - 1:
                detail = f"the sequence went from {self._heard} to {sequence}. The broker or the node drops samples"
                self._on_lost(Rejected("never_arrived", detail), missed)
        self._heard = sequence
        self._first_behind = None


def _samples(payload: bytes) -> list[Any]:
    try:
        document = parse(payload)
    except Rejected as rejected:
        if rejected.reason == "malformed" and payload.startswith(b"[{"):
            detail = f"it is cut off after {len(payload)} bytes. Lower vectorize in the node's out section"
            raise Rejected("malformed", detail) from None
        raise
    if type(document) is dict:
        return [document]
    if type(document) is not list or not document:
        raise Rejected("malformed", 'it is no list of samples. Give the node format = "json"')
    return document


def _number_or_nan(value: Any) -> float:
    try:
        return number(value, "a value")
    except Rejected:
        return math.nan


def _origin_s(sample: dict[str, Any]) -> float:
    match sample.get("ts"):
        case {"origin": [int(seconds), int(nanoseconds)]} if 0 <= seconds < 4e9 and 0 <= nanoseconds < 1e9:
            return seconds + nanoseconds / 1e9
    raise Rejected("malformed", "a sample has no ts.origin in Unix seconds and nanoseconds")
