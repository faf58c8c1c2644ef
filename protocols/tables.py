"""Delimited text as people and spreadsheets save it. Cells stay text until a column is asked for."""

import contextlib
import csv
import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from .errors import InputError
from .text import read_text

NOT_UTF8 = "is in an unknown code page. Save the file as UTF-8"
_PREAMBLE_LINES = 100
_MISSING = ["", "nan", "na", "n/a", "#n/a", "null", "none"]
_DECIMAL_COMMA = r"[-+]?\d*,\d+(?:[eE][-+]?\d+)?"
_MAYBE_THOUSANDS = r"[-+]?[1-9]\d{0,2}[,.]\d{3}"


def column_key(name: str) -> str:
    """A column's name with case, spaces and punctuation levelled: 'Actual (MWh)' is 'actual_mwh'."""
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


@dataclass(frozen=True)
class Table:
    """`cells` has the file's own column names, and its line numbers as the index."""

    path: Path
    cells: pd.DataFrame
    separator: str

    @property
    def columns(self) -> list[str]:
        return list(self.cells.columns)

    def find(self, *keys: str) -> str | None:
        """The first column that has one of these keys, in the keys' order."""
        return next((name for key in keys for name in self.columns if column_key(name) == key), None)

    def fault(self, row: int, message: str) -> InputError:
        """An error for the row at position `row`."""
        return InputError(f"{self.path}, line {self.cells.index[row]}: {message}")

    def refuse(self, bad: np.ndarray | pd.Series, column: str, why: str) -> None:
        """Raise for the first of the rows marked `bad`, if any."""
        if (rows := np.flatnonzero(bad)).size:
            cell = self.cells[column].iloc[rows[0]].strip()
            raise self.fault(rows[0], f"{column}: {repr(cell[:60]) if cell else 'an empty cell'} {why}")

    def distinct(self, column: str) -> tuple[np.ndarray, pd.Series]:
        """Each row's code, and the trimmed text that each code stands for. Long files repeat themselves."""
        codes, texts = pd.factorize(self.cells[column])
        return codes, pd.Series(texts, dtype=object).str.strip()

    def labels(self, column: str) -> tuple[np.ndarray, list[str]]:
        """Each row's code, and the names in the order in which they first appear."""
        codes, texts = self.distinct(column)
        self.refuse((texts == "").to_numpy()[codes], column, "names nothing. Fill it in, or remove the row")
        self.refuse(texts.str.contains("\ufffd").to_numpy(bool)[codes], column, NOT_UTF8)
        merged, names = pd.factorize(texts)
        return merged[codes], names.tolist()

    def numbers(self, column: str, allow_missing: bool = False) -> np.ndarray:
        """Finite numbers, with NaN for the missing ones where those are allowed."""
        if self.separator != ";":
            with contextlib.suppress(ValueError):  # The quick way, for the usual file.
                if np.isfinite(values := self.cells[column].to_numpy().astype(float)).all():
                    return values
        codes, texts = self.distinct(column)
        values = np.array(pd.to_numeric(texts, errors="coerce"), dtype=float)
        if np.isnan(values).any() or self.separator == ";":
            texts = texts.str.replace("\u2212", "-")
            values = np.array(pd.to_numeric(self._with_points(column, codes, texts), errors="coerce"), dtype=float)
        bad = ~np.isfinite(values)
        if allow_missing:
            bad[bad] = ~texts.loc[bad].str.lower().isin(_MISSING)
        self.refuse(bad[codes], column, "is not a number. Write a plain one, such as 1234.5")
        return values[codes]

    def _with_points(self, column: str, codes: np.ndarray, texts: pd.Series) -> pd.Series:
        """Turn decimal commas into points, unless a mark might group thousands."""
        comma = texts.str.fullmatch(_DECIMAL_COMMA).to_numpy(bool)
        unclear = texts.str.fullmatch(_MAYBE_THOUSANDS).to_numpy(bool)
        point = texts.str.contains(".", regex=False).to_numpy(bool)
        if comma.any():
            self.refuse(point[codes], column, "has a point where other rows have a decimal comma. Use one mark")
        if self.separator == ";":
            doubt = unclear & point & ~(point & ~unclear).any()
        else:
            doubt = unclear & comma & ~(comma & ~unclear).any()
        self.refuse(doubt[codes], column, "could have a decimal mark or a thousands mark. Save without grouping")
        return texts.mask(comma, texts.str.replace(",", "."))


def read_table(path: Path, is_header: Callable[[list[str]], bool], expected: str) -> Table:
    """Skip to the row whose column keys satisfy `is_header`. `expected` says what that row should name."""
    text = read_text(path)
    lines = text.split("\n", _PREAMBLE_LINES)[:_PREAMBLE_LINES]
    headers = [(n, found) for n, line in enumerate(lines) if (found := _as_header(line, is_header))]
    if not headers:
        first = next((line.strip() for line in lines if line.strip()), None)
        found = f"it starts with {first[:80]!r}" if first else "it is empty"
        raise InputError(f"{path}: no header row found; {found}. It needs {expected}")
    # A title can use a header's words, so of those that follow one another, take the last.
    header, (separator, names) = headers[0]
    for number, found in headers[1:]:
        if not "".join(lines[header + 1 : number]).strip(" \t,;"):
            header, (separator, names) = number, found
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise InputError(f"{path}, line {header + 1}: two columns are named '{twice[0]}'. Rename or remove one")

    try:
        cells = pd.read_csv(
            io.StringIO(text.split("\n", header)[-1]),
            sep=separator,
            header=None,
            names=range(len(names) + 1),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        if at := re.search(r"in line (\d+)", str(error)):
            raise InputError(f"{path}, line {header + int(at[1])}: {_too_wide(names)}") from None
        raise InputError(f"{path}: a quotation mark is opened and never closed") from None
    cells = cells.set_axis(cells.index + header + 1).iloc[1:]
    table = Table(path, cells.drop(index=_blank_rows(cells)).set_axis([*names, ""], axis=1), separator)
    if table.cells.empty:
        raise InputError(f"{path}: there are no rows under the header on line {header + 1}")
    if (wide := np.flatnonzero(table.cells.iloc[:, -1].to_numpy() != "")).size:
        raise table.fault(wide[0], _too_wide(names))
    return Table(path, table.cells.loc[:, [bool(name) for name in table.columns]], separator)


def _as_header(line: str, is_header: Callable[[list[str]], bool]) -> tuple[str, list[str]] | None:
    for separator in "\t;,|":
        names = [
            name.strip() for name in next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))
        ]
        if sum(map(bool, names)) > 1 and is_header([column_key(name) for name in names]):
            return separator, names
    return None


def _blank_rows(cells: pd.DataFrame) -> pd.Index:
    for column in cells:
        codes, texts = pd.factorize(cells[column])
        cells = cells.loc[np.array([not text.strip() for text in texts], dtype=bool)[codes]]
    return cells.index


def _too_wide(names: list[str]) -> str:
    return f"has more cells than the header's {len(names)}. Put quotes around any value that contains the separator"
