"""names.json lists what 71f05ed released: each name, its parameters in order, and its public attributes."""

import importlib
import inspect
import json
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from rig import ROOT

RELEASED = json.loads((Path(__file__).parent / "names.json").read_text())


def parameters_of(thing):
    return list(inspect.signature(thing).parameters)


def test_every_released_name_imports_with_its_parameters_and_attributes():
    for name, released in RELEASED.items():
        module, _, attribute = name.rpartition(".")
        thing = getattr(importlib.import_module(module), attribute)
        before = released.get("parameters", [])
        now = parameters_of(thing) if "parameters" in released else []
        if hasattr(thing, "model_fields"):  # Models take keywords only.
            assert set(before) <= set(now), name
        else:
            assert now[: len(before)] == before, name
        assert [one for one in released.get("attributes", []) if not hasattr(thing, one) and one not in now] == [], name


def test_a_site_shows_its_parameters_before_any_site_is_made():
    script = "import inspect, gridtick.protocols as it; print(*inspect.signature(it.Site).parameters)"
    shown = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert set(shown) >= set(RELEASED["gridtick.protocols.Site"]["parameters"])


def test_a_module_that_never_was_is_still_not_found():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("gridtick.protocols.weather")


def test_a_wheel_has_every_package():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    folders = [path.parent for path in ROOT.glob("[!.]*/__init__.py")]
    found = {
        ".".join(["gridtick", *path.parent.relative_to(ROOT).parts])
        for folder in folders
        for path in folder.rglob("*.py")
    }
    assert {"gridtick", *found} == set(settings["packages"])
