"""Modbus registers: which to read together, and their words as numbers. There is no I/O here."""

import math
import struct
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..site.devices import Register

_MOST_WORDS = 125  # In one request.
_FORMATS = {"int16": ">h", "int32": ">i", "int64": ">q", "float32": ">f", "float64": ">d"}
_UNSIGNED_FORMATS = {1: ">H", 2: ">I", 4: ">Q"}
_LARGEST_EXPONENT = 10  # Of a SunSpec scale factor. Its "not implemented" value, -32768, is far outside.


class Span(NamedTuple):
    """The registers from `start` to just before `end`."""

    table: str
    start: int
    end: int


def factor_span(register: Register) -> Span | None:
    if register.scale_factor is None:
        return None
    return Span(register.table, register.scale_factor, register.scale_factor + 1)


def value_span(register: Register) -> Span:
    return Span(register.table, register.address, register.address + register.words)


def requests(spans: Iterable[Span], across_gaps: bool) -> list[list[Span]]:
    """Neighbours go in one request. Most devices refuse an address that they do not have, so only a SunSpec device,
    whose blocks have no holes, is read `across_gaps`. That also gets a value and its scale factor at one instant."""
    groups: list[list[Span]] = []
    for span in sorted(set(spans)):
        last = covering(groups[-1]) if groups else None
        fits = last and last.table == span.table and span.end - last.start <= _MOST_WORDS
        if last and fits and (across_gaps or span.start <= last.end):
            groups[-1].append(span)
        else:
            groups.append([span])
    return groups


def covering(spans: list[Span]) -> Span:
    return Span(spans[0].table, spans[0].start, max(span.end for span in spans))


def decode(words: Sequence[int], register: Register, word_order: str, sunspec: bool) -> float:
    """NaN for SunSpec's "not implemented": the lowest signed value, the highest unsigned, or an accumulator's 0."""
    ordered = words if word_order == "big" else words[::-1]
    (value,) = struct.unpack(_format(register), b"".join(word.to_bytes(2) for word in ordered))
    bits = 16 * register.words
    not_implemented = {"int": -(2 ** (bits - 1)), "uint": 2**bits - 1, "acc": 0}.get(register.type[:-2])
    if value == not_implemented and (sunspec or register.type.startswith("acc")):
        return math.nan
    return float(value)


def factor(word: int) -> float:
    """A scale factor's power of ten, or NaN if it is not implemented."""
    exponent = int.from_bytes(word.to_bytes(2), signed=True)
    return 10.0**exponent if abs(exponent) <= _LARGEST_EXPONENT else math.nan


def encode(value: float, register: Register, word_order: str) -> list[int]:
    """`cycle` wraps, as a watchdog's counter does. Any other value that does not fit raises ValueError."""
    if not register.type.startswith("float"):
        value = round(value)
        if register.field == "cycle":
            span = 2 ** (16 * register.words)
            low = -span // 2 if register.type.startswith("int") else 0
            value = (value - low) % span + low
    try:
        data = struct.pack(_format(register), value)
    except (struct.error, OverflowError):
        raise ValueError(
            f"{register.signal} does not fit {register.type} at {register.address}. Change its scale or type"
        ) from None
    words = [int.from_bytes(data[at : at + 2]) for at in range(0, len(data), 2)]
    return words if word_order == "big" else words[::-1]


def _format(register: Register) -> str:
    return _FORMATS.get(register.type) or _UNSIGNED_FORMATS[register.words]
