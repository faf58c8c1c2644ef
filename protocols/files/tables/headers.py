"""Finds a table in the lines at the top of a file: its separator, its header, and the rows of units under that."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from .cells import SEPARATORS, SPACES, SPACES_BUT_IN_STAMPS, Kind, column_key, kind_of, split
from .formats import Format
from .units import is_unit

TITLE_LINES = 300
_CELLS_JUDGED = 40
_MOST_TEXT_ROWS = 3
_EXPECTED_WEIGHT = 20  # A header with the names that are looked for counts as much as this many times its rows.
_STATISTICS = {"smp", "avg", "std", "max", "min", "tot", "wvc", "mean"}  # Loggers say how each column was sampled.
_PLAIN_TIMES = {"time", "date", "timestamp", "datetime"}
_RULE = re.compile(r'[-=_+#\s,;|"]*')

IsExpected = Callable[[list[str]], bool]  # Takes a line's cells.


@dataclass(frozen=True)
class Header:
    """Lines count from 0, and `line` is None if there is no header. `units` goes by position, as `names` does.

    `expected` says that the names are those that were looked for. `passed` are rows under it that hold no sample.
    """

    line: int | None
    first_row: int
    separator: str
    names: list[str]
    units: list[str] = field(default_factory=list)
    expected: bool = False
    passed: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class _Row:
    cells: list[str]
    kinds: list[Kind]

    @property
    def has_figures(self) -> bool:
        return not {"date", "clock", "number"}.isdisjoint(self.kinds)

    @property
    def width(self) -> int:
        """Without the empty cells at its end."""
        return max((index + 1 for index, cell in enumerate(self.cells) if cell), default=0)

    def is_like(self, other: "_Row") -> bool:
        pairs = zip(self.kinds, other.kinds, strict=False)
        return len(self.cells) == len(other.cells) and all(a == b or "missing" in (a, b) for a, b in pairs)


class _Page:
    """The lines at the top of a file, split at one separator."""

    def __init__(self, lines: list[str], separator: str) -> None:
        self.lines = lines
        self.separator = separator
        self.spaced = separator in (SPACES, SPACES_BUT_IN_STAMPS)
        self.rows = [self._row(line) for line in lines]
        self.rows_from = self._count_rows()

    def _row(self, line: str) -> _Row:
        cells = split(line.lstrip("#% ") if not line.startswith("#N/A") else line, self.separator)
        return _Row(cells, [kind_of(cell) for cell in cells[:_CELLS_JUDGED]])

    def _count_rows(self) -> dict[int, int]:
        """For each row of figures, how many there are from it to the end of its table.

        A line of text ends a table unless the rows on both sides of it are alike.
        """
        counts: dict[int, int] = {}
        below = None
        text_between = False
        for number in reversed(range(len(self.rows))):
            row = self.rows[number]
            if not row.has_figures:
                text_between = text_between or "text" in row.kinds
                continue
            counts[number] = 1
            if below is not None and (not text_between or row.is_like(self.rows[below])):
                counts[number] += counts[below]
            below = number
            text_between = False
        return counts

    def first_figures(self, start: int) -> int | None:
        return next((number for number in range(start, len(self.rows)) if number in self.rows_from), None)

    def may_head(self, number: int) -> bool:
        """Names may be numbers, as in 'time,1,2', but then the line is unlike the row under it."""
        row = self.rows[number]
        line = self.lines[number]
        if "date" in row.kinds or _RULE.fullmatch(line) or set(row.kinds) == {"missing"}:
            return False
        if self.spaced and re.search("[,;|]", line):
            return False
        if len(row.cells) == 1 and (self.separator not in (",", SPACES_BUT_IN_STAMPS) or re.search(r"[\t;|]", line)):
            return False
        if not row.has_figures:
            return True
        if (below := self.first_figures(number + 1)) is None:
            return False
        under = self.rows[below]
        pairs = zip(row.kinds, under.kinds, strict=False)
        named = any(own == "text" and other in ("date", "clock", "number") for own, other in pairs)
        return named or (row.cells[0] == "" and under.cells[0] != "")

    def header_at(self, number: int, expected: bool) -> Header:
        """With the rows of units and of other text that lie between it and the figures."""
        header = Header(number, number + 1, self.separator, self.rows[number].cells, expected=expected)
        for index in range(number + 1, len(self.rows)):
            row = self.rows[index]
            figures = [
                cell for cell, kind in zip(row.cells, row.kinds, strict=False) if kind not in ("text", "missing")
            ]
            is_units = any(map(is_unit, row.cells)) and _PLAIN_TIMES.isdisjoint(map(column_key, row.cells))
            if is_units and not header.units and set(figures) <= {"1"}:
                header = replace(header, first_row=index + 1, units=row.cells)
            elif figures:
                if header.units and self._is_heights(index):
                    header = replace(header, first_row=index + 1, passed=[*header.passed, index])
                break
            elif "text" not in row.kinds:
                continue
            elif {cell.lower() for cell in row.cells} <= {"", *_STATISTICS}:
                header = replace(header, first_row=index + 1)
            elif len(header.names) == 1 and expected:
                break  # It is the first sample, and has a step of its own.
            else:
                header = replace(header, first_row=index + 1, passed=[*header.passed, index])
                if len(header.passed) > _MOST_TEXT_ROWS:
                    break
        return header

    def _is_heights(self, number: int) -> bool:
        """In a table with no times: whole numbers, some repeated, and far above what their columns go on to hold."""
        cells = self.rows[number].cells[: self.rows[number].width]
        below = [row.cells for row in self.rows[number + 1 : number + 50] if row.width == len(cells)]
        if len(below) < 2 or len(set(cells)) == len(cells) or not all(re.fullmatch(r"[1-9]\d{0,2}", c) for c in cells):
            return False
        for height, column in zip(cells, zip(*below, strict=False), strict=False):
            is_plain = all(re.fullmatch(r"-?\d+(\.\d+)?", cell) for cell in column)
            if is_plain and int(height) >= 10 and int(height) > 4 * max(abs(float(cell)) for cell in column):
                return True
        return False

    def weigh(self, header: Header) -> float:
        """How many rows speak for a header. It is 0 for a line that heads no table."""
        names = self.rows[header.line or 0]
        if (first := self.first_figures(header.first_row)) is None:
            return 0.5 if header.expected and not self.spaced and header.first_row == len(self.rows) else 0
        for index in header.passed:
            passed = self.rows[index]
            is_another = not _PLAIN_TIMES.isdisjoint(map(column_key, passed.cells)) or passed.width > names.width
            if not passed.has_figures and (is_another or len(header.passed) > _MOST_TEXT_ROWS or not header.expected):
                return 0
        rows = self.rows[first : first + 3]
        if self.spaced:
            fits = any(len(row.cells) == len(header.names) for row in rows)
        else:
            fits = any(min(2, names.width) <= len(row.cells) and row.width <= len(header.names) for row in rows)
            fits = fits and 2 * sum(map(bool, header.names)) >= min(rows[0].width, 3)
        if not fits and (self.spaced or not header.expected):
            return 0
        return self.rows_from[first] * (_EXPECTED_WEIGHT if header.expected else 1) * (1 if fits else 0.1)

    def with_unnamed_index(self, header: Header) -> Header:
        """R's tables and pandas' printed ones leave the first column out of the header altogether.

        Between commas, a cell too many is more often a decimal comma, so there the names must be quoted as R's are.
        """
        first = self.first_figures(header.first_row)
        if first is None or not header.names[0] or any(re.search("(?i)time|date", name) for name in header.names):
            return header
        if self.separator not in ("\t", SPACES_BUT_IN_STAMPS) and not self.lines[header.line or 0].startswith('"'):
            return header
        row = self.rows[first]
        if row.width == len(header.names) + 1 and row.kinds[0] == "date":
            return replace(header, names=["", *header.names], units=["", *header.units])
        return header


def _pages(lines: list[str]) -> Iterator[_Page]:
    text = "\n".join(lines)
    delimited = sum(bool(re.search("[,;|]", line)) for line in lines[-20:]) > 15
    for separator in SEPARATORS:
        spaced = separator in (SPACES, SPACES_BUT_IN_STAMPS)
        if separator == "," or (separator[0] in text and not (spaced and delimited)):
            yield _Page(lines, separator)


def find_header(lines: list[str], is_expected: IsExpected) -> Header | None:
    """Titles and metadata use a header's words too. The header is the line with the most rows of figures under it."""
    ranked = []
    for page in _pages(lines):
        for number in filter(page.may_head, range(min(len(lines), TITLE_LINES + 1))):
            header = page.with_unnamed_index(page.header_at(number, is_expected(page.rows[number].cells)))
            if weight := page.weigh(header):
                rank = (weight, -len(header.passed), len(header.names) > 1, not page.spaced, -number)
                ranked.append((rank, header))
    return max(ranked, key=lambda one: one[0])[1] if ranked else None


