"""Any data file as delimited text, so that workbooks and Parquet go through the same checks as CSV."""

import csv
import io
from collections.abc import Callable
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from ..errors import InputError, first_line, suggest
from .hints import FileHints
from .text import check_size, decode, read_bytes

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_sheets(path: Path, hints: FileHints) -> tuple[dict[str, str], bool]:
    """Each sheet's text by its name, and whether the encoding is a guess. Other files are one sheet."""
    data = read_bytes(path)
    if data.startswith(_WORKBOOKS):
        sheets = _convert(path, _from_workbook, data, "a workbook")
        if hints.sheet is None or len(sheets) == 1:
            return sheets, False
        if hints.sheet not in sheets:
            raise InputError(f"{path}: has no sheet '{hints.sheet}'; {suggest(hints.sheet, sheets)}")
        return {hints.sheet: sheets[hints.sheet]}, False
    if data.startswith(b"PAR1"):
        return _convert(path, _from_parquet, data, "Parquet"), False
    text, legacy = decode(path, data, hints.encoding)
    return {"": text}, legacy


def _convert(path: Path, read: Callable[[Path, bytes], dict[str, str]], data: bytes, what: str) -> dict[str, str]:
    try:
        return read(path, data)
    except InputError:
        raise
    except Exception as error:  # The libraries have many of their own.
        raise InputError(f"{path}: cannot be read as {what}: {first_line(error)}. Save it again, or as CSV") from None


def _from_workbook(_: Path, data: bytes) -> dict[str, str]:
    from python_calamine import CalamineWorkbook

    book, sheets = CalamineWorkbook.from_filelike(io.BytesIO(data)), {}
    for name in book.sheet_names:
        text = io.StringIO()
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        csv.writer(text, lineterminator="\n").writerows(map(_as_text, row) for row in rows)
        sheets[name] = text.getvalue()
    return sheets


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime):
        # A time filled down a column gathers rounding errors of a few milliseconds.
        whole = (cell + timedelta(seconds=0.5)).replace(microsecond=0)
        return (whole if abs(whole - cell) < timedelta(seconds=0.005) else cell).isoformat()
    return f"{cell:.15g}" if isinstance(cell, float) else " ".join(str(cell).split())


def _from_parquet(path: Path, data: bytes) -> dict[str, str]:
    import pyarrow as pa
    from pyarrow import csv as arrow_csv
    from pyarrow import parquet

    file, text = parquet.ParquetFile(pa.BufferReader(data)), io.BytesIO()
    kept = {field.name: field.name for field in file.schema_arrow if not pa.types.is_nested(field.type)}
    if (unnamed := "__index_level_0__") in kept:  # pandas' index.
        kept[unnamed] = "time" if pa.types.is_timestamp(file.schema_arrow.field(unnamed).type) else ""
    text.write((",".join('"' + name.replace('"', '""') + '"' for name in kept.values()) + "\n").encode())
    for batch in file.iter_batches(columns=list(kept)):
        arrow_csv.write_csv(batch, text, arrow_csv.WriteOptions(include_header=False))
        check_size(path, text.tell())
    return {"": text.getvalue().decode()}
