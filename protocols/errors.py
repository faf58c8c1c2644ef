"""The one exception for input that a user can mend, the warning for what was assumed, and the words for them."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Its message names the place, the cause and the cure. Commands print it and exit with 2."""


class Notice(UserWarning):
    """Input was read on an assumption that its user should know of."""


def notice(text: str) -> None:
    warnings.warn(text, Notice, stacklevel=2)


@contextmanager
def noticed() -> Iterator[list[str]]:
    """Collects the notices in place of showing them. The list is filled at the end."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=Notice) as caught:
        yield texts
    texts += [str(one.message) for one in caught or () if one.category is Notice]


def first_line(error: BaseException) -> str:
    """For a status or a report: a driver's message can run to many lines."""
    return str(error).partition("\n")[0]


def suggest(word: str, choices: Iterable[str]) -> str:
    known = list(choices)
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(known)}"
