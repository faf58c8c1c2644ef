"""Some columns of a file. Cells are text until their numbers are asked for, and keep their line for messages."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from ...errors import InputError, notice, suggest
from ..hints import FileHints
from .cells import SPACES, SPACES_BUT_IN_STAMPS, column_key
from .layout import Layout
from .numbers import distinct, like, pc, to_numbers
from .rows import Rows, parse_rows
from .units import UNITS, fraction_in, unit_named

_FEW_CELLS = 5
_FEW_SHARE = 0.02
_LONG_ROWS = 100_000


def most_blemishes(rows: int) -> float:
    """More faults than this in one column mean a wrong column or unit."""
    return max(_FEW_CELLS, _FEW_SHARE * rows)


def are_few(count: int, rows: int) -> bool:
    return count <= most_blemishes(rows) and count < rows / 4


def tell(path: Path, lines: Sequence[int] | np.ndarray, what: str, fate: str) -> None:
    """A notice of the blemishes on these lines, if there are any. `what` describes the first."""
    if len(lines):
        notice(f"{path}, line {lines[0]}: {what}. {fate} ({len(lines):,} in all).")


@dataclass(frozen=True, eq=False)
class Table:
    """`lines` count from 1. A `strict` table holds amounts that are billed, and no cell of it is passed over."""

    layout: Layout
    cells: dict[str, pa.ChunkedArray]
    lines: np.ndarray
    columns: tuple[str, ...]
    strict: bool = False
    legacy: bool = False

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def path(self) -> Path:
        return self.layout.path

    @property
    def hints(self) -> FileHints:
        return self.layout.hints

    def only(self, rows: np.ndarray | slice) -> "Table":
        """The rows that a mask, a slice or an array of positions picks."""
        if isinstance(rows, slice):
            cells = {name: column[rows] for name, column in self.cells.items()}
        elif rows.dtype == bool:
            cells = {name: column.filter(rows) for name, column in self.cells.items()}
        else:
            cells = {name: column.take(rows) for name, column in self.cells.items()}
        return replace(self, cells=cells, lines=self.lines[rows])

    def with_columns(self, columns: Sequence[str]) -> "Table":
        """The same rows in other columns, for which the file is read again."""
        table, _ = _parse(self.layout, columns)
        return table.only(np.isin(table.lines, self.lines))

    def forget(self, *columns: str) -> None:
        """Frees the text of columns that have been read. In a long file it takes more memory than their numbers."""
        for column in columns:
            self.cells.pop(column, None)
        if len(self) > _LONG_ROWS:
            pa.default_memory_pool().release_unused()

    def text(self, column: str, row: int) -> str:
        """For a forgotten column, this goes back to the file."""
        if column in self.cells:
            return self.cells[column][int(row)].as_py().strip()
        return self.layout.cell(column, int(self.lines[row]))

    def describe(self, column: str, row: int, why: str) -> str:
        cell = self.text(column, row)
        return f"{column}: {repr(cell[:60]) if cell else 'an empty cell'} {why}"

    def fault(self, row: int, message: str) -> InputError:
        """An error for the row at position `row`."""
        return self.layout.refusal(message, int(self.lines[row]))

    def refuse(self, bad: np.ndarray, column: str, why: str, cure: str) -> None:
        """Raise for the first of the rows marked `bad`, if any."""
        if (rows := np.flatnonzero(bad)).size:
            how_many = f" ({rows.size:,} of {len(self):,} rows are like that)" if rows.size > 1 else ""
            raise self.fault(rows[0], f"{self.describe(column, rows[0], why)}{how_many}. {cure}")

    def pass_over(self, bad: np.ndarray, column: str, why: str, cure: str) -> None:
        """A notice if a few rows are marked `bad`, and an error if many are. The caller leaves them out."""
        if self.strict or not are_few(int(np.count_nonzero(bad)), len(self)):
            self.refuse(bad, column, why, cure)
        self.tell(bad, column, why, "Such cells are passed over")

    def tell(self, marked: np.ndarray, column: str, why: str, fate: str) -> None:
        if (rows := np.flatnonzero(marked)).size:
            tell(self.path, self.lines[rows], self.describe(column, rows[0], why), fate)

    def labels(self, column: str) -> tuple[np.ndarray, list[str]]:
        """Each row's code, and the names in the order in which they first appear."""
        codes, texts = distinct(self.cells[column])
        self.refuse(like(texts, "")[codes], column, "names nothing", "Fill it in, or remove the row")
        merged = pc.dictionary_encode(texts)
        names = merged.dictionary.to_pylist()
        self.check_names(names)
        return np.asarray(merged.indices).astype(np.int64)[codes], names

    def check_names(self, names: Sequence[str]) -> None:
        cure = f"Save the file as UTF-8, or add {self.hints.flag('encoding')} NAME"
        for name in names:
            if "\ufffd" in name:
                raise InputError(f"{self.path}: the name {name!r} is in an unknown code page. {cure}")
        if self.legacy and (name := next((name for name in names if not name.isascii()), None)):
            notice(f"{self.path} is read as Windows-1252, which gives {name!r}. If that is wrong: {cure}.")

    def numbers(self, column: str, allow_missing: bool = False, flag: str = "") -> np.ndarray:
        """Finite numbers, with NaN for cells that are missing or passed over. `flag` would pick another column."""
        return self.numbers_and_blemishes(column, allow_missing, flag)[0]

    def numbers_and_blemishes(self, column: str, allow_missing: bool, flag: str) -> tuple[np.ndarray, np.ndarray]:
        """The numbers, and which of them are NaN because their cells were passed over."""
        cells = self.cells[column]
        declared = self.layout.format.column(column)
        if declared.flags:
            codes, texts = distinct(cells)
            bare = [re.sub(declared.flags, "", text) for text in texts.to_pylist()]
            cells = pa.chunked_array([pa.array(bare, pa.string()).take(codes)])
        numbers = to_numbers(cells, self.layout.header.separator, self.hints.decimal_mark)
        mark = f"Use one mark and no grouping, or add {self.hints.flag('decimal_mark')} '.' or ','"
        self.refuse(numbers.unclear, column, "could have a decimal mark or a thousands mark", mark)
        self.pass_over(numbers.other_mark, column, "does not have the column's decimal mark", mark)
        bad = np.isnan(numbers.values)
        if allow_missing:
            bad &= ~numbers.missing
        cure = "Write a plain one, such as 1234.5" + (f", or pick another column with {flag} NAME" if flag else "")
        self.pass_over(bad & ~numbers.other_mark, column, "is not a number", cure)
        if declared.missing:
            numbers.values[np.isin(numbers.values, declared.missing)] = np.nan
        return numbers.values, bad

    def scale(self, column: str) -> float:
        """The user's, or else the publisher's, or else the 0.1 of a unit such as '0.1 m/s'."""
        if self.hints.scale is not None:
            return self.hints.scale
        return self.layout.format.column(column).scale * fraction_in(self.layout.unit(column) or "")

    def numbers_in(self, unit: str, column: str, allow_missing: bool = False, is_id: bool = False) -> np.ndarray:
        """Converted to `unit` if the file gives another of its kind. In an id such as `farm_mw`, nothing is a unit."""
        own = unit
        if not is_id or self.layout.under(column) or re.search(r"[\[(]", column):
            own = unit_named(self.layout.unit(column) or unit) or unit
        if UNITS[own].kind != UNITS[unit].kind:
            raise self.layout.refusal(f"{column}: is in {own}, and {UNITS[unit].kind} is needed. Give {unit}")
        return self.numbers(column, allow_missing) * (self.scale(column) * UNITS[own].size / UNITS[unit].size)


