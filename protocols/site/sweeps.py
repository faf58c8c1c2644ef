"""A sweep's file: a site, and the wind, periods and settings to combine."""

import copy
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from ..errors import InputError, suggest
from ..fields import Conflict, FileName, Section
from ..files.hints import FileHints

MAX_RUNS = 100_000


def _listed(value: Any) -> Any:
    """One stands for a list of one, and a TOML date for its text."""
    return [
        one.isoformat() if hasattr(one, "isoformat") else one for one in (value if isinstance(value, list) else [value])
    ]


class SweepWind(FileHints):
    file: FileName | None = None
    column: str | None = None
    unit: str | None = None
    seed: int | None = Field(default=None, ge=0)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.file is None) == (self.seed is None):
            raise Conflict(("file",), "give a file, or a seed for synthetic wind, but not both")
        return self


class SweepFile(Section):
    """Each start is followed by `repeat` - 1 more, one duration apart."""

    site: str = "ieee33"
    wind: list[SweepWind] = Field(min_length=1)
    start: Annotated[list[str], BeforeValidator(_listed)] = []
    duration: Annotated[list[str], BeforeValidator(_listed)] = Field(default=["24h"], min_length=1)
    repeat: int = Field(default=1, ge=1, le=MAX_RUNS)
    settings: dict[str, Annotated[list[Any], Field(min_length=1)]] = {}

    @model_validator(mode="before")
    @classmethod
    def _flat(cls, keys: Any) -> Any:
        """TOML reads market.mode as a table in a table, unless it is in quotes."""

        def flat(table: dict[str, Any], prefix: str) -> dict[str, Any]:
            parts = (flat(v, f"{prefix}{k}.") if isinstance(v, dict) else {prefix + k: v} for k, v in table.items())
            return {key: value for part in parts for key, value in part.items()}

        return keys | {"settings": flat(keys["settings"], "")} if isinstance(keys.get("settings"), dict) else keys


def with_settings(tables: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    """A key is a path such as `market.mode` or `pools.dc31.servers`. In a list, `*` stands for every id."""
    tables = copy.deepcopy(tables)
    for key, value in settings.items():
        *parents, name = key.split(".")
        places: list[Any] = [tables]
        for part in parents:
            if isinstance(places[0], list):
                by_id = {str(one.get("id", one.get("name"))): one for place in places for one in place}
                if part != "*" and part not in by_id:
                    raise InputError(f"settings: {key}: the site has no '{part}'; {suggest(part, by_id)}")
                places = list(by_id.values()) if part == "*" else [by_id[part]]
            else:
                places = [place.setdefault(part, {}) for place in places]
            if not places or not isinstance(places[0], dict | list):
                raise InputError(f"settings: {key}: '{part}' has no keys under it")
        if isinstance(places[0], list):
            raise InputError(f"settings: {key}: say whose, as in {'.'.join(parents)}.ID.{name} or with * for all")
        for place in places:
            place[name] = value
    return tables
