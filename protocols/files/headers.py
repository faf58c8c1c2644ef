"""Finds a table in text: its separator, its header, the rows of units under that, and the preamble above."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass

from .units import is_unit

PREAMBLE_LINES = 300
SPACES = " "
_SEPARATORS = "\t;,|" + SPACES
_NUMERIC = re.compile(r"[-+\u2212]?[.,]?\d")
_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d+")
_STATISTICS = {"smp", "avg", "std", "max", "min", "tot", "wvc", "mean"}  # Loggers say how each column was sampled.


@dataclass(frozen=True)
class Header:
    """`line` and `first_row` count from 0."""

    line: int
    first_row: int
    separator: str
    names: list[str]
    units: dict[str, str]
    preamble: list[str]


def column_key(name: str) -> str:
    """A column's name with case, spaces and punctuation levelled: 'Actual (MWh)' is 'actual_mwh'."""
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def split(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == SPACES else line
    return [cell.strip() for cell in next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))]


def find_header(text: str, is_header: Callable[[list[str]], bool]) -> Header | None:
    """Titles and notes use a header's words too. The header is the one that has figures under it, and fits them."""
    lines = text[:20_000_000].split("\n", PREAMBLE_LINES)[:PREAMBLE_LINES]
    found = []
    for number, line in enumerate(lines):
        for separator in _SEPARATORS:
            names = split(line.lstrip("#% "), separator)
            if separator == SPACES and re.search("[,;|]", line):
                continue
            several = sum(map(bool, names)) > 1 or (separator == "," and not re.search(r"[\t;|]", line))
            if not several or any(_DATE.match(name) for name in names) or not is_header([*map(column_key, names)]):
                continue
            header, row = _with_units(lines, number, separator, names)
            figures = any(_NUMERIC.match(cell) for cell in row)
            width = len(names) == len(row) or (separator == SPACES and len(row) == len(names) + 1)
            if (figures and width) or (separator != SPACES and len(names) > 1):
                is_pairs = any(re.fullmatch(r"-?\d+[.,]\d+|-\d+", name) for name in names)  # Key, value, key, value.
                found.append(((not figures, is_pairs, not width, number, -len(names)), header))
    return min(found, key=lambda one: one[0])[1] if found else None


def _with_units(lines: list[str], number: int, separator: str, names: list[str]) -> tuple[Header, list[str]]:
    """The header, and the first row under its units."""
    units, first_row, row = {}, number + 1, []
    for index in range(number + 1, len(lines)):
        row = split(lines[index].lstrip("#"), separator)
        if any(_NUMERIC.match(cell) for cell in row if cell not in ("1", "1/s")):
            break
        if any(map(is_unit, row)) and not units:
            units, first_row = {name: cell for name, cell in zip(names, row, strict=False) if cell}, index + 1
        elif {cell.lower() for cell in row} <= {"", *_STATISTICS}:
            first_row = index + 1
        else:
            break
    return Header(number, first_row, separator, names, units, lines[:number]), row


def preamble_facts(preamble: list[str]) -> dict[str, str]:
    """By key: from `key: value`, from `key,value,key,value`, and from a row of keys over a row of values."""
    facts: dict[str, str] = {}
    rows = [[cell.strip(' "#') for cell in re.split(r"[,;\t=]|:\s", line)] for line in preamble]
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        as_table = len(row) == len(below) > 2 and not any(_NUMERIC.match(cell) for cell in row) and all(row)
        facts |= {column_key(key): value for key, value in zip(row, below if as_table else row[1:], strict=False)}
    return facts