def header_on(lines: list[str], number: int) -> Header | None:
    """The header on a line that the user names, or None if that line cannot be one."""
    ranked = []
    for page in _pages(lines[number:]):
        if page.rows and page.may_head(0):
            header = page.with_unnamed_index(page.header_at(0, expected=True))
            ranked.append(((page.weigh(header), len(header.names) > 1, not page.spaced), header))
    if not ranked:
        return None
    header = max(ranked, key=lambda one: one[0])[1]
    passed = [number + index for index in header.passed]
    return replace(header, line=number, first_row=number + header.first_row, passed=passed)


def without_header(lines: list[str]) -> Header | None:
    """A table that starts at the first row with the usual number of cells, and in which figures outnumber words."""
    ranked = []
    for page in _pages(lines):
        rows = {
            n: page.rows[n] for n in page.rows_from if page.rows[n].kinds.count("text") * 2 < len(page.rows[n].kinds)
        }
        if rows:
            width, count = Counter(len(row.cells) for row in rows.values()).most_common(1)[0]
            first = min(number for number, row in rows.items() if len(row.cells) == width)
            rank = (count, width > 1, not page.spaced, page.separator == SPACES_BUT_IN_STAMPS)
            ranked.append((rank, Header(None, first, page.separator, [""] * width)))
    return max(ranked, key=lambda one: one[0])[1] if ranked else None


