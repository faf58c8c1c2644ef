"""How `settle`, `bid` and `shift` give their result: on the terminal or as JSON, and as a report too."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..experiments.provenance import Provenance
from ..reports.blocks import Block, section, text
from ..reports.document import report_html
from ..reports.terminal import output_file, print_blocks, print_json

Result = dict[str, Any]


@dataclass(frozen=True)
class Answer:
    """`files` are the inputs, of which the first is the command's argument."""

    command: str
    files: list[Path]
    flags: Mapping[str, object]
    report: Path | None
    as_json: bool

    def give(
        self, result: Result, show: Callable[[Result], Iterable[Block]], headline: Callable[[Result], str]
    ) -> None:
        if self.report:
            repeat = Provenance.of([self.command, self.files[0]], self.flags, self.files).section()
            sections = [section("", [text(headline(result), "lead"), *show(result)], wide=True), repeat]
            with output_file(self.report, self.files, "--report") as file:
                file.write(report_html(f"gridtick {self.command}: {self.files[0].name}", sections))
        if self.as_json:
            print_json(result)
        else:
            print_blocks(show(result))
