"""Plays a recording offline. Power flows, clearing and settlement are all worked out again, and compared with it."""

import io
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ...protocols import InputError, Packet, Site
from ...protocols.clock import time_of
from ...protocols.errors import first_line, notice
from ...protocols.files.text import read_bytes
from ...protocols.messages import MODELS, Message
from ...protocols.site.datafiles import controller_schedules
from ...protocols.terms import Quote
from ..books.books import Books
from ..books.ledger import Ledger
from ..books.records import Posted, Record, records_of
from ..control.controller import Controller
from ..control.flows import FlowRequest, FlowSolver
from ..control.tally import Slice
from .recording import FORMAT, checksum, totals


class Recording:
    """`site` replaces the one in the file, as when the files that it names have moved. Raises InputError."""

    def __init__(self, path: Path, site: Site | None = None) -> None:
        self.path = path
        self._data = read_bytes(path)
        try:
            header = json.loads(io.BytesIO(self._data).readline())
            self.version = header["gridtick_recording"]
            if self.version > FORMAT:
                raise InputError(f"{path}: is of format {self.version}, from a later gridtick. Upgrade to play it")
            self.start_s = float(header["start_s"])
            self._time_scale = float(header["time_scale"])
            self.site = site or Site.model_validate(header["site"])
        except InputError:
            raise
        except ValidationError as error:
            cause = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise InputError(f"{path}: its site cannot be loaded here: {cause}. Give the site file as SITE") from None
        except (ValueError, LookupError, TypeError):
            raise InputError(f"{path}: is not a recording. Make one with: gridtick run --record FILE") from None
        self.end_s = self.start_s

    def books(self, ledger: Ledger) -> Books:
        """For `play`. They settle by the rules that the recorded run had."""
        if self.version == 1:
            return Books(self.site, ledger, rules=1)
        return Books(self.site, ledger)

    def play(self, books: Books, on_packet: Callable[[Packet[Message]], None]) -> dict[str, Any]:
        """Returns how the results compare with the recorded run's."""
        controller = Controller(self.site, self.start_s, self._time_scale, controller_schedules(self.site))
        player = _Player(controller, books, self.version)
        for line, entry in self._entries():
            try:
                outputs = player.play(entry)
            except (ValueError, LookupError, TypeError) as error:
                raise InputError(
                    f"{self.path}, line {line}: is damaged, or of another site: {first_line(error)}"
                ) from None
            for output in outputs:
                if isinstance(output, Slice):
                    player.records.append(output)
                elif isinstance(output, Packet):
                    on_packet(output)
        self.end_s = max(self.start_s, time_of(player.end_cycle), time_of(controller.cycle))
        # What is left is stored, and its period stays open as it was.
        books.post([*player.records, *controller.close(controller.cycle)], self.start_s)
        return player.comparison()

    def _entries(self) -> Iterator[tuple[int, Any]]:
        lines = enumerate(io.BytesIO(self._data), start=1)
        next(lines)
        for number, line in lines:
            try:
                yield number, json.loads(line)
            except ValueError:
                if line.endswith(b"\n"):
                    raise InputError(f"{self.path}, line {number}: is damaged: it is not JSON") from None
                notice(f"{self.path} ends in the middle of line {number}, as after a crash. It is played up to there.")


class _Player:
    """Does again what each entry tells of, and counts where the outcome is another."""

    def __init__(self, controller: Controller, books: Books, version: int) -> None:
        self.records: list[Record] = []
        self.end_cycle = 0
        self._controller = controller
        self._books = books
        self._version = version
        self._solver = FlowSolver(controller.site.grid)
        self._cycles = 0
        self._cycles_that_differ = 0
        self._recorded_totals: dict[str, int] = {}
        self._found_totals: dict[str, int] = {}

    def play(self, entry: Any) -> list[Any]:
        controller = self._controller
        match entry:
            case ["step", int(cycle), int(expected)] if cycle > controller.cycle:
                outputs = controller.step(cycle)
                self._cycles += 1
                if checksum(outputs, self._version) != expected:
                    self._cycles_that_differ += 1
                return outputs
            case ["receive" | "receive_posted" as method, now_s, *item]:
                getattr(controller, method)(_item(*item), now_s)
            case ["flow", now_s, request]:
                controller.receive_flow(self._solver.solve(FlowRequest.of(request)), now_s)
            case ["restrain", now_s, halted, muted]:
                controller.restrain(now_s, halted, muted)
            case ["skip_to" | "close" as method, int(cycle)]:
                self.end_cycle = cycle
                return getattr(controller, method)(cycle)
            case ["store", now_s, *item]:
                stored = _item(*item)
                self.records += [stored] if isinstance(stored, Quote) else records_of(controller.site, stored, now_s)
            case ["post", now_s, final, dict(expected)]:
                posted = self._books.post(self.records, now_s, final)
                self.records = []
                self._recorded_totals |= expected
                self._found_totals |= totals(posted)
                return posted
            case _:
                raise ValueError("it is no entry of a recording")
        return []

    def comparison(self) -> dict[str, int]:
        differing = [key for key, total in self._recorded_totals.items() if self._found_totals.get(key) != total]
        return {
            "cycles": self._cycles,
            "cycles_that_differ": self._cycles_that_differ,
            "statements": len(self._recorded_totals),
            "statements_that_differ": len(differing),
        }


def _item(kind: str, *values: Any) -> Posted:
    return Quote(*values) if kind == "quote" else Packet(values[0], MODELS[kind].model_validate(values[1]))
