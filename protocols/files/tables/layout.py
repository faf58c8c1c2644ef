"""What the top of a file shows: its format, its columns, and a sample of their cells."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from ...errors import InputError, notice
from ..hints import FileHints
from .cells import Kind, bare_key, column_key, kind_of, split
from .containers import Sheet, open_sheets
from .formats import PLAIN, Format, formats_to_try, levelled
from .headers import TITLE_LINES, Header, IsExpected, declared_header, find_header, header_on, without_header
from .units import unit_in_name

_SAMPLE_ROWS = 60
_NAMES_SHOWN = 40
_KINDS_BY_PRECEDENCE: list[Kind] = ["date", "clock", "number", "text"]


@dataclass(frozen=True)
class Layout:
    """`top` is the file's first lines. A column with no name is 'column 3', and two with one are 'a #1' and 'a #2'."""

    path: Path
    sheet: Sheet
    top: list[str]
    header: Header
    format: Format
    hints: FileHints

    @cached_property
    def positions(self) -> dict[str, int]:
        counts = Counter(self.header.names)
        seen: Counter[str] = Counter()
        positions = {}
        for position, name in enumerate(self.header.names):
            seen[name] += 1
            if not name:
                name = f"column {position + 1}"
            elif counts[name] > 1:
                name = f"{name} #{seen[name]}"
            positions[name] = position
        return positions

    @cached_property
    def columns(self) -> list[str]:
        """Without those that have neither a name nor a cell."""
        return [name for name in self.positions if self.is_named(name) or any(self.sample(name))]

    @cached_property
    def _sample_rows(self) -> list[list[str]]:
        lines = [line for line in self.top[self.header.first_row :] if re.search(r"[^\W_]", line)]
        return [split(line, self.header.separator) for line in lines[:_SAMPLE_ROWS]]

    @cached_property
    def facts(self) -> dict[str, str]:
        """What the format's declaration finds in the lines above the header."""
        return self.format.facts_in("\n".join(map(levelled, self.titles)))

    @property
    def titles(self) -> list[str]:
        return self.top[: self.header.first_row if self.header.line is None else self.header.line]

    @property
    def has_rows(self) -> bool:
        return bool(self._sample_rows)

    def is_named(self, column: str) -> bool:
        return bool(self.header.names[self.positions[column]])

    def sample(self, column: str) -> list[str]:
        position = self.positions[column]
        return [row[position] if position < len(row) else "" for row in self._sample_rows]

    def cell(self, column: str, line: int) -> str:
        """One cell, for which the file is read again. `line` counts from 1."""
        for block in self.sheet():
            if line <= (count := block.text.count("\n")):
                cells = split(block.text.split("\n", line)[line - 1], self.header.separator)
                return cells[self.positions[column]] if self.positions[column] < len(cells) else ""
            line -= count
        return ""

    def kind(self, column: str) -> Kind:
        """What most of the sample's cells are, of those that are not missing. A footer does not count."""
        if column not in self._kinds:
            counts = Counter(map(kind_of, self.sample(column)))
            counts["text"] -= 2 * counts["date"]
            present: list[Kind] = [kind for kind in _KINDS_BY_PRECEDENCE if counts[kind] > 0]
            self._kinds[column] = max(present, key=counts.__getitem__) if present else "missing"
        return self._kinds[column]

    @cached_property
    def _kinds(self) -> dict[str, Kind]:
        return {}

    def find(self, *keys: str) -> str | None:
        """The first column that has one of these keys, in the keys' order. A unit in brackets is no part of a key."""
        for key in keys:
            for name in self.columns:
                if key in (column_key(name), bare_key(name)):
                    self.check_not_repeated(name)
                    return name
        return None

    def named(self, wanted: str) -> str | None:
        """The column that a user means by its whole name, with or without its unit, or by its number from 1."""
        if wanted in self.positions:
            return wanted
        for level in (str.casefold, column_key, bare_key):
            asked = wanted.strip().casefold() if level is str.casefold else column_key(wanted)
            if len(found := [name for name in self.columns if level(name) == asked]) == 1:
                return found[0]
        is_part = any(wanted in name for name in self.header.names)
        if re.fullmatch(r"[1-9]\d{0,5}", wanted) and int(wanted) <= len(self.positions) and not is_part:
            return list(self.positions)[int(wanted) - 1]
        return None

    def check_not_repeated(self, column: str) -> None:
        name = self.header.names[self.positions[column]]
        if name and name != column:
            raise self.refusal(f"two columns are named '{name}'. Rename or remove one")

    def under(self, column: str) -> str:
        """The column's cell in the row of units."""
        position = self.positions[column]
        return self.header.units[position] if position < len(self.header.units) else ""

    def unit(self, column: str) -> str | None:
        """As the file spells it, under the column's name or in it, or else as its publisher has fixed it."""
        return self.under(column).strip("[]()-") or self.format.column(column).unit or unit_in_name(column)

    def refusal(self, problem: str, line: int | None = None) -> InputError:
        """An error that goes on to say how the file was read. `line` counts from 1."""
        names = ", ".join(f"'{name[:60]}'" for name in self.columns[:_NAMES_SHOWN])
        if len(self.columns) > _NAMES_SHOWN:
            names += f" and {len(self.columns) - _NAMES_SHOWN:,} more"
        flag = self.hints.flag("header_row")
        if self.header.line is None:
            seen = f"With no header row found in its first {TITLE_LINES} lines, its columns are {names}"
        else:
            seen = f"The header on line {self.header.line + 1} has {names}"
        if not self.header.expected:
            if self.header.line is not None and len(self.top) > TITLE_LINES:
                seen += f". Only the first {TITLE_LINES} lines are searched for it"
            seen += f". If the header is on another line, add {flag} N"
        place = f"{self.path}" if line is None else f"{self.path}, line {line}"
        return InputError(f"{place}: {problem}.\n{seen}")


