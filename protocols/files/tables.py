"""The one reader of users' tables. Cells stay text until a column is asked for, and keep their line for messages."""

import contextlib
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from ..errors import InputError, notice, suggest
from .containers import read_sheets
from .headers import SPACES, Header, column_key, find_header
from .hints import FileHints
from .numbers import MISSING, to_numbers
from .units import UNITS, unit_in_name, unit_named

TEXT = pd.StringDtype("pyarrow")


@dataclass(frozen=True)
class Table:
    """`cells` has the file's own column names, and its line numbers as the index. `legacy` is a guessed encoding."""

    path: Path
    cells: pd.DataFrame
    header: Header
    hints: FileHints
    legacy: bool = False

    @property
    def columns(self) -> list[str]:
        return list(self.cells.columns)

    def only(self, columns: Sequence[str], rows: np.ndarray | slice = slice(None)) -> "Table":
        return replace(self, cells=self.cells.iloc[rows].loc[:, list(columns)])

    def find(self, *keys: str) -> str | None:
        """The first column that has one of these keys, in the keys' order. A unit in brackets is no part of a key."""
        for key in keys:
            for name in self.columns:
                if key in (column_key(name), column_key(re.sub(r"[\[(].*", "", name))):
                    return name
        return None

    def unit(self, column: str) -> str | None:
        """As the file spells it, under the column's name or in it."""
        return self.header.units.get(column, "").strip("[]()-") or unit_in_name(column)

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
        return codes, pd.Series(texts, dtype=TEXT).str.strip()

    def labels(self, column: str) -> tuple[np.ndarray, list[str]]:
        """Each row's code, and the names in the order in which they first appear."""
        codes, texts = self.distinct(column)
        self.refuse((texts == "").to_numpy(bool)[codes], column, "names nothing. Fill it in, or remove the row")
        merged, names = pd.factorize(texts)
        self.check_names(names.tolist())
        return merged[codes], names.tolist()

    def check_names(self, names: Sequence[str]) -> None:
        cure = f"Save the file as UTF-8, or add {self.hints.flag('encoding')} NAME"
        for name in names:
            if "\ufffd" in name:
                raise InputError(f"{self.path}: the name {name!r} is in an unknown code page. {cure}")
        if self.legacy and (name := next((name for name in names if not name.isascii()), None)):
            notice(f"{self.path} is read as Windows-1252, which gives {name!r}. If that is wrong: {cure}.")

    def numbers(self, column: str, allow_missing: bool = False) -> np.ndarray:
        """Finite numbers, with NaN for the missing ones where those are allowed."""
        if self.header.separator != ";":
            with contextlib.suppress(pa.ArrowInvalid):  # The quick way, for the usual file.
                values = np.array(pa.array(self.cells[column]).cast(pa.float64()))
                if np.isfinite(values).all():
                    return values
        codes, texts = self.distinct(column)
        values = to_numbers(texts, self.header.separator, lambda bad, why: self.refuse(bad[codes], column, why))
        bad = ~np.isfinite(values)
        if allow_missing:
            bad &= ~texts.str.lower().isin(MISSING).to_numpy(bool)
        self.refuse(bad[codes], column, "is not a number. Write a plain one, such as 1234.5")
        return values[codes]

    def numbers_in(self, unit: str, column: str, allow_missing: bool = False, is_id: bool = False) -> np.ndarray:
        """Converted to `unit` if the file gives another of its kind. In an id such as `farm_mw`, nothing is a unit."""
        bare = is_id and column not in self.header.units and not re.search(r"[\[(]", column)
        own = unit_named((not bare and self.unit(column)) or unit) or unit
        if UNITS[own][0] != UNITS[unit][0]:
            raise InputError(f"{self.path}: {column}: is in {own}, and {UNITS[unit][0]} is needed. Give {unit}")
        return self.numbers(column, allow_missing) * (UNITS[own][1] / UNITS[unit][1])


