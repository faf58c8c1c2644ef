"""What a run read, so that it can be repeated."""

import hashlib
import shlex
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from ..protocols import Site
from ..reports.blocks import Block, code, section, table, text

_LIBRARIES = ("gridtick", "pandapower", "power-grid-model", "highspy")
_DURATION_FLAGS = ("step", "duration", "series")


def files_of(site: Site) -> list[str]:
    """Every file that it names, under whatever key. A site holds a file's name as an absolute path."""
    paths = (name for name in _texts_in(site.model_dump()) if Path(name).is_absolute())
    return [name for name in dict.fromkeys([*site.feeder.files(site.grid), *paths]) if Path(name).is_file()]


def _texts_in(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict):
        yield from _texts_in(list(value.values()))
    elif isinstance(value, list | tuple):
        for part in value:
            yield from _texts_in(part)


@dataclass(frozen=True)
class Provenance:
    """`sha256` goes by file name. `site_text` is the site file as it was. A run that only Python can repeat has no
    `command`."""

    command: str
    sha256: dict[str, str]
    site_text: str = ""

    @classmethod
    def of(
        cls,
        words: Iterable[object],
        flags: Mapping[str, object],
        files: Iterable[Path | str | None],
        site_text: str = "",
    ) -> "Provenance":
        """A flag that is None or False is left out, and a list repeats its flag."""
        command = ["gridtick", *(str(word) for word in words if word is not None)]
        for name, value in flags.items():
            for one in value if isinstance(value, list | tuple) else [value]:
                command += _flag_words(name, one)
        sha256 = {}
        for path in dict.fromkeys(Path(file) for file in files if file and Path(file).is_file()):
            with path.open("rb") as content:
                digest = hashlib.file_digest(content, "sha256").hexdigest()
            name_is_free = sha256.get(path.name, digest) == digest
            sha256[path.name if name_is_free else str(path)] = digest
        return cls(shlex.join(command), sha256, site_text)

    def section(self, notices: Iterable[str] = ()) -> Block:
        from_python = text("This run was given objects from Python, so no command repeats it.", "note")
        blocks = [
            code(self.command) if self.command else from_python,
            table("", ["Input", "SHA-256"], self.sha256.items(), words=True),
            text(", ".join(f"{name} {version(name)}" for name in _LIBRARIES), "note"),
            *(text(notice, "note") for notice in notices),
        ]
        if self.site_text:
            blocks.append(code(self.site_text, "The site's settings"))
        return section("To repeat this", blocks, wide=True)


def _flag_words(name: str, value: object) -> list[str]:
    flag = f"--{name.replace('_', '-')}"
    if value is None or value is False:
        return []
    if value is True:
        return [flag]
    return [flag, f"{value:.10g}s" if name in _DURATION_FLAGS else str(value)]