def read_table(layout: Layout, columns: Iterable[str], strict: bool = False) -> Table:
    """These columns, in the rows that the user's `where` and the format's `keep` leave. Raises InputError."""
    columns = list(columns)
    where, keep = _filters(layout)
    table, rows = _parse(layout, [*columns, *where, *keep])
    table = replace(table, strict=strict)
    if not len(table):
        raise layout.refusal("there are no rows under the header")
    _check_misfits(table, rows)
    _tell_of_unused(layout, rows, columns)
    for column, wanted in where.items():
        codes, texts = distinct(table.cells[column])
        if not (chosen := np.asarray(pc.equal(texts, wanted))).any():
            raise layout.refusal(f"no row has {column} '{wanted}'; {suggest(wanted, texts[:20].to_pylist())}")
        table = table.only(chosen[codes])
    for column, pattern in keep.items():
        codes, texts = distinct(table.cells[column])
        kept = np.array([bool(re.fullmatch(pattern, text, re.IGNORECASE)) for text in texts.to_pylist()])[codes]
        if kept.any() and not kept.all():
            fate = f"Such rows are passed over unless they are picked with {layout.hints.flag('where')} COLUMN=VALUE"
            table.tell(~kept, column, "is not of the main series", fate)
            table = table.only(kept)
    return table


def _parse(layout: Layout, columns: Sequence[str]) -> tuple[Table, Rows]:
    rows = parse_rows(layout.sheet(), layout.header, [layout.positions[name] for name in columns])
    cells = {name: pa.chunked_array(rows.chunks[layout.positions[name]], pa.string()) for name in columns}
    lines = np.concatenate([np.zeros(0, np.int32), *rows.lines])
    rows.lines.clear()
    rows.chunks.clear()
    return Table(layout, cells, lines, tuple(cells), legacy=rows.legacy), rows


def _filters(layout: Layout) -> tuple[dict[str, str], dict[str, str]]:
    """By column: the user's value, and the format's pattern."""
    where = {}
    for key, wanted in layout.hints.where.items():
        if column := layout.named(key) or layout.find(column_key(key)):
            where[column] = wanted
        else:
            notice(f"{layout.path} has no column '{key}', so all of its rows count.")
    keep = {}
    for key, pattern in layout.format.keep.items():
        if (column := layout.named(key)) and column not in where:
            keep[column] = pattern
    return where, keep


def _check_misfits(table: Table, rows: Rows) -> None:
    header = table.layout.header
    if header.separator in (SPACES, SPACES_BUT_IN_STAMPS):
        what = f"does not have the header's {len(header.names)} cells"
        cure = "Write NaN for a missing value"
    else:
        what = f"has more cells than the header's {len(header.names)}"
        cure = "Put quotes around any value that contains the separator"
    misfits = sorted(rows.misfits + rows.notes) if table.strict else rows.misfits
    if misfits and (table.strict or not are_few(len(misfits), len(table))):
        flag = table.hints.flag("header_row")
        raise table.layout.refusal(f"{what}. {cure}, or name another header with {flag} N", misfits[0])
    tell(table.path, misfits, what, "Such rows are passed over")


def _tell_of_unused(layout: Layout, rows: Rows, columns: list[str]) -> None:
    header = layout.header
    tell(layout.path, rows.rules, "is a row of dashes", "Such rows are passed over")
    notes = [index + 1 for index in header.passed] + rows.notes
    tell(layout.path, notes, "is text or metadata, and no sample", "Such lines are passed over")
    used = {header.names[layout.positions[name]] for name in columns}
    repeated = [name for name, count in Counter(header.names).items() if name and count > 1 and name not in used]
    if repeated:
        lines = [(header.line or 0) + 1] * len(repeated)
        tell(layout.path, lines, f"several columns are named '{repeated[0]}'", "Such names are not used")