def declared_header(lines: list[str], number: int, format: Format) -> Header:
    """The header of a format that says what lies under its line `number`."""
    below = [index for index in range(number + 1, len(lines)) if not _RULE.fullmatch(lines[index])]
    under = dict(zip(format.rows_under, below, strict=False))
    first_row = below[len(format.rows_under)] if len(below) > len(format.rows_under) else len(lines)
    example = lines[min(first_row, len(lines) - 1)]
    separator = next((mark for mark in SEPARATORS if mark in example), ",")
    names = format.names or split(lines[number].lstrip("#% "), separator)
    names = names + [""] * (len(split(example, separator)) - len(names))
    if "height" in under:
        heights = split(lines[under["height"]], separator) + [""] * len(names)
        names = [f"{name} {height}m" if height else name for name, height in zip(names, heights, strict=False)]
    units = split(lines[under["unit"]], separator) if "unit" in under else []
    return Header(number, first_row, separator, names, units, expected=True)


def title_facts(titles: list[str]) -> dict[str, str]:
    """By key: from `key: value`, from `key,value,key,value`, and from a row of keys over a row of values."""
    facts: dict[str, str] = {}
    rows = [[cell.strip(' "#') for cell in re.split(r"[,;\t=]|:\s", line.rstrip(",;\t"))] for line in titles]
    rows = [row for row in rows if any(row)]
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        is_keys = 2 < len(below) <= len(row) and all(kind_of(cell) == "text" for cell in row)
        values = below if is_keys else row[1:]
        facts |= {column_key(key): value for key, value in zip(row, values, strict=False)}
    return facts
