"""The site file's [[inputs]], [[villas]] and [[modbus]] tables."""

import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ..errors import suggest
from ..fields import Conflict, Section

PRESETS = tomllib.loads((Path(__file__).parent / "presets.toml").read_text(encoding="utf-8"))
# What a device can give to each kind of topic. It must give one of the first group.
MEASURED = {
    "meter": (("p_kw",), ("q_kvar", "energy_kwh")),
    "tenant": (("p_kw",), ("energy_kwh",)),
    "wind": (("speed_m_s", "p_kw"), ()),
    "pool": (("p_kw", "busy_servers"), ()),
}
CLOCK, ACK = "clock/ts", "ack/ts"
REGISTERS = {"int16": 1, "uint16": 1, "int32": 2, "uint32": 2, "int64": 4, "uint64": 4, "float32": 2, "float64": 4}


def _not_zero(scale: float) -> float:
    if not scale:
        raise ValueError("must be above or below zero")
    return scale


def _one_topic(topic: str) -> str:
    if not topic or any(mark in topic for mark in "+#\0") or topic.startswith("gridtick/"):
        raise ValueError("must be one topic, with no + or #, and outside gridtick/")
    return topic


_Listed = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
Scale = Annotated[float, AfterValidator(_not_zero)]
Topic = Annotated[str, AfterValidator(_one_topic)]


class Pick(Section):
    """Where a number is in a payload. The empty path is the payload itself, and an array stands for its sum."""

    path: Annotated[list[str], _Listed] = Field(default=[""], min_length=1)
    minus: Annotated[list[str], _Listed] = []
    scale: Scale = 1.0
    direction: str | None = None
    importing: list[str] = ["consuming", "import", "forward", "sign"]
    exporting: list[str] = ["producing", "export", "reverse"]


Picked = Annotated[Pick | None, BeforeValidator(lambda value: {"path": value} if isinstance(value, str) else value)]


class Input(Section):
    feeds: str
    preset: str | None = None
    device: str | None = None
    topic: Annotated[list[Topic], _Listed] = Field(min_length=1)
    minus_topic: Annotated[list[Topic], _Listed] = []
    channels: list[int] = Field(default=[0], min_length=1)
    sign: Literal[1, -1] = 1
    ts: str | None = None
    p_kw: Picked = None
    q_kvar: Picked = None
    energy_kwh: Picked = None
    speed_m_s: Picked = None
    busy_servers: Picked = None

    @model_validator(mode="before")
    @classmethod
    def _with_preset(cls, keys: Any) -> Any:
        if not isinstance(keys, dict) or not isinstance(name := keys.get("preset"), str):
            return keys
        if name not in PRESETS:
            raise Conflict(("preset",), f"there is no preset '{name}'; {suggest(name, PRESETS)}")
        tables = {
            key: own | keys[key] for key, own in PRESETS[name].items() if type(own) is type(keys.get(key)) is dict
        }
        return PRESETS[name] | keys | tables

    @model_validator(mode="after")
    def _addressed(self) -> Self:
        if self.device is None and any("{device}" in topic for topic in self.topic + self.minus_topic):
            raise Conflict(("device",), f"is missing. Add the name that the device has in {self.topic[0]}")
        try:
            _ = self.signs
        except ValueError as error:
            raise Conflict(("device",), f"the topic that it gives {error}") from None
        return self

    @property
    def picks(self) -> dict[str, Pick]:
        return {name: pick for name, pick in self if isinstance(pick, Pick)}

    @property
    def signs(self) -> dict[str, int]:
        """Each of its topics, and the sign with which that one is added."""
        return {
            _one_topic(topic.replace("{device}", self.device or "").replace("{channel}", str(channel))): sign
            for topics, sign in ((self.topic, self.sign), (self.minus_topic, -self.sign))
            for topic in topics
            for channel in self.channels
        }


class Wire(Section):
    """A signal such as `meter/2/p_kw`. Its value in gridtick's unit is the device's number times `scale`."""

    signal: str
    scale: Scale = 1.0

    @property
    def topic(self) -> str:
        return self.signal.rpartition("/")[0]

    @property
    def field(self) -> str:
        return self.signal.rpartition("/")[2]


Wired = Annotated[Wire, BeforeValidator(lambda value: {"signal": value} if isinstance(value, str) else value)]


class Villas(Section):
    """The lists go by index in a sample's `data`. An empty signal is passed over, or sent as 0.0."""

    in_topic: Topic | None = None
    out_topic: Topic | None = None
    inputs: list[Wired] = []
    outputs: list[Wired] = []
    time: Literal["arrival", "origin"] = "arrival"

    @model_validator(mode="after")
    def _paired(self) -> Self:
        for topic, wires in (("in_topic", "inputs"), ("out_topic", "outputs")):
            if bool(getattr(self, topic)) != bool(getattr(self, wires)):
                raise Conflict((wires,), f"give both {topic} and {wires}, or neither")
        if self.in_topic == self.out_topic:
            raise Conflict(("out_topic",), "must differ from in_topic, and one of the two is needed")
        return self


class Register(Wire):
    address: int = Field(ge=0, le=65_535)
    type: Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
    table: Literal["holding", "input"] = "holding"
    word_order: Literal["big", "little"] | None = None


class Modbus(Section):
    host: str
    port: int = Field(default=502, ge=1, le=65_535)
    unit: int = Field(default=1, ge=0, le=255)
    poll_s: float = Field(default=1.0, ge=0.01, le=3600)
    word_order: Literal["big", "little"] = "big"
    inputs: list[Register] = []
    outputs: list[Register] = []

    @model_validator(mode="after")
    def _writable(self) -> Self:
        taken: set[int] = set()
        for index, register in enumerate(self.outputs):
            words = set(range(register.address, register.address + REGISTERS[register.type]))
            if register.table == "input":
                raise Conflict(("outputs", index, "table"), "an input register cannot be written. Use a holding one")
            if words & taken:
                raise Conflict(("outputs", index, "address"), "overlaps another output. Check the types' lengths")
            taken |= words
        return self
