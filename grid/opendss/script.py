"""Reads a user's OpenDSS files into a list of commands that are safe to run.

The engine never sees a user's line. Each is taken apart here, its command, class and properties are spelled out and
checked against `allowed`, and a new line is written from those parts. Redirects and coordinates are followed here too,
so the engine opens no file at all.
"""

import difflib
import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from ..feeder import FeederError
from . import allowed
from .engine import Command, command_names, option_names, property_names
from .words import Word, lines_of, spelled_out, words_of

_MOST_LINES = 1_000_000
_MOST_DEPTH = 50
_ITERATIONS = "set maxiterations=100 maxcontroliter=100"


class Script:
    """`read_text` raises ValueError for a file that it cannot read. Raises FeederError.

    `rated` has the elements that were given a rating, as "line.name", or "line.*" after a batch edit.
    """

    def __init__(self, master: Path, read_text: Callable[[Path], str]) -> None:
        self.commands: list[Command] = []
        self.coordinates: dict[str, tuple[float, float]] = {}
        self.files: dict[Path, None] = {}
        self.passed_over: dict[str, None] = {}
        self.notices: list[str] = []
        self.rated: set[str] = set()
        self._read_text = read_text
        self._home = self._folder = master.parent
        self._open: list[Path] = []
        self._lines = 0
        self._where = master.name, 0
        self._variables: dict[str, Word] = {}
        self._made: set[str] = set()
        self._active: tuple[str, str] | None = None
        self._follow(master)
        if "vsource.source" not in self._made:
            raise FeederError("defines no circuit. Name the master file, which has the line 'New Circuit...'")

    def _follow(self, path: Path) -> None:
        if path.resolve() in self._open or len(self._open) > _MOST_DEPTH:
            raise ValueError(f"{path.name} redirects to itself, directly or through other files. Remove the redirect")
        text = self._text(path)
        name = path.relative_to(self._home).as_posix() if path.is_relative_to(self._home) else path.name
        self._open.append(path.resolve())
        self._folder = path.parent
        for number, line in lines_of(text):
            self._where = name, number
            try:
                self._take(line)
            except FeederError:
                raise
            except ValueError as error:
                raise FeederError(f"{name}, line {number}: {error}") from None
        self._open.pop()

    def _text(self, path: Path) -> str:
        text = self._read_text(path)
        self.files[path] = None
        self._lines += text.count("\n") + 1
        if self._lines > _MOST_LINES:
            raise FeederError(f"the script is over {_MOST_LINES:,} lines long. Cut out the part that the market is on")
        return text

    def _take(self, line: str) -> None:
        words = [self._with_variables(word) for word in words_of(re.sub("^~", "~ ", line))]
        if not words:
            return
        first, *rest = words
        if first.name:  # As in "Line.one.length=2", or "length=2" for the last element.
            element, _, name = first.name.rpartition(".")
            self._edit(element, [first._replace(name=name), *rest])
            return
        verb = spelled_out(first.value.lower(), command_names())
        if verb in allowed.IDLE_COMMANDS:
            self.passed_over[verb.capitalize()] = None
        elif verb in allowed.PLAIN_COMMANDS:
            self._plain(verb, rest)
        elif verb is None:
            raise ValueError(f"'{first.value[:40]}' is no OpenDSS command{_near(first.value, command_names())}")
        else:
            self._obey(verb, rest)

    def _obey(self, verb: str, words: list[Word]) -> None:
        if verb in ("new", "edit", "batchedit", "select", "redirect", "compile", "cd") and not words:
            raise ValueError(f"a name must follow '{verb.capitalize()}'")
        match verb:
            case "new":
                self._new(words[0].value, words[1:])
            case "edit":
                self._edit(words[0].value, words[1:])
            case "more" | "m" | "~":
                self._edit("", words)
            case "batchedit":
                self._edit_many(words[0].value, words[1:])
            case "select":
                self._active = self._element(words[0].value)
            case "set":
                self._set(words)
            case "solve" | "solveall":
                self._set(words)
                self._emit("solve")
            case "redirect":
                folder = self._folder
                self._follow(self._find(words[0].value))
                self._folder = folder
            case "compile":
                self._follow(self._find(words[0].value))
            case "cd":
                self._change_folder(words[0].value)
            case "clear" | "clearall":
                self._made.clear()
                self._active = None
                self._emit("clear")
            case "var":
                self._variables |= {word.name.lower(): word for word in words if word.name}
            case "buscoords" | "latlongcoords":
                self._read_coordinates(words[0].value if words else "", swapped=verb == "latlongcoords")
            case "setbusxy":
                self._locate([word.value for word in words], swapped=False)
            case _:
                raise ValueError(
                    f"gridtick does not run '{verb.capitalize()}'. "
                    "Run the script in OpenDSS, then 'Save Circuit', and name the Master.dss that it writes"
                )

    def _plain(self, verb: str, words: list[Word]) -> None:
        if words and words[0].value.partition(".")[0].lower() in allowed.RECORDERS:
            return
        self._emit(verb, *(word._replace(name=re.sub(r"\W", "", word.name)) for word in words))

    def _new(self, element: str, words: list[Word]) -> None:
        kind, _, name = element.partition(".")
        if kind.lower() == "circuit":
            self._active = "vsource", "source"
            self._made.add("vsource.source")
            self._emit("new", Word("", f"circuit.{name}"), *self._properties("vsource", "source", words))
            self._emit(_ITERATIONS)
            return
        self._active = kind, name = self._element(element)
        if (key := f"{kind}.{name}") in self._made:
            if kind in allowed.ELEMENTS:
                self.notices.append(f"{key} is defined again in {self._where[0]}, line {self._where[1]}, and edited.")
            self._edit("", words)
        elif kind in allowed.ELEMENTS:
            self._emit("new", Word("", key), *self._properties(kind, name, words))
        else:
            self.passed_over[f"New {kind.capitalize()}"] = None
            if kind in allowed.SHAPES:
                self._emit("new", Word("", key))
        self._made.add(key)

    def _edit(self, element: str, words: list[Word]) -> None:
        if element:
            self._active = self._element(element)
        if self._active is None:
            raise ValueError("there is no element yet for this line to go on with. Start with 'New'")
        kind, name = self._active
        if kind in allowed.ELEMENTS:
            if f"{kind}.{name}" not in self._made:
                raise ValueError(f"there is no {kind}.{name} to edit. Define it first, with 'New'")
            self._emit("edit", Word("", f"{kind}.{name}"), *self._properties(kind, name, words))

    def _edit_many(self, elements: str, words: list[Word]) -> None:
        kind, _ = self._element(elements)
        if kind in allowed.ELEMENTS:
            pattern = elements.partition(".")[2]
            self._emit("batchedit", Word("", f"{kind}.{pattern}"), *self._properties(kind, "*", words))

    def _element(self, text: str) -> tuple[str, str]:
        """Its class and name. With no class it is of the last one."""
        kind, dot, name = text.lower().partition(".")
        if not dot and self._active:
            return self._active[0], kind
        if kind == "circuit":
            return "vsource", "source"
        known = allowed.ELEMENTS | allowed.SHAPES | allowed.RECORDERS
        if kind not in known:
            cure = _near(kind, known) or ". Remove it, or put a load or a generator in its place"
            raise ValueError(f"gridtick does not model '{text[:60]}'{cure}")
        return kind, name

    def _properties(self, kind: str, element: str, words: list[Word]) -> list[Word]:
        """Each with its full name. A value that has none is for the property after the last."""
        names = property_names(kind)
        named = []
        last = -1
        for word in words:
            if word.name:
                name = spelled_out(word.name.lower(), names)
            else:
                name = names[last + 1] if last + 1 < len(names) else None
            if name is None:
                given = (word.name or word.value)[:40]
                raise ValueError(f"a {kind} has no property '{given}'{_near(given, names)}")
            last = names.index(name)
            if name in allowed.PROGRAMS and word.value.lower() not in ("", "none"):
                raise ValueError(
                    f"{kind}.{element} loads a program with '{name}'. Remove that, and use a built-in model"
                )
            if name in allowed.FILES or re.search(r"file\W*=", word.value, re.IGNORECASE):
                raise ValueError(f"{kind}.{element} reads '{name}' from a file. Write the values in the script")
            if name in ("normamps", "normhkva", "ratings"):
                self.rated.add(f"{kind}.{element}")
            if name not in allowed.LOGS | allowed.PROGRAMS:
                named.append(word._replace(name=name))
        return named

    def _set(self, words: list[Word]) -> None:
        for word in words:
            option = spelled_out(word.name.lower(), option_names())
            if option is None:
                given = (word.name or word.value)[:40]
                raise ValueError(f"'{given}' is no option of Set{_near(given, option_names())}")
            if option == "datapath":
                self._change_folder(word.value)
            elif option in ("object", "element"):
                self._active = self._element(word.value)
            elif option == "controlmode":  # The other modes wait for time to pass.
                self._emit("set", Word(option, "off" if word.value.lower().startswith("o") else "static"))
            elif option in allowed.OPTIONS:
                self._emit("set", word._replace(name=option))
            else:
                self.passed_over[f"Set {option}"] = None

    def _with_variables(self, word: Word) -> Word:
        name, dot, rest = word.value.partition(".")
        if variable := self._variables.get(name.lower()):
            return Word(word.name, variable.value + dot + rest, variable.quoted)
        return word

    def _emit(self, verb: str, *words: Word) -> None:
        self.commands.append(Command(" ".join([verb, *map(str, words)]), *self._where))

    def _change_folder(self, name: str) -> None:
        """One that is not there was on its author's machine, and the files have come along to this one."""
        self._folder = _in_any_case(self._folder, name.replace("\\", "/")) or self._folder

    def _find(self, name: str) -> Path:
        """A Windows path that starts at a drive is looked for by its last parts."""
        spellings = [name.replace("\\", "/")]
        if re.match(r"[A-Za-z]:|//", spellings[0]):
            parts = spellings[0].split("/")
            spellings += ["/".join(parts[first:]) for first in range(1, len(parts))]
        for spelling in spellings:
            for suffix in ("", ".dss"):
                if (path := _in_any_case(self._folder, spelling + suffix)) and path.is_file():
                    return path
        raise ValueError(f"there is no file '{name[:200]}' in {self._folder}. Copy it there, or mend the name")

    def _read_coordinates(self, name: str, swapped: bool) -> None:
        try:
            text = self._text(self._find(name))
        except ValueError as error:
            self.notices.append(f"The diagram is drawn without the feeder's coordinates: {error}.")
            return
        for _, line in lines_of(text):
            self._locate([word.value for word in words_of(line)], swapped)

    def _locate(self, values: list[str], swapped: bool) -> None:
        """A heading, or any other row that is not a bus and two numbers, is passed over."""
        with suppress(ValueError):
            bus, first, second = values[:3]
            x = float(first)
            y = float(second)
            if math.isfinite(x + y):
                self.coordinates[bus.lower()] = (y, x) if swapped else (x, y)


def _in_any_case(folder: Path, name: str) -> Path | None:
    """The file or folder as Windows would find it."""
    path = folder
    try:
        for part in Path(name).parts:
            if (path / part).exists():
                path = path / part
            elif alike := sorted(entry for entry in path.iterdir() if entry.name.lower() == part.lower()):
                path = alike[0]
            else:
                return None
    except OSError:
        return None
    return path


def _near(word: str, names: Iterable[str]) -> str:
    close = difflib.get_close_matches(word.lower(), list(names), n=1, cutoff=0.7)
    return f"; did you mean '{close[0]}'?" if close else ""
