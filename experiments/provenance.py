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


def files_of(site: Site) -> list[str]:
    """Those that it names. A built-in network is no file, and is passed over."""
    workloads = [tenant.workload.file for tenant in site.tenants if tenant.workload]
    return [site.feeder.network, *site.prices.files, *site.contracts.files, *workloads]


@dataclass(frozen=True)
class Provenance:
    """`sha256` goes by file name. `site_text` is the site file as it was."""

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
            for one in value if isinstance(value, list) else [] if value is None or value is False else [value]:
                text = f"{one:.10g}s" if name in ("step", "duration") else str(one)
                command += [f"--{name.replace('_', '-')}", *([] if one is True else [text])]
        sha256 = {}
        for path in (Path(file) for file in files if file and Path(file).is_file()):
            with path.open("rb") as content:
                sha256[str(path) if path.name in sha256 else path.name] = hashlib.file_digest(
                    content, "sha256"
                ).hexdigest()
        return cls(shlex.join(command), sha256, site_text)

    def section(self, notices: Iterable[str] = ()) -> Block:
        def blocks() -> Iterator[Block]:
            yield code(self.command)
            yield table("", ["Input", "SHA-256"], self.sha256.items(), words=True)
            yield text(", ".join(f"{name} {version(name)}" for name in _LIBRARIES), "note")
            yield from (text(notice, "note") for notice in notices)
            yield from [code(self.site_text, "The site's settings")] if self.site_text else ()

        return section("To repeat this", blocks(), wide=True)
