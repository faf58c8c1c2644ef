"""The site file's [[inputs]], [[villas]] and [[modbus]] tables."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ..errors import suggest
from ..fields import Conflict, Section
from .presets import PRESETS, with_preset

# What a device can give to each kind of topic. It must give one of the first group, and a battery's device both.
MEASURED = {
    "meter": (("p_kw",), ("q_kvar", "energy_kwh", "export_kwh", "voltage_pu")),
    "tenant": (("p_kw",), ("energy_kwh", "export_kwh")),
    "wind": (("speed_m_s", "p_kw"), ()),
    "solar": (("p_kw",), ()),
    "pool": (("p_kw", "busy_servers"), ()),
    "battery": (("p_kw",), ("stored_kwh",)),
    "head": (("p_kw",), ()),
    "target": (("p_kw",), ()),
}
MAIN_FIELDS = ("p_kw", "speed_m_s", "busy_servers")
CLOCK = "clock/ts"
ACK = "ack/ts"
RegisterType = Literal[
    "int16", "uint16", "acc16", "int32", "uint32", "acc32", "int64", "uint64", "acc64", "float32", "float64"
]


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
    """Where a number is in a payload. The empty path is the payload itself, and an array stands for its sum.

    `topic` is for a field that is not in the payload that has the power. Paths in `optional` may be absent.
    """

    topic: Annotated[list[Topic], _Listed] = []
    path: Annotated[list[str], _Listed] = Field(default=[""], min_length=1)
    minus: Annotated[list[str], _Listed] = []
    scale: Scale = 1.0
    optional: Annotated[list[str], _Listed] = []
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
    export_kwh: Picked = None
    voltage_pu: Picked = None
    stored_kwh: Picked = None
    speed_m_s: Picked = None
    busy_servers: Picked = None

    @model_validator(mode="before")
    @classmethod
    def _with_preset(cls, keys: Any) -> Any:
        if not isinstance(keys, dict) or not isinstance(name := keys.get("preset"), str):
            return keys
        if name not in PRESETS:
            raise Conflict(("preset",), f"there is no preset '{name}'; {suggest(name, PRESETS)}")
        return with_preset(name, keys)

    @model_validator(mode="after")
    def _addressed(self) -> Self:
        patterns = self.topic + self.minus_topic
        for field, pick in self.picks.items():
            if pick.topic and field in MAIN_FIELDS:
                raise Conflict((field, "topic"), f"{field} comes from the table's own topic. Give it there")
            patterns += pick.topic
        for pattern in patterns:
            if self.device is None and "{device}" in pattern:
                raise Conflict(("device",), f"is missing. Add the name that the device has in {pattern}")
        try:
            self.filled_in(patterns)
        except ValueError as error:
            raise Conflict(("device",), f"the topic that it gives {error}") from None
        return self

    @property
    def picks(self) -> dict[str, Pick]:
        return {name: pick for name, pick in self if isinstance(pick, Pick)}

    @property
    def signs(self) -> dict[str, int]:
        """Each topic that gives its power, and the sign with which that one is added."""
        added = dict.fromkeys(self.filled_in(self.topic), self.sign)
        return added | dict.fromkeys(self.filled_in(self.minus_topic), -self.sign)

    @property
    def all_topics(self) -> list[str]:
        """With those of the fields that have their own."""
        own = [pattern for pick in self.picks.values() for pattern in pick.topic]
        return self.filled_in(self.topic + self.minus_topic + own)

    def filled_in(self, patterns: list[str]) -> list[str]:
        named = [pattern.replace("{device}", self.device or "") for pattern in patterns]
        topics = [_one_topic(name.replace("{channel}", str(channel))) for name in named for channel in self.channels]
        return list(dict.fromkeys(topics))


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
    """`scale_factor` is the address of a SunSpec scale factor: a power of ten that multiplies the number."""

    address: int = Field(ge=0, le=65_535)
    type: RegisterType
    table: Literal["holding", "input"] = "holding"
    word_order: Literal["big", "little"] | None = None
    scale_factor: int | None = Field(default=None, ge=0, le=65_535)
    function: Literal[6, 16] | None = None

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.address + self.words > 65_536:
            raise Conflict(("address",), f"leaves no room for the {self.words} registers of a {self.type}")
        return self

    @property
    def words(self) -> int:
        return int(self.type[-2:]) // 16


class Modbus(Section):
    """`function` writes the outputs. With `sunspec`, each type's "not implemented" value counts as no value."""

    host: str
    port: int = Field(default=502, ge=1, le=65_535)
    unit: int = Field(default=1, ge=0, le=255)
    poll_s: float = Field(default=1.0, ge=0.01, le=3600)
    word_order: Literal["big", "little"] = "big"
    function: Literal[6, 16] = 16
    sunspec: bool = False
    inputs: list[Register] = []
    outputs: list[Register] = []

    @model_validator(mode="after")
    def _writable(self) -> Self:
        for index, register in enumerate(self.inputs):
            if register.function:
                raise Conflict(("inputs", index, "function"), 'is for outputs. For function 4, give table = "input"')
        taken: set[int] = set()
        for index, register in enumerate(self.outputs):
            words = set(range(register.address, register.address + register.words))
            if register.table == "input":
                raise Conflict(("outputs", index, "table"), "an input register cannot be written. Use a holding one")
            if words & taken:
                raise Conflict(("outputs", index, "address"), "overlaps another output. Check the types' lengths")
            if register.words > 1 and (register.function or self.function) == 6:
                raise Conflict(
                    ("outputs", index, "type"),
                    "function 6 writes one register, so the device would see half a value. "
                    "Use a type of 16 bits, or function = 16",
                )
            taken |= words
        return self
