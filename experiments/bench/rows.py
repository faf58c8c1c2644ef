"""What a benchmark is given, and what it gives back."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Setting:
    """`wind` has the flags for replay. `quick` shortens every run, to see that it works.

    `feeder` is an OpenDSS script.
    """

    quick: bool = False
    wind: tuple[str, ...] = ()
    start: str | None = None
    folder: Path = Path()
    feeder: Path | None = None

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full


@dataclass(frozen=True)
class Row:
    """`met` is None where there is no target, and `theirs` where the peer could not run."""

    work: str
    ours: float
    peer: str
    theirs: float | None
    unit: str
    target: str = ""
    met: bool | None = None
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def ratio(self) -> float | None:
        return self.ours / self.theirs if self.theirs else None
