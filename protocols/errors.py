"""The one exception for input that a user can mend, and the words for it."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Its message names the place, the cause and the cure. Commands print it and exit with 2."""


def first_line(error: BaseException) -> str:
    """For a status or a report: a driver's message can run to many lines."""
    return str(error).partition("\n")[0]


def suggest(word: str, choices: Iterable[str]) -> str:
    known = list(choices)
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(known)}"
