"""The lines of an OpenDSS script, cut into words as the engine cuts them."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_TOKEN = re.compile(
    r"""[ \t]*(?:
        (?P<quoted>"[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?)
        |(?P<bare>(?:[^ \t,=!/]|/(?!/))*)
    )[ \t]*(?P<end>[,=]?)""",
    re.VERBOSE,
)


class Word(NamedTuple):
    """`name=value`, or a value alone. The engine does arithmetic on a number only if it is `quoted`."""

    name: str
    value: str
    quoted: bool = False

    def __str__(self) -> str:
        """As one word to the engine, whatever the value holds."""
        value = self.value
        if self.quoted or not re.fullmatch(r"[^\s,=!\"'(\[{]+", value) or "//" in value:
            pairs = [f"{start}{value}{end}" for start, end in _QUOTES.items() if end not in value]
            if not pairs:
                raise ValueError(f"{value[:40]} has every kind of quote and bracket in it. Remove some")
            value = pairs[0]
        return f"{self.name}={value}" if self.name else value


def lines_of(text: str) -> Iterator[tuple[int, str]]:
    """Each line and its number, but for those of block comments, which start and end with whole lines."""
    in_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip().removesuffix("\x1a")  # DOS ended files with that.
        in_comment = in_comment or line.startswith("/*")
        if not in_comment:
            yield number, line
        elif "*/" in line:
            in_comment = False


def words_of(line: str) -> list[Word]:
    """Up to the line's end or its comment."""
    words = []
    name = ""
    position = 0
    while (token := _TOKEN.match(line, position)) and token.end() > position:
        position = token.end()
        quoted = token["quoted"]
        value = quoted[1:].removesuffix(_QUOTES[quoted[0]]) if quoted else token["bare"]
        if token["end"] == "=" and not name:
            name = value
        elif value or quoted or name:
            words.append(Word(name, value, bool(quoted)))
            name = ""
    return words


def spelled_out(short: str, names: Iterable[str]) -> str | None:
    """The engine takes a name whole, or else as the start of the first of its own that fits. All are in lower case."""
    fitting = [name for name in names if name.startswith(short)]
    if not short or not fitting:
        return None
    return short if short in fitting else fitting[0]
