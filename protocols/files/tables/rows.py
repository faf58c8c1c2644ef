"""Parses the rows under a header, a block at a time, and keeps only the columns that are wanted.

pyarrow takes each block whose lines are all alike. Any other goes a line at a time, which is some ten times slower.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from pyarrow import csv

from .cells import SPACES, SPACES_BUT_IN_STAMPS, kind_of, split
from .containers import MAX_LINES_IN_A_CELL, Block
from .headers import Header


@dataclass
class Rows:
    """`chunks` has the cells of each wanted position, and `lines` the rows' line numbers, both in pieces.

    A row in `misfits` has the wrong number of cells, and is kept with all of them empty.
    `rules` are rows of dashes, and `notes` are lines of text that fit no column. Neither is kept.
    """

    chunks: dict[int, list[pa.Array]]
    lines: list[np.ndarray] = field(default_factory=list)
    misfits: list[int] = field(default_factory=list)
    rules: list[int] = field(default_factory=list)
    notes: list[int] = field(default_factory=list)
    legacy: bool = False


def parse_rows(blocks: Iterable[Block], header: Header, positions: Iterable[int]) -> Rows:
    rows = Rows({position: [] for position in positions})
    # In a table of one column, a dash or a pair of quotes is a missing value.
    filler = r'[-=_+# \t,;|"]*' if len(header.names) > 1 else r"[ \t]*(?:[-=_]{4,}|#)?"
    line = 1
    for block in blocks:
        rows.legacy = rows.legacy or block.legacy
        text = block.text
        if line <= header.first_row:
            *titles, text = text.split("\n", header.first_row - line + 1)
            line += len(titles)
        count = text.count("\n")
        numbers = np.arange(line, line + count, dtype=np.int32)
        line += count
        has_filler = re.match(filler + "\n", text) or re.search(f"\n{filler}\n", text)
        if not count or (not has_filler and _parse_at_once(text, numbers, header, rows)):
            continue
        records = dict(_records(text, numbers.tolist(), header, re.compile(filler), rows))
        numbers = np.array(list(records), dtype=np.int32)
        if records and not _parse_at_once("\n".join(records.values()) + "\n", numbers, header, rows):
            _parse_by_line(records, header, rows)
    return rows


def _parse_at_once(text: str, numbers: np.ndarray, header: Header, rows: Rows) -> bool:
    """Whether pyarrow found a row in each line, and nothing beyond the header's last column."""
    separator = header.separator
    if separator in (SPACES, SPACES_BUT_IN_STAMPS) or ('"' in text and f'{separator} "' in text):
        return False
    width = len(split(text[: text.index("\n")], separator))
    beyond = range(len(header.names), width)
    wanted = [str(position) for position in (*rows.chunks, *beyond) if position < width] or ["0"]
    try:
        table = csv.read_csv(
            pa.BufferReader(text.encode()),
            csv.ReadOptions(column_names=list(map(str, range(width))), use_threads=False, block_size=2**24),
            csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted),
        )
    except pa.ArrowInvalid:
        return False
    if len(table) != len(numbers):
        return False
    if any(cell.strip() for position in beyond for cell in table[str(position)].unique().to_pylist()):
        return False
    for position, chunks in rows.chunks.items():
        chunks += table[str(position)].chunks if position < width else [pa.repeat("", len(table))]
    rows.lines.append(numbers)
    return True


def _records(
    text: str, numbers: list[int], header: Header, filler: re.Pattern[str], rows: Rows
) -> Iterator[tuple[int, str]]:
    """Each row's first line number and its text, with the lines of a quoted cell joined."""
    lines = text.split("\n")[:-1]
    index = 0
    while index < len(lines):
        count = _lines_in_row(lines, index, header) if lines[index].count('"') % 2 else 1
        record = " ".join(lines[index : index + count])
        if not filler.fullmatch(record):
            yield numbers[index], record
        elif re.search("[-=_]", record):
            rows.rules.append(numbers[index])
        index += count


def _lines_in_row(lines: list[str], start: int, header: Header) -> int:
    """A quote that is left open must not swallow the rows after it, so a line that looks like one ends the search."""
    for end in range(start + 1, min(len(lines), start + MAX_LINES_IN_A_CELL)):
        cells = split(lines[end], header.separator)
        if len(cells) >= len(header.names) and kind_of(cells[0]) in ("date", "number"):
            break
        if lines[end].count('"') % 2:
            return end - start + 1
    return 1


def _parse_by_line(records: dict[int, str], header: Header, rows: Rows) -> None:
    width = len(header.names)
    spaced = header.separator in (SPACES, SPACES_BUT_IN_STAMPS)
    columns: dict[int, list[str]] = {position: [] for position in rows.chunks}
    numbers = []
    for number, record in records.items():
        cells = split(record, header.separator)
        # Between spaces, an empty cell would move the others into the wrong columns.
        if any(cells[width:]) or (spaced and len(cells) < width):
            if record.startswith("#") or all(kind_of(cell) == "text" for cell in cells[:2]):
                rows.notes.append(number)
                continue
            rows.misfits.append(number)
            cells = []
        numbers.append(number)
        for position, column in columns.items():
            column.append(cells[position] if position < len(cells) else "")
    for position, column in columns.items():
        rows.chunks[position].append(pa.array(column, pa.string()))
    rows.lines.append(np.array(numbers, dtype=np.int32))
