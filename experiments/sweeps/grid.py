"""A sweep's file as the runs that it stands for. All are checked before any starts."""

import hashlib
import json
import math
import tomllib
from dataclasses import dataclass, replace
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Any

import typer

from ...cli.options import seconds
from ...protocols import InputError, Site
from ...protocols.clock import rfc3339
from ...protocols.files.text import read_text
from ...protocols.files.trace import Trace
from ...protocols.files.wind import read_wind
from ...protocols.site.loading import BUILT_IN, site_path
from ...protocols.site.sweeps import MAX_RUNS, SweepFile, with_settings
from ...protocols.site.tomlfile import read_toml, validate_tables
from ..provenance import Provenance, files_of
from ..scenario import Stretch, stretch_of


@dataclass(frozen=True)
class Run:
    """`key` changes with anything that its result depends on. With no `site`, `fault` says what is wrong with it."""

    labels: dict[str, Any]
    key: str
    site: Site | None
    trace: Trace | None
    seed: int
    stretch: Stretch
    fault: str | None = None


def read_grid(file: Path) -> tuple[list[Run], Provenance]:
    grid = read_toml(file, SweepFile)
    path = site_path(grid.site if grid.site in BUILT_IN else file.parent / grid.site)
    read_toml(path, Site)
    try:
        durations = list(map(seconds, grid.duration))
    except typer.BadParameter as error:
        raise InputError(f"{file}: duration: {error.message}") from None
    count = math.prod(map(len, [grid.wind, grid.start or [0], durations, *grid.settings.values()])) * grid.repeat
    if count > MAX_RUNS:
        raise InputError(f"{file}: makes {count:,} runs, and the limit is {MAX_RUNS:,}. Split it")

    combinations = [dict(zip(grid.settings, values, strict=True)) for values in product(*grid.settings.values())]
    base = tomllib.loads(site_text := read_text(path))
    tables = [with_settings(base, settings) for settings in combinations]
    sites = [_site(path, one) for one in tables]
    if all(isinstance(site, str) for site in sites):
        raise InputError(f"{file}: with its settings, {sites[0]}")
    named = {name for site in sites if isinstance(site, Site) for name in files_of(site)}
    provenance = Provenance.of(
        ["sweep", file], {"out": "out"}, [file, path, *(w.file for w in grid.wind), *named], site_text
    )

    runs = []
    for wind in grid.wind:
        trace = read_wind(wind.file, wind.column, wind.unit, wind).no_faster_than(0.01) if wind.file else None
        name = (
            " ".join(filter(None, [trace.source, wind.column, *wind.where.values()])) if trace else f"seed {wind.seed}"
        )
        content = (
            hashlib.sha256(trace.time_s.tobytes() + trace.values.tobytes() + trace.unit.encode()).hexdigest()
            if trace
            else wind.seed
        )
        for start, duration_s, number in product(grid.start or [None], durations, range(grid.repeat)):
            first = stretch_of(trace, start, duration_s, duration_s, f"{file}: start")
            stretch = replace(first, start_s=first.start_s + number * duration_s)
            if trace and stretch.start_s >= trace.end_s:
                raise InputError(f"{file}: repeat: {trace.source} ends after {number} of the {grid.repeat} periods")
            for settings, own, site in zip(combinations, tables, sites, strict=True):
                labels = {
                    "wind": name,
                    "start": rfc3339(stretch.start_s, stretch.zone),
                    "duration_s": duration_s,
                    **settings,
                }
                used = (
                    [provenance.sha256.get(one) or provenance.sha256.get(Path(one).name) for one in files_of(site)]
                    if isinstance(site, Site)
                    else []
                )
                key = hashlib.sha256(
                    json.dumps(
                        [version("gridtick"), own, used, content, stretch.start_s, duration_s],
                        sort_keys=True,
                        default=str,
                    ).encode()
                )
                valid, fault = (None, site) if isinstance(site, str) else (site, None)
                runs.append(Run(labels, key.hexdigest()[:20], valid, trace, wind.seed or 0, stretch, fault))
    return runs, provenance


def _site(path: Path, tables: dict[str, Any]) -> Site | str:
    try:
        return validate_tables(path, tables, Site)
    except InputError as error:
        return str(error)
