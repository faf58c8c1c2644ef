"""A sweep's file as the runs that it stands for. All are checked before any starts."""

import hashlib
import json
import math
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Any

from ...protocols import InputError, Site
from ...protocols.clock import rfc3339, time_of
from ...protocols.files.text import read_text
from ...protocols.files.trace import Trace
from ...protocols.files.wind import read_wind
from ...protocols.site.loading import BUILT_IN, site_path
from ...protocols.site.sweeps import MAX_RUNS, SweepFile, SweepWind, with_settings
from ...protocols.site.tomlfile import read_toml, validate_tables
from ..durations import seconds_of
from ..provenance import Provenance, files_of
from ..scenario import SEED, Stretch, stretch_of
from ..sites import as_toml

_RESULT_FORMAT = 2  # Of a stored run's figures. One with other columns is run again.


@dataclass(frozen=True)
class Case:
    """One run. `key` changes with anything that its result depends on. With no `site`, `fault` says what is wrong."""

    labels: dict[str, Any]
    key: str
    site: Site | None
    trace: Trace | None
    seed: int
    stretch: Stretch
    fault: str | None = None


@dataclass(frozen=True)
class _Variant:
    """The site with one combination of the settings."""

    settings: dict[str, Any]
    tables: dict[str, Any]
    site: Site | None
    fault: str | None = None


def read_grid(source: Path | Mapping[str, Any]) -> tuple[list[Case], Provenance]:
    """From a sweep's file, or from its tables. In those, `site` may be tables too, and `wind` a path or left out."""
    file = source if isinstance(source, Path) else Path("sweep")
    site_tables = None
    if isinstance(source, Path):
        grid = read_toml(source, SweepFile)
    else:
        tables = as_toml(source)
        if isinstance(tables.get("site"), Site):
            tables["site"] = tables["site"].model_dump(exclude_unset=True)
        if isinstance(tables.get("site"), dict):
            site_tables = tables.pop("site")
        grid = validate_tables(file, tables | {"wind": _wind_tables(tables.get("wind"))}, SweepFile)
    durations = [seconds_of(text, f"{file}: duration") for text in grid.duration]
    count = math.prod(map(len, [grid.wind, grid.start or [0], durations, *grid.settings.values()])) * grid.repeat
    if count > MAX_RUNS:
        raise InputError(f"{file}: makes {count:,} runs, and the limit is {MAX_RUNS:,}. Split it")

    if site_tables is None:
        path = site_path(grid.site if grid.site in BUILT_IN else file.parent / grid.site)
        read_toml(path, Site)
        site_text = read_text(path)
        site_tables = tomllib.loads(site_text)
    else:
        path = Path("site")
        site_text = json.dumps(site_tables, indent=1, default=str)
    combinations = [dict(zip(grid.settings, values, strict=True)) for values in product(*grid.settings.values())]
    variants = [_variant(path, site_tables, settings) for settings in combinations]
    if all(variant.fault for variant in variants):
        raise InputError(f"{file}: with its settings, {variants[0].fault}")

    named = sorted({name for variant in variants if variant.site for name in files_of(variant.site)})
    files = [file, path, *(wind.file for wind in grid.wind), *named]
    provenance = Provenance.of(["sweep", file], {"out": "out"}, files, site_text)
    cases = [case for wind in grid.wind for case in _cases(file, grid, wind, durations, variants, provenance)]
    return cases, provenance if isinstance(source, Path) else replace(provenance, command="")


def _wind_tables(wind: Any) -> list[Any]:
    if wind is None:
        return [{"seed": SEED}]
    return [{"file": one} if isinstance(one, str) else one for one in (wind if isinstance(wind, list) else [wind])]


def _variant(path: Path, base: dict[str, Any], settings: dict[str, Any]) -> _Variant:
    tables = with_settings(base, settings)
    try:
        return _Variant(settings, tables, validate_tables(path, tables, Site))
    except InputError as error:
        return _Variant(settings, tables, None, str(error))


def _cases(
    file: Path,
    grid: SweepFile,
    wind: SweepWind,
    durations: list[float],
    variants: list[_Variant],
    provenance: Provenance,
) -> Iterator[Case]:
    trace = None
    name = content = f"seed {wind.seed}"
    if wind.file:
        trace = read_wind(wind.file, wind.column, wind.unit, wind).no_faster_than(time_of(1))
        name = " ".join(filter(None, [trace.source, wind.column, *wind.where.values()]))
        content = hashlib.sha256(trace.time_s.tobytes() + trace.values.tobytes() + trace.unit.encode()).hexdigest()
    digests = [_digests(variant.site, provenance) for variant in variants]
    release = [version("gridtick"), _RESULT_FORMAT]
    for start, duration_s, number in product(grid.start or [None], durations, range(grid.repeat)):
        first = stretch_of(trace, start, duration_s, duration_s, f"{file}: start")
        stretch = replace(first, start_s=first.start_s + number * duration_s)
        if trace and stretch.start_s >= trace.end_s:
            raise InputError(f"{file}: repeat: {trace.source} ends after {number} of the {grid.repeat} periods")
        labels = {"wind": name, "start": rfc3339(stretch.start_s, stretch.zone), "duration_s": duration_s}
        for variant, used in zip(variants, digests, strict=True):
            inputs = [release, variant.tables, used, content, stretch.start_s, duration_s]
            key = hashlib.sha256(json.dumps(inputs, sort_keys=True, default=str).encode()).hexdigest()[:20]
            yield Case(labels | variant.settings, key, variant.site, trace, wind.seed or 0, stretch, variant.fault)


def _digests(site: Site | None, provenance: Provenance) -> list[str | None]:
    names = files_of(site) if site else []
    return [provenance.sha256.get(name) or provenance.sha256.get(Path(name).name) for name in names]
