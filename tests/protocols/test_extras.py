import sys
import tomllib

import pytest

from gridtick.protocols import InputError
from gridtick.protocols.extras import EXTRAS, require_extra
from rig import ROOT


def test_the_requirements_are_those_of_the_project():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    for_users = {name: requirements for name, requirements in declared.items() if name not in ("test", "lint")}
    assert {name: [requirement] for name, (_, requirement) in EXTRAS.items()} == for_users


def test_a_missing_extra_is_named_with_the_command_that_installs_it(monkeypatch):
    require_extra("sweep", "sweep")
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"sweep needs the extra \[sweep\].* -m pip install 'distributed>="):
        require_extra("sweep", "sweep")
