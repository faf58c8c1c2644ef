"""Finds and loads a site: a user's file, or one that ships with gridtick."""

from pathlib import Path

from .model import Site
from .tomlfile import read_toml

BUILT_IN = {path.stem: path for path in sorted((Path(__file__).parent / "built_in").glob("*.toml"))}


def load_site(site: Path | str | None = None) -> Site:
    """`site` is a TOML file or a built-in site's name; left out, it is `ieee33`. Raises InputError."""
    return read_toml(site_path(site), Site)


def site_path(site: Path | str | None) -> Path:
    path = Path(site or BUILT_IN["ieee33"])
    return path if path.is_file() else BUILT_IN.get(str(site), path)
