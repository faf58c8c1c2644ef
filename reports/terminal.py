"""Tables for a terminal, and CSV for a spreadsheet."""

import csv
import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from rich import box
from rich.console import Console
from rich.table import Table

from ..protocols import InputError
from .blocks import Block


def console(stderr: bool = False) -> Console:
    """Names come from users' files, so nothing is read as markup. Lines are left for the terminal to wrap."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


def print_table(title: str, headings: list[str], rows: list[list[str]]) -> None:
    """The first column is text, and the rest are figures. No figure is cut to fit the terminal."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="right" if index else "left")
    for row in rows:
        table.add_row(*row)
    out = console()
    out.width = 10_000
    out.print(f"\n{title}", style="bold")
    out.print(table)


def print_blocks(blocks: Iterable[Block]) -> None:
    """Their tables and text. Charts are for reports."""
    for block in blocks:
        if block["type"] == "table":
            print_table(block["title"], block["headings"], block["rows"])
        elif block["type"] == "text":
            console().print(block["text"])


def print_json(document: Any) -> None:
    print(json.dumps(document, indent=2))


def write_csv(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Text that a spreadsheet would take for a formula gets an apostrophe in front. Numbers stay numbers."""

    def as_text(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell

    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(as_text, header))
    writer.writerows(map(as_text, row) for row in rows)


@contextmanager
def output_file(path: Path | None, sources: Iterable[Path] = (), flag: str = "--out") -> Iterator[TextIO]:
    """Standard output if there is no `path`. A file is replaced only once it is complete, and a source never."""
    if path is None:
        yield sys.stdout
        return
    if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
        raise InputError(f"{flag}: {path} is an input. Give another name")
    draft = path.parent / f".{path.name}.part"
    try:
        with draft.open("w", encoding="utf-8", newline="") as file:
            yield file
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{flag}: {path} cannot be written: {error.strerror}") from None
    finally:
        if draft.is_file():
            draft.unlink()
