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
from ..books.records import Posted, Record, records_of
from ..control.controller import Controller
from ..control.flows import FlowRequest, FlowSolver
from ..control.tally import Slice
from .recording import FORMAT, checksum, totals


class Recording:
    """`site` replaces the one in the file, as when the files that it names have moved. Raises InputError."""

    def __init__(self, path: Path, site: Site | None = None) -> None:
        self.path, self._data = path, read_bytes(path)
        try:
            header = json.loads(io.BytesIO(self._data).readline())
            if (version := header["gridtick_recording"]) > FORMAT:
                raise InputError(f"{path}: is of format {version}, from a later gridtick. Upgrade gridtick to play it")
            self.start_s, self._time_scale = float(header["start_s"]), float(header["time_scale"])
            self.site = site or Site.model_validate(header["site"])
        except InputError:
            raise
        except ValidationError as error:
            cause = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise InputError(f"{path}: its site cannot be loaded here: {cause}. Give the site file as SITE") from None
        except (ValueError, LookupError, TypeError):
            raise InputError(f"{path}: is not a recording. Make one with: gridtick run --record FILE") from None
        self.end_s = self.start_s

    def play(self, books: Books, on_packet: Callable[[Packet[Message]], None]) -> dict[str, Any]:
        """Returns how the results compare with the recorded run's."""
        site, solver = self.site, FlowSolver(self.site.grid)
        controller = Controller(site, self.start_s, self._time_scale, controller_schedules(site))
        records: list[Record] = []
        cycles, differing, recorded, found = 0, 0, {}, {}
        for line, entry in self._entries():
            outputs: list[Any] = []
            try:
                match entry:
                    case ["step", int(cycle), int(expected)] if cycle > controller.cycle:
                        outputs = controller.step(cycle)
                        cycles, differing = cycles + 1, differing + (checksum(outputs) != expected)
                    case ["receive" | "receive_posted" as method, now_s, *item]:
                        getattr(controller, method)(_item(*item), now_s)
                    case ["flow", now_s, request]:
                        controller.receive_flow(solver.solve(FlowRequest.of(request)), now_s)
                    case ["restrain", now_s, halted, muted]:
                        controller.restrain(now_s, halted, muted)
                    case ["skip_to" | "close" as method, int(cycle)]:
                        outputs = getattr(controller, method)(cycle)
                        self.end_s = time_of(cycle)
                    case ["store", now_s, *item]:
                        item = _item(*item)
                        records += [item] if isinstance(item, Quote) else records_of(site, item, now_s)
                    case ["post", now_s, final, dict(expected)]:
                        outputs, records = books.post(records, now_s, final), []
                        recorded, found = recorded | expected, found | totals(outputs)
                    case _:
                        raise ValueError("it is no entry of a recording")
            except (ValueError, LookupError, TypeError) as error:
                raise InputError(
                    f"{self.path}, line {line}: is damaged, or of another site: {first_line(error)}"
                ) from None
            records += [output for output in outputs if isinstance(output, Slice)]
            for output in outputs:
                if isinstance(output, Packet):
                    on_packet(output)
        self.end_s = max(self.end_s, time_of(controller.cycle))
        books.post([*records, *controller.close(controller.cycle)], self.start_s)  # Stored, and left open as it was.
        return {
            "cycles": cycles,
            "cycles_that_differ": differing,
            "statements": len(recorded),
            "statements_that_differ": sum(found.get(key) != total for key, total in recorded.items()),
        }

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


def _item(kind: str, *values: Any) -> Posted:
    return Quote(*values) if kind == "quote" else Packet(values[0], MODELS[kind].model_validate(values[1]))