def read_table(path: Path, is_header: Callable[[list[str]], bool], expected: str, hints: FileHints) -> Table:
    """Skip to the row whose column keys satisfy `is_header`. `expected` says what that row should name."""
    sheets, legacy = read_sheets(path, hints)
    headers = {name: header for name, text in sheets.items() if (header := find_header(text, is_header))}
    if not headers:
        first = next((line[0] for text in sheets.values() if (line := re.search(r"\S.*", text))), None)
        found = f"it starts with {first[:80]!r}" if first else "it is empty"
        raise InputError(f"{path}: no header row found; {found}. It needs {expected}")
    if len(headers) > 1:
        raise InputError(
            f"{path}: several sheets could be meant. Pick one with {hints.flag('sheet')} {', '.join(headers)}"
        )
    [(sheet, header)] = headers.items()
    names = header.names
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise InputError(f"{path}, line {header.line + 1}: two columns are named '{twice[0]}'. Rename or remove one")

    cells = _parse(path, "".join(sheets.pop(sheet).split("\n", header.first_row)[header.first_row :]), header)
    cells = cells.set_axis(cells.index + header.first_row + 1)
    table = Table(
        path,
        cells.loc[~cells.index.isin(_blank_rows(cells))].set_axis([*names, ""][: cells.shape[1]], axis=1),
        header,
        hints,
        legacy,
    )
    if table.cells.empty:
        raise InputError(f"{path}: there are no rows under the header on line {header.line + 1}")
    if cells.shape[1] > len(names) and (wide := np.flatnonzero(table.cells.iloc[:, -1] != "")).size:
        raise table.fault(wide[0], _too_wide(names))
    return _filtered(replace(table, cells=table.cells.loc[:, [bool(name) for name in table.columns]]))


def _parse(path: Path, body: str, header: Header) -> pd.DataFrame:
    """A row for each line. pyarrow is several times the quicker, and pandas takes rows of any length."""
    width, separator = len(header.names), header.separator
    if separator == SPACES:
        if not {"date", "time"} <= set(map(column_key, header.names)):
            body = re.sub(r"(\d+[-/.]\d+[-/.]\d+ +\d+:\S+)", r'"\1"', body)
        separator = r"\s+"
    elif f'{separator} "' not in body:
        names = list(map(str, range(width)))
        with contextlib.suppress(pa.ArrowInvalid):
            return csv.read_csv(
                pa.BufferReader(body.encode()),
                csv.ReadOptions(column_names=names),
                csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
                csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
            ).to_pandas(types_mapper=lambda _: TEXT)
    try:
        # The empty row stops pandas from taking surplus cells of the first row for an index.
        return pd.read_csv(
            io.StringIO('""\n' + body),
            sep=separator,
            names=range(width + 1),
            dtype=TEXT,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).iloc[1:].reset_index(drop=True)  # fmt: skip
    except pd.errors.ParserError as error:
        if at := re.search(r"in line (\d+)", str(error)):
            raise InputError(f"{path}, line {header.first_row + int(at[1]) - 1}: {_too_wide(header.names)}") from None
        raise InputError(f"{path}: a quotation mark is opened and never closed") from None


def _filtered(table: Table) -> Table:
    for key, wanted in table.hints.where.items():
        if (column := table.find(column_key(key))) is None:
            notice(f"{table.path} has no column '{key}', so all of its rows count.")
            continue
        codes, texts = table.distinct(column)
        if not (chosen := (texts == wanted).to_numpy(bool)).any():
            raise InputError(f"{table.path}: no row has {column} '{wanted}'; {suggest(wanted, texts[:20])}")
        table = table.only([name for name in table.columns if name != column], chosen[codes])
    return table


def _blank_rows(cells: pd.DataFrame) -> pd.Index:
    for column in cells:
        cells = cells.loc[(cells[column].str.strip() == "").to_numpy(bool)]
    return cells.index


def _too_wide(names: list[str]) -> str:
    return f"has more cells than the header's {len(names)}. Put quotes around any value that contains the separator"
