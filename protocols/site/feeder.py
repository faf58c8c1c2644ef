"""The site file's feeder: which network, from where, and with what limits."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from pydantic import Field, ValidationInfo, field_validator

from ...grid import Feeder, FeederError, load_feeder
from ...grid.matpower import from_m, from_mat
from ...grid.networks import built_in_networks, from_json
from ..errors import InputError, suggest
from ..fields import Conflict, Place, Positive, Section, beside_the_file
from ..files.text import read_bytes, read_text

Bus = int

_READERS = {
    ".json": lambda path: from_json(read_text(path)),
    ".m": lambda path: from_m(read_text(path)),
    ".mat": lambda path: from_mat(read_bytes(path)),
}


class Rating(Section):
    from_bus: int
    to_bus: int
    max_a: Positive


class FeederSection(Section):
    network: str = "case33bw"
    options: dict[str, str | bool | int | float] = {}
    min_voltage_pu: float = Field(default=0.9, gt=0, lt=1)
    max_voltage_pu: float = Field(default=1.1, ge=1, le=2)
    ratings: list[Rating] = []

    @field_validator("network")
    @classmethod
    def _locate(cls, network: str, info: ValidationInfo) -> str:
        return beside_the_file(network, info) if Path(network).suffix else network

    @property
    def title(self) -> str:
        return Path(self.network).name

    def check_bus(self, feeder: Feeder, bus: Bus, place: Place) -> None:
        """Raises Conflict."""
        if bus not in feeder.index:
            first, *_, last = feeder.buses
            gaps = ", with gaps" if last - first >= len(feeder.buses) else ""
            raise Conflict(place, f"there is no bus {bus}; {self.title} has buses {first} to {last}{gaps}")

    def build(self, places: Sequence[Bus] = (), reach_kw: Sequence[float] | None = None) -> Feeder:
        """`places` are the participants' buses, and `reach_kw` how far each can move its power. Raises Conflict."""
        feeder, max_a = self._load(), {}
        for index, rating in enumerate(self.ratings):
            ends, place = frozenset((rating.from_bus, rating.to_bus)), ("feeder", "ratings", index, "to_bus")
            near = [line for line in feeder.lines if ends & {line.from_bus, line.to_bus}]
            if not any(ends == {line.from_bus, line.to_bus} for line in near):
                cure = f"Lines at those buses: {', '.join(line.name for line in near) or 'none'}"
                raise Conflict(place, f"no line joins buses {rating.from_bus} and {rating.to_bus}. {cure}")
            if ends in max_a:
                raise Conflict(place, "this line is rated twice. Remove one table")
            max_a[ends] = rating.max_a
        lines = [
            replace(line, max_a=max_a.get(frozenset((line.from_bus, line.to_bus)), line.max_a)) for line in feeder.lines
        ]
        return replace(
            _with_places(feeder, places, reach_kw),
            lines=tuple(lines),
            min_voltage_pu=self.min_voltage_pu,
            max_voltage_pu=self.max_voltage_pu,
        )

    def _load(self) -> Feeder:
        path, place = Path(self.network), ("feeder", "network")
        if path.suffix and self.options:
            raise Conflict(("feeder", "options"), "are for pandapower's built-in networks, not for a file. Remove them")
        if path.suffix and path.suffix.lower() not in _READERS:
            raise Conflict(place, f"{path.name} is not a pandapower .json file, nor a MATPOWER .m or .mat case")
        if (
            not path.suffix
            and self.network != "case33bw"
            and self.network.removeprefix("create_") not in (names := built_in_networks())
        ):
            raise Conflict(place, f"pandapower has no network '{self.network}'; {suggest(self.network, names)}")
        try:
            return _READERS[path.suffix.lower()](path) if path.suffix else load_feeder(self.network, **self.options)
        except FeederError as error:
            raise Conflict(place, f"{self.network}: {error}") from None
        except InputError as error:
            raise Conflict(place, str(error)) from None


def _with_places(feeder: Feeder, places: Sequence[Bus], reach_kw: Sequence[float] | None) -> Feeder:
    """A buyer may take over the feeder's own load at its bus, so that is within reach too."""
    reach: dict[int, float] = {}
    for bus, kw in zip(places, reach_kw or [0.0] * len(places), strict=True):
        if (index := feeder.index.get(bus)) is not None:  # `check_bus` names the others.
            reach[index] = reach.get(index, feeder.load_kw[index]) + kw
    indices = tuple(sorted(reach))
    return replace(feeder, places=indices, reach_kw=tuple(reach[index] for index in indices) if reach_kw else ())
