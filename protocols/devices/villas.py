"""VILLASnode's JSON format: an array of samples, each with a time, a sequence number and a list of values."""

import json
from typing import Any

from pydantic import BaseModel, Field, RootModel

from ..mqtt.topics import Rejected, validated
from ..site.devices import Villas, Wire
from .payloads import number


class _Times(BaseModel):
    origin: tuple[int, int]


class _Sample(BaseModel):
    ts: _Times | None = None
    sequence: int | None = Field(default=None, ge=0)
    data: list[Any]


class _Samples(RootModel[list[_Sample]]):
    pass


class VillasNode:
    """Both directions of one node. As in VILLASnode, sequence numbers must rise, and 0 is a restart."""

    def __init__(self, settings: Villas) -> None:
        self.settings = settings
        self.wires: list[Wire] = [wire for wire in settings.inputs if wire.signal]
        self._heard, self._sent = -1, -1

    def read(self, document: Any) -> list[tuple[float | None, list[float]]]:
        """Each new sample's time, if that counts, and its numbers for `wires`. Raises Rejected."""
        inputs, samples, heard = self.settings.inputs, [], self._heard
        for sample in validated(_Samples, [document] if isinstance(document, dict) else document).root:
            if len(sample.data) < len(inputs):
                raise Rejected("malformed", f"a sample has {len(sample.data)} values, and {len(inputs)} are mapped")
            if self.settings.time == "origin" and not sample.ts:
                raise Rejected("malformed", "a sample has no ts.origin")
            if sample.sequence and sample.sequence <= heard:
                continue
            heard = heard if sample.sequence is None else sample.sequence
            ts = (
                sample.ts.origin[0] + sample.ts.origin[1] / 1e9
                if sample.ts and self.settings.time == "origin"
                else None
            )
            samples.append((ts, [number(v, w.signal) for w, v in zip(inputs, sample.data, strict=False) if w.signal]))
        if not samples:
            raise Rejected("out_of_sequence", f"no sample is later than number {self._heard}")
        self._heard = heard
        return samples

    def write(self, values: list[float], now_s: float) -> str:
        """Every value is written with a point: VILLASnode refuses 0 for a float signal."""
        self._sent += 1
        seconds, microseconds = divmod(round(now_s * 1e6), 10**6)
        sample = {
            "ts": {"origin": [seconds, microseconds * 1000]},
            "sequence": self._sent,
            "data": [*map(float, values)],
        }
        return json.dumps([sample], separators=(",", ":"))
