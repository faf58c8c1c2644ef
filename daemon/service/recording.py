"""Records a run: every input, and every decision of the driver that a second run would make at another instant.

A recording is JSON lines. The first has the format's version and the site. Each other is a word and its values.
"""

import asyncio
import json
import zlib
from collections.abc import Iterable
from dataclasses import astuple
from pathlib import Path
from typing import Any

from ...protocols import InputError, Packet, Site
from ...protocols.messages import Dispatch, Message, Route, Statement
from ...protocols.terms import Quote, Schedule
from ..books.records import Posted
from ..control.controller import Controller, Output
from ..control.flows import FlowResult
from ..control.tally import Slice

FORMAT = 2
_KW_FIELDS = ("reduction_kw", "covered_kw", "curtailed_kw", "position_kw", "p_kw", "target_kw", "standing_kw")


def as_list(item: Posted) -> list[Any]:
    if isinstance(item, Quote):
        return ["quote", *astuple(item)]
    return [item.body.kind, item.address, item.body.model_dump(exclude_unset=True)]


def checksum(outputs: Iterable[Output], version: int = FORMAT) -> int:
    """Of one cycle's dispatch, to the watt and the cent. Format 1 had one power in each."""
    said = []
    for output in outputs:
        if not (isinstance(output, Packet) and type(order := output.body) is Dispatch):
            continue
        if version == 1:
            powers = f"{order.reduction_kw or order.covered_kw or 0:.3f}"
        else:
            powers = " ".join(f"{name}={kw:z.3f}" for name in _KW_FIELDS if (kw := getattr(order, name)) is not None)
        said.append(f"{output.address} {order.busy_servers} {powers} {order.price_per_mwh:.2f}")
    return zlib.crc32(" ".join(said).encode())


def totals(outputs: Iterable[Posted]) -> dict[str, int]:
    bodies = (output.body for output in outputs if isinstance(output, Packet))
    return {f"{one.period_start} {one.account}": one.total_micro for one in bodies if isinstance(one, Statement)}


class Recorder:
    """With no `path` it records nothing. Lines wait in memory for `run` or `close`, so noting never blocks."""

    def __init__(self, path: Path | None = None) -> None:
        self.fault: str | None = None
        self._lines: list[str] = []
        self._path = path
        try:
            self._file = path and path.open("xb", buffering=0)
        except FileExistsError:
            raise InputError(f"--record: {path} already exists, and was left as it is. Give another name") from None
        except OSError as error:
            raise InputError(f"--record: {path} cannot be written: {error.strerror}") from None

    def controller(self, site: Site, start_s: float, time_scale: float, contracts: list[Schedule]) -> Controller:
        if not self._file:
            return Controller(site, start_s, time_scale, contracts)
        settings = site.model_dump(exclude_unset=True)
        self.note({"gridtick_recording": FORMAT, "start_s": start_s, "time_scale": time_scale, "site": settings})
        return _RecordedController(self, site, start_s, time_scale, contracts)

    def note(self, entry: object) -> None:
        if self._file and not self.fault:
            self._lines.append(json.dumps(entry, separators=(",", ":")) + "\n")

    def stored(self, packet: Packet[Message], now_s: float) -> None:
        """An input on its way to the ledger."""
        if self._file:
            self.note(["store", now_s, *as_list(packet)])

    def standing(self, outputs: list[Posted]) -> list[Posted]:
        """What the ledger held at the start."""
        for quote in outputs:
            if isinstance(quote, Quote):
                self.note(["store", 0, *as_list(quote)])
        return outputs

    def posted(self, outputs: list[Posted], now_s: float, final: bool) -> list[Posted]:
        if outputs:
            self.note(["post", now_s, final, totals(outputs)])
        return outputs

    async def run(self) -> None:
        while self._file:
            await asyncio.sleep(0.5)
            lines = self._lines
            self._lines = []
            writing = asyncio.create_task(asyncio.to_thread(self._write, lines))
            try:
                await asyncio.shield(writing)
            finally:
                await writing

    def close(self) -> None:
        if self._file and self._path:
            self._write(self._lines)
            if not self._file.tell():  # The run never started.
                self._path.unlink()
            self._file.close()

    def _write(self, lines: list[str]) -> None:
        data = "".join(lines).encode()
        try:
            while data and self._file and not self.fault:
                data = data[self._file.write(data) :]
        except OSError as error:
            self.fault = f"it ends here, as {self._path} cannot be written: {error.strerror}"


class _RecordedController(Controller):
    def __init__(self, recorder: Recorder, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._note = recorder.note
        self._skipping = False
        self._restraints = (False, False)

    def receive(self, packet: Packet[Message], now_s: float) -> None:
        self._note(["receive", now_s, *as_list(packet)])
        super().receive(packet, now_s)

    def receive_posted(self, posted: Posted, now_s: float) -> None:
        if isinstance(posted, Quote) or isinstance(posted.body, Route):
            self._note(["receive_posted", now_s, *as_list(posted)])
        super().receive_posted(posted, now_s)

    def receive_flow(self, result: FlowResult, now_s: float) -> None:
        self._note(["flow", now_s, result.request.as_dict()])
        super().receive_flow(result, now_s)

    def restrain(self, now_s: float, halted: bool = False, muted: bool = False) -> None:
        if (halted, muted) != self._restraints:
            self._restraints = halted, muted
            self._note(["restrain", now_s, halted, muted])
        super().restrain(now_s, halted, muted)

    def step(self, cycle: int) -> list[Output]:
        outputs = super().step(cycle)
        if not self._skipping:
            self._note(["step", cycle, checksum(outputs)])
        return outputs

    def skip_to(self, cycle: int) -> list[Slice]:
        self._note(["skip_to", cycle])
        self._skipping = True
        slices = super().skip_to(cycle)
        self._skipping = False
        self._restraints = self._restraints[0], True  # It is left muted.
        return slices

    def close(self, cycle: int) -> list[Slice]:
        self._note(["close", cycle])
        return super().close(cycle)