def find_layout(path: Path, is_expected: IsExpected, hints: FileHints) -> Layout:
    """`is_expected` takes a line's column keys, and says whether they are those looked for. Raises InputError."""
    formats = formats_to_try(hints)
    sheets = open_sheets(path, hints)
    tops = {name: _top(sheet, hints) for name, sheet in sheets.items()}
    layouts = {}
    for name, top in tops.items():
        if found := _find_table(path, top, formats, is_expected, hints):
            layouts[name] = Layout(path, sheets[name], top, *found, hints)
    if not layouts:
        raise _no_table(path, list(tops.values()), hints)
    layouts = {name: layout for name, layout in layouts.items() if layout.has_rows} or layouts
    layouts = {name: layout for name, layout in layouts.items() if layout.header.expected} or layouts
    if len(layouts) > 1:
        names = ", ".join(layouts)
        raise InputError(f"{path}: several sheets could be meant. Pick one with {hints.flag('sheet')} {names}")
    [layout] = layouts.values()
    if hints.format not in (None, "plain") and layout.format is PLAIN:
        notice(f"{path} does not have the header of {hints.format}, so it is read as a plain table.")
    if layout.format.note:
        notice(f"{path} is {layout.format.title}. {layout.format.note}")
    if layout.header.line is None and hints.header_row != 0:
        notice(f"{path} has no header, so its columns go by number and line {layout.header.first_row + 1} is a sample.")
    return layout


def _top(sheet: Sheet, hints: FileHints) -> list[str]:
    count = max(TITLE_LINES, hints.header_row or 0) + _SAMPLE_ROWS
    lines: list[str] = []
    for block in sheet():
        lines += block.text.split("\n", count)[:-1]
        if len(lines) >= count:
            break
    return lines[:count]


def _find_table(
    path: Path, lines: list[str], formats: list[Format], is_expected: IsExpected, hints: FileHints
) -> tuple[Header, Format] | None:
    level = [levelled(line) for line in lines]
    top = "\n".join(line[:2000] for line in level)
    formats = [format for format in formats if format.marks(top)]
    for format in formats:
        if format.places_header and hints.header_row is None:
            for number, line in enumerate(level[: TITLE_LINES + 1]):
                if format.heads(line):
                    return declared_header(lines, number, format), format
    formats = [format for format in formats if not format.places_header]

    def is_header(names: list[str]) -> bool:
        line = ",".join(names)
        return is_expected([column_key(name) for name in names]) or any(format.heads(line) for format in formats)

    header = None
    if hints.header_row == 0:
        header = without_header(lines)
    elif hints.header_row is not None:
        header = header_on(lines, hints.header_row - 1)
    if header is None:
        header = find_header(lines, is_header) or without_header(lines)
        if header is not None and header.line is None and header.first_row > TITLE_LINES:
            return None  # Its header may lie beyond the lines that are searched.
        if header is not None and hints.header_row:
            # A flag goes to every file of its command.
            notice(f"{path} has no header on line {hints.header_row}, so it is searched for one.")
    if header is None:
        return None
    line = ",".join(header.names)
    return header, next((format for format in formats if format.heads(line)), PLAIN)


def _no_table(path: Path, tops: list[list[str]], hints: FileHints) -> InputError:
    first = next((line.strip() for top in tops for line in top if line.strip()), None)
    if first is None and all(len(top) <= TITLE_LINES for top in tops):
        return InputError(f"{path}: it is empty")
    if all(len(top) <= TITLE_LINES for top in tops):
        return InputError(f"{path}: has no rows of figures; it starts with {first!r:.80}. Give a table, such as CSV")
    return InputError(
        f"{path}: no header row found in its first {TITLE_LINES} lines, which are all that is searched. "
        f"If it comes later, add {hints.flag('header_row')} N"
    )
