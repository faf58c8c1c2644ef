"""The types and ranges that files and messages have in common."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo

MAX_KW = 1e7
MAX_PRICE_PER_MWH = 1e6


def beside_the_file(path: str, info: ValidationInfo) -> str:
    return str(Path(info.context or ".", Path(path).expanduser()).absolute())


Id = Annotated[str, Field(pattern=r"^[^/+#*>\s\p{C}\x{FFFD}][^/+#*\s\p{C}\x{FFFD}]{0,63}$")]
FileName = Annotated[str, AfterValidator(beside_the_file)]
Power = Annotated[float, Field(ge=-MAX_KW, le=MAX_KW)]
Positive = Annotated[float, Field(gt=0)]
Kilowatts = Annotated[float, Field(ge=0, le=MAX_KW)]
Price = Annotated[float, Field(ge=-MAX_PRICE_PER_MWH, le=MAX_PRICE_PER_MWH)]
Place = tuple[str | int, ...]


class Conflict(ValueError):
    """Keys that are each in range but cannot hold together. `place` is the one to change, from the table at hand."""

    def __init__(self, place: Place, message: str) -> None:
        super().__init__(message)
        self.place = place


class Section(BaseModel):
    # Most are only ever read as part of a whole site, so building each one's own validator would slow the start.
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)
