"""The site file's feeder: which network, from where, and with what limits."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator

from ...grid import Feeder, FeederError, Line, load_feeder
from ...grid.matpower import from_m, from_mat
from ...grid.networks import built_in_networks, from_json
from ...grid.opendss import OpenDssFeeder, from_dss
from ..errors import InputError, suggest
from ..extras import require_extra
from ..fields import Conflict, Place, Positive, Section, beside_the_file
from ..files.text import decode, read_bytes, read_text

_READERS = {
    ".json": lambda path: from_json(read_text(path)),
    ".m": lambda path: from_m(read_text(path)),
    ".mat": lambda path: from_mat(read_bytes(path)),
}


def _number_or_name(bus: object) -> object:
    if isinstance(bus, bool) or not isinstance(bus, int | str):
        example = bus if isinstance(bus, float) and bus % 1 else "611.3"
        raise Conflict((), f'must be a whole number, or on an OpenDSS feeder a name in quotes, such as "{example}"')
    return bus


Bus = Annotated[int | str, BeforeValidator(_number_or_name)]


class Rating(Section):
    from_bus: Bus
    to_bus: Bus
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

    def files(self, feeder: Feeder) -> list[str]:
        """All that the feeder was read from. A built-in network goes by its name."""
        return list(feeder.files) if isinstance(feeder, OpenDssFeeder) else [self.network]

    def check_bus(self, feeder: Feeder, bus: Bus, place: Place) -> None:
        """Raises Conflict."""
        if bus in feeder.index:
            return
        if isinstance(feeder, OpenDssFeeder):
            raise Conflict(place, feeder.why_not(bus))
        first, last = int(feeder.buses[0]), int(feeder.buses[-1])
        if isinstance(bus, str):
            raise Conflict(place, f"{self.title} numbers its buses, from {first} to {last}. Write one without quotes")
        gaps = ", with gaps" if last - first >= len(feeder.buses) else ""
        raise Conflict(place, f"there is no bus {bus}; {self.title} has buses {first} to {last}{gaps}")

    def build(self, places: Sequence[Bus] = (), reach_kw: Sequence[float] | None = None) -> Feeder:
        """`places` are the participants' buses, and `reach_kw` how far each can move its power. Raises Conflict."""
        feeder = self._load(places)
        reach: dict[int, float] = {}
        for bus, kw in zip(places, reach_kw or [0.0] * len(places), strict=True):
            if (index := feeder.index.get(bus)) is not None:  # `check_bus` names the others.
                # A buyer may take over the feeder's own load at its bus, so that is within reach too.
                reach[index] = reach.get(index, feeder.load_kw[index]) + kw
        return replace(
            feeder,
            lines=self._rated(feeder.lines),
            min_voltage_pu=self.min_voltage_pu,
            max_voltage_pu=self.max_voltage_pu,
            places=tuple(sorted(reach)),
            reach_kw=tuple(reach[index] for index in sorted(reach)) if reach_kw else (),
        )

    def _rated(self, lines: Sequence[Line]) -> tuple[Line, ...]:
        ends = [_ends(line) for line in lines]
        known = set(ends)
        max_a = {}
        for index, rating in enumerate(self.ratings):
            wanted = _ends(rating)
            place = ("feeder", "ratings", index, "to_bus")
            if wanted not in known:
                near = [line.name for line, own in zip(lines, ends, strict=True) if wanted & own]
                cure = f"Lines at those buses: {', '.join(near) or 'none'}"
                raise Conflict(place, f"no line joins buses {rating.from_bus} and {rating.to_bus}. {cure}")
            if wanted in max_a:
                raise Conflict(place, "this line is rated twice. Remove one table")
            max_a[wanted] = rating.max_a
        return tuple(
            replace(line, max_a=max_a[own]) if own in max_a else line for line, own in zip(lines, ends, strict=True)
        )

    def _load(self, places: Sequence[Bus]) -> Feeder:
        path = Path(self.network)
        place = ("feeder", "network")
        suffix = path.suffix.lower()
        if suffix and self.options:
            raise Conflict(("feeder", "options"), "are for pandapower's built-in networks, not for a file. Remove them")
        if suffix and suffix not in (*_READERS, ".dss"):
            kinds = "a pandapower .json file, a MATPOWER .m or .mat case, nor an OpenDSS .dss script"
            raise Conflict(place, f"{path.name} is not {kinds}")
        # Listing pandapower's networks takes seconds, and the usual one does not need it.
        if not suffix and self.network != "case33bw":
            names = built_in_networks()
            if self.network.removeprefix("create_") not in names:
                raise Conflict(place, f"pandapower has no network '{self.network}'; {suggest(self.network, names)}")
        try:
            if suffix == ".dss":
                require_extra("opendss", path.name)
                return from_dss(path, lambda file: decode(file, read_bytes(file))[0], places)
            return _READERS[suffix](path) if suffix else load_feeder(self.network, **self.options)
        except FeederError as error:
            raise Conflict(place, f"{self.network}: {error}") from None
        except InputError as error:
            raise Conflict(place, str(error)) from None


def _ends(line: Line | Rating) -> frozenset[str]:
    """Whatever the letter case, and without phases, since a rating holds for each."""
    return frozenset(str(bus).lower().partition(".")[0] for bus in (line.from_bus, line.to_bus))
