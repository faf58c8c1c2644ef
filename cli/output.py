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
from ..settlement.money import MICRO, to_cents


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


def figure(value: float | None, digits: int = 2) -> str:
    return "" if value is None else f"{round(value, digits) + 0.0:,.{digits}f}"


def line_name(line: str) -> str:
    """A statement's line as a person reads it: `day_ahead` is Day-ahead."""
    return line.capitalize().replace("_", "-")


def in_cents(amounts: dict[str, float]) -> list[float]:
    """To cents, and then their total, which they add up to."""
    cents = list(to_cents({name: round(amount * MICRO) for name, amount in amounts.items()}).values())
    return [amount / 100 for amount in (*cents, sum(cents))]


def print_json(document: Any) -> None:
    print(json.dumps(document, indent=2))


def span(seconds: float) -> str:
    size, unit = (3600, "h") if seconds % 3600 == 0 else (60, "min") if seconds % 60 == 0 else (1, "s")
    return f"{seconds / size:g} {unit}"


def write_csv(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Text that a spreadsheet would take for a formula gets an apostrophe in front. Numbers stay numbers."""

    def as_text(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell

    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(as_text, header))
    writer.writerows(map(as_text, row) for row in rows)


@contextmanager
def output_file(path: Path | None, sources: Iterable[Path] = ()) -> Iterator[TextIO]:
    """Standard output if there is no `path`. A file is replaced only once it is complete, and a source never."""
    if path is None:
        yield sys.stdout
        return
    if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
        raise InputError(f"--out: {path} is an input. Give another name")
    draft = path.parent / f".{path.name}.part"
    try:
        with draft.open("w", encoding="utf-8", newline="") as file:
            yield file
        draft.replace(path)
    except OSError as error:
        raise InputError(f"--out: {path} cannot be written: {error.strerror}") from None
    finally:
        if draft.is_file():
            draft.unlink()
