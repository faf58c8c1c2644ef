"""Any data file as blocks of delimited text, so that workbooks and Parquet go through the same checks as CSV."""

import csv
import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

from ...errors import InputError, first_line, suggest
from ..hints import FileHints
from ..text import Opener, check_is_text, check_size, from_windows_1252, marked_encoding, opener_of

BLOCK_CHARACTERS = 2**21
MAX_LINE_CHARACTERS = 2**22
MAX_LINES_IN_A_CELL = 20
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class Block:
    """Whole lines, each ended by a line feed. `legacy` says that the encoding is a guess."""

    text: str
    legacy: bool = False


Sheet = Callable[[], Iterator[Block]]  # Each call starts again from the top.


def open_sheets(path: Path, hints: FileHints) -> dict[str, Sheet]:
    """Each sheet by its name. A file that is no workbook is one sheet."""
    opener = opener_of(path)
    with opener() as file:
        start = file.read(8)
    if start.startswith(b"PAR1"):
        return {"": partial(_parquet_blocks, path, opener)}
    if not start.startswith(_WORKBOOKS):
        return {"": partial(_text_blocks, path, opener, marked_encoding(start, hints.encoding))}
    with _reading(path, "a workbook"):
        texts = _workbook_texts(opener)
    if hints.sheet is not None and len(texts) > 1:
        if hints.sheet not in texts:
            raise InputError(f"{path}: has no sheet '{hints.sheet}'; {suggest(hints.sheet, texts)}")
        texts = {hints.sheet: texts[hints.sheet]}
    return {name: partial(iter, [Block(text)]) for name, text in texts.items()}


def _text_blocks(path: Path, opener: Opener, encoding: str | None) -> Iterator[Block]:
    errors = "replace" if encoding else "surrogateescape"
    with io.TextIOWrapper(opener(), encoding or "utf-8", errors) as file:
        while text := file.read(BLOCK_CHARACTERS):
            check_is_text(path, text)
            text += _rest_of_row(path, file, text)
            legacy = False
            if not text.isascii():
                try:
                    text.encode()
                except UnicodeEncodeError:
                    text = from_windows_1252(text.encode(errors="surrogateescape"))
                    legacy = True
                text = text.replace("\ufeff", "")
            yield Block(text if text.endswith("\n") else text + "\n", legacy)


def _rest_of_row(path: Path, file: io.TextIOWrapper, text: str) -> str:
    """To the end of the line, and further if that is inside quotes."""
    rest = ""
    quotes = text.count('"') if '"' in text else 0
    for _ in range(MAX_LINES_IN_A_CELL):
        line = file.readline(MAX_LINE_CHARACTERS)
        if len(line) == MAX_LINE_CHARACTERS:
            raise InputError(f"{path}: has a line of over {MAX_LINE_CHARACTERS:,} characters. Give each time a row")
        rest += line
        quotes += line.count('"')
        if quotes % 2 == 0:
            break
    return rest


@contextmanager
def _reading(path: Path, what: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The libraries have many of their own.
        raise InputError(f"{path}: cannot be read as {what}: {first_line(error)}. Save it again, or as CSV") from None


def _workbook_texts(opener: Opener) -> dict[str, str]:
    from python_calamine import CalamineWorkbook

    with opener() as file:
        book = CalamineWorkbook.from_filelike(io.BytesIO(file.read()))
    texts = {}
    for name in book.sheet_names:
        text = io.StringIO()
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        csv.writer(text, lineterminator="\n").writerows(map(_as_text, row) for row in rows)
        texts[name] = text.getvalue()
    return texts


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime):
        # A time filled down a column gathers rounding errors of a few milliseconds.
        whole = (cell + timedelta(seconds=0.5)).replace(microsecond=0)
        return (whole if abs(whole - cell) < timedelta(seconds=0.005) else cell).isoformat()
    return f"{cell:.15g}" if isinstance(cell, float) else " ".join(str(cell).split())


def _parquet_blocks(path: Path, opener: Opener) -> Iterator[Block]:
    import pyarrow as pa
    from pyarrow import csv as arrow_csv
    from pyarrow import parquet

    with _reading(path, "Parquet"), opener() as stored:
        file = parquet.ParquetFile(stored)
        kept = {field.name: field.name for field in file.schema_arrow if not pa.types.is_nested(field.type)}
        if (unnamed := "__index_level_0__") in kept:  # pandas' index.
            kept[unnamed] = "time" if pa.types.is_timestamp(file.schema_arrow.field(unnamed).type) else ""
        check_size(path, file.metadata.num_rows * len(kept))  # Each cell takes a character at least.
        yield Block(",".join('"' + name.replace('"', '""') + '"' for name in kept.values()) + "\n")
        size = 0
        for batch in file.iter_batches(columns=list(kept)):
            text = io.BytesIO()
            arrow_csv.write_csv(batch, text, arrow_csv.WriteOptions(include_header=False))
            size += text.tell()
            check_size(path, size)
            yield Block(text.getvalue().decode())
