"""The site file's [operator] table: what the feeder's operator buys in the market."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ..fields import MAX_KW, MAX_PRICE_PER_MWH, Conflict, FileName, Kilowatts, Power, Section
from ..files.hints import FileHints


class TargetFile(FileHints):
    """The head power wanted is `offset_kw` + `scale` x the file's value."""

    file: FileName
    column: str | None = None
    scale: float = Field(default=1.0, ge=-MAX_KW, le=MAX_KW)  # pyright: ignore[reportIncompatibleVariableOverride]
    offset_kw: Power = 0.0


def _as_table(value: Any) -> Any:
    return {"file": value} if isinstance(value, str) else value


class OperatorSection(Section):
    head: Literal["off", "follow", "cap", "smooth"] = "off"
    target_kw: Power | None = None
    target: Annotated[TargetFile | None, BeforeValidator(_as_table)] = None
    max_export_kw: Kilowatts | None = None
    smooth_minutes: float = Field(default=15.0, ge=0.5, le=1440)
    hold_voltage: bool = False
    bid_per_mwh: float = Field(default=2000.0, gt=0, le=MAX_PRICE_PER_MWH)

    @model_validator(mode="before")
    @classmethod
    def _scale_goes_with_the_file(cls, keys: Any) -> Any:
        """`scale` and `offset_kw` may stand beside `target`, as well as inside it."""
        if not isinstance(keys, dict) or not isinstance(target := _as_table(keys.get("target")), dict):
            return keys
        beside = {name: keys[name] for name in ("scale", "offset_kw") if name in keys}
        others = {name: value for name, value in keys.items() if name not in beside}
        return others | {"target": target | beside}

    @model_validator(mode="after")
    def _target_has_a_use(self) -> Self:
        key = "target" if self.target else "target_kw"
        if self.head == "smooth" and (self.target or self.target_kw is not None):
            raise Conflict((key,), 'has no use with head = "smooth", which makes its own. Remove it')
        if self.target_kw is not None and self.max_export_kw is not None and self.target_kw < -self.max_export_kw:
            raise Conflict(("target_kw",), f"asks for more export than max_export_kw ({self.max_export_kw:g}) allows")
        return self

    @property
    def trades(self) -> bool:
        """Whether the operator is in the market."""
        return self.head != "off" or self.hold_voltage or self.max_export_kw is not None
