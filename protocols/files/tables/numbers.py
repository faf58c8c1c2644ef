"""Numbers as people and spreadsheets write them: with a decimal point or comma, and with thousands grouped or not."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from .cells import MISSING

pc: Any = compute  # Its functions are made at import, where a type checker cannot see them.

_PLAIN = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_UNCLEAR = r"[-+]?[1-9]\d{0,2}[,.]\d{3}"
_SPACE = "[ '\u00a0\u202f\u2019]"


@dataclass(frozen=True)
class Numbers:
    """`values` is NaN where a cell is no number. The masks say which of those cells are what."""

    values: np.ndarray
    missing: np.ndarray
    other_mark: np.ndarray
    unclear: np.ndarray


def like(texts: Any, pattern: str) -> np.ndarray:
    """Which of these pyarrow strings match the pattern in full."""
    return np.asarray(pc.match_substring_regex(texts, f"^(?:{pattern})$"))


def distinct(cells: pa.ChunkedArray) -> tuple[np.ndarray, pa.Array]:
    """Each row's code, and the trimmed text that each code stands for. Long files repeat themselves."""
    encoded = pc.dictionary_encode(cells)
    if not encoded.num_chunks:
        return np.zeros(0, np.int32), pa.array([], pa.string())
    codes = np.concatenate([np.asarray(chunk.indices) for chunk in encoded.chunks])
    return codes, pc.utf8_trim_whitespace(encoded.chunks[-1].dictionary)


def to_numbers(cells: pa.ChunkedArray, separator: str, mark: str | None = None) -> Numbers:
    """`mark` is the decimal mark if the user gave one. Otherwise the column's own cells must show it."""
    if mark == "." or (mark is None and separator != ";"):
        plain = _plain_numbers(cells)
        if plain is not None:
            return plain
    codes, texts = distinct(cells)
    missing = np.asarray(pc.is_in(pc.utf8_lower(texts), pa.array(MISSING)))
    texts = pc.replace_substring(texts, "\u2212", "-")
    spaced = like(texts, rf"[-+]?\d{{1,3}}({_SPACE}\d{{3}})+([.,]\d*)?")
    if spaced.any():
        texts = pc.if_else(spaced, pc.replace_substring_regex(texts, _SPACE, ""), texts)

    # A cell such as 1,234 shows neither mark.
    either = like(texts, _UNCLEAR)
    grouped, shows = {}, {}
    for own, other in (".,", ",."):
        grouped[own] = like(texts, rf"[-+]?[1-9]\d{{0,2}}(\{other}\d{{3}})+(\{own}\d+)?")
        shows[own] = (like(texts, rf"[-+]?\d*\{own}\d+([eE][-+]?\d+)?") | grouped[own]) & ~either
    unclear = np.zeros(len(texts), bool)
    if mark is None:
        points, commas = (np.count_nonzero(shows[own][codes]) for own in ".,")
        usual = "," if separator == ";" else "."
        mark = usual if points == commas else "." if points > commas else ","
        # Unless something else is grouped, the other mark is as likely a slip as a thousand.
        if not (grouped[mark] & ~either).any():
            unclear = either & grouped[mark]
    other = "," if mark == "." else "."
    texts = pc.if_else(grouped[mark], pc.replace_substring(texts, other, ""), texts)
    values = _cast(pc.replace_substring(texts, mark, "."))
    values[shows[other] | unclear] = np.nan
    return Numbers(values[codes], missing[codes], shows[other][codes], unclear[codes])


def _plain_numbers(cells: pa.ChunkedArray) -> Numbers | None:
    """The quick way, for a column in which no number has a comma, a space or a typographic minus."""
    values = np.empty(len(cells))
    missing = np.zeros(len(cells), bool)
    start = 0
    for chunk in cells.chunks:
        own = values[start : start + len(chunk)]
        try:
            own[:] = chunk.cast(pa.float64())
        except pa.ArrowInvalid:
            own[:] = _cast(pc.utf8_trim_whitespace(chunk))
        if (odd := np.flatnonzero(~np.isfinite(own))).size:
            texts = pc.utf8_lower(pc.utf8_trim_whitespace(chunk.take(odd)))
            if like(texts, rf"[-+\d.,e]*(,|\d{_SPACE})\d[-+\d.,e]*({_SPACE}[\d.,]+)*|" + "\u2212.*").any():
                return None
            own[odd] = np.nan
            missing[start + odd] = np.asarray(pc.is_in(texts, pa.array(MISSING)))
        start += len(chunk)
    none = np.zeros(len(cells), bool)
    return Numbers(values, missing, none, none)


def _cast(texts: pa.Array) -> np.ndarray:
    values = np.array(pc.if_else(like(texts, _PLAIN), texts, "nan").cast(pa.float64()))
    values[np.isinf(values)] = np.nan
    return values
