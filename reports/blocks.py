"""The parts of a page or a report, as JSON for `static/blocks.js`. Tables and text can also go to a terminal."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

from ..settlement.money import MICRO, to_cents

Block = dict[str, Any]
Tone = Literal["", "lead", "note", "good", "warn", "bad"]


def section(title: str, blocks: Iterable[Block], wide: bool = False) -> Block:
    return {"title": title, "blocks": list(blocks), "wide": wide}


def text(words: str, tone: Tone = "") -> Block:
    return {"type": "text", "text": words, "tone": tone}


def code(words: str, folded_as: str = "") -> Block:
    return {"type": "code", "text": words, "summary": folded_as}


def tiles(values: dict[str, str]) -> Block:
    return {"type": "tiles", "tiles": list(values.items())}


def table(title: str, headings: Sequence[str], rows: Iterable[Sequence[str]], words: bool = False) -> Block:
    """The first column is text, and the rest are figures unless they are `words`."""
    return {"type": "table", "title": title, "headings": list(headings), "rows": list(map(list, rows)), "words": words}


def choice(name: str, label: str, options: dict[str, str], chosen: str) -> Block:
    return {"type": "choice", "name": name, "label": label, "options": list(options.items()), "chosen": chosen}


def figure(value: float | None, digits: int = 2) -> str:
    return "" if value is None else f"{round(value, digits) + 0.0:,.{digits}f}"


def percent(share: float | None, unknown: str = "-") -> str:
    return unknown if share is None else f"{share:.2%}"


def line_name(line: str) -> str:
    """A statement's line as a person reads it: `day_ahead` is Day-ahead."""
    return line.replace("day_ahead", "day-ahead").replace("_", " ").capitalize()


def in_cents(amounts: dict[str, float]) -> list[float]:
    """To cents, and then their total, which they add up to."""
    cents = list(to_cents({name: round(amount * MICRO) for name, amount in amounts.items()}).values())
    return [amount / 100 for amount in (*cents, sum(cents))]


def span(seconds: float) -> str:
    size, unit = (3600, "h") if seconds % 3600 == 0 else (60, "min") if seconds % 60 == 0 else (1, "s")
    return f"{seconds / size:.10g} {unit}"


def counted(number: int, noun: str) -> str:
    """As in 1 period, or 1,440 periods."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"
