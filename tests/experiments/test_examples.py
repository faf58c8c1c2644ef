"""The examples, run as their users run them."""

import ast
import json
import re
import runpy
import shutil
import site
import subprocess
import sys
import tomllib
import venv
from importlib import import_module

import pytest

from gridtick.protocols import Site
from rig import M2, ROOT, shared

EXAMPLES = ROOT / "examples"


def python(*arguments, cwd, program=sys.executable):
    done = subprocess.run([program, *map(str, arguments)], capture_output=True, text=True, cwd=cwd, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.name)
def test_an_example_imports_only_exported_names(script):
    for node in ast.walk(ast.parse(script.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("gridtick"):
            assert node.module.count(".") <= 1
            assert {alias.name for alias in node.names} <= set(import_module(node.module).__all__)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "picture", "said"),
    [
        ("replay_wind.py", "step_response.png", r"Weighted by time, [0-4]\.\d\d% of the fluctuation is left"),
        ("own_strategy.py", "strategies.png", r"built-in( +-[\d.]+){3} +0\.00 .*\ngreedy( +-[\d.]+){3} +[1-9]"),
        ("connect_testbed.py", "testbed.png", r"told to shed 18\d\.\d kW, and shed 18\d\.\d kW"),
    ],
)
def test_a_tutorial_ends_in_a_picture(tmp_path, script, picture, said):
    assert re.search(said, python(EXAMPLES / script, cwd=tmp_path))
    assert (tmp_path / picture).read_bytes().startswith(b"\x89PNG")


def test_tiers_follow_the_throughput_that_each_cap_costs(tmp_path):
    """From 400 W, the first 100 W cost 10% and the next 200 W cost 60%. The cap at 200 W is worse than a mix of its
    neighbours. At 0.9 an hour, that is 900 and 2,700 a MWh, less 19 for the energy."""
    (tmp_path / "caps.csv").write_text("Workload,power per GPU,throughput\na,100,3\na,200,5\na,300,9\na,400,10\n")
    example = runpy.run_path(str(EXAMPLES / "tiers_from_power_caps.py"))
    text = example["as_toml"](example["derive_pool"](example["read_table"](tmp_path / "caps.csv"), 1000, 0.9, 31))
    [pool] = Site.model_validate({"name": "a", **tomllib.loads(text)}).pools
    assert [tier.bid_per_mwh for tier in pool.shedding_order] == pytest.approx([881, 2681])
    assert [tier.share * pool.flexible_kw for tier in pool.shedding_order] == pytest.approx([100, 200])


def test_measured_power_caps_make_a_valid_pool():
    example = runpy.run_path(str(EXAMPLES / "tiers_from_power_caps.py"))
    table = example["read_table"](shared("data/power-caps/emerald-dvfs_sweep.csv"))
    text = example["as_toml"](example["derive_pool"](table, 4000, 0.5, 31))
    [pool] = Site.model_validate({"name": "a", **tomllib.loads(text)}).pools
    assert pool.shedding_order[0].bid_per_mwh < pool.shedding_order[-1].bid_per_mwh / 3


@pytest.mark.slow
def test_on_dk1_prices_that_are_known_in_time_everyone_gains():
    shared(M2)
    gains = runpy.run_path(str(EXAMPLES / "dk1_gains.py"))["study"](shared("data"), days=0.25, skip_days=10.75)
    assert (gains["Gain, known after 0 min"] >= -0.005).all()
    assert gains["Gain, known after 0 min"].sum() > 1


USERS_SCRIPT = """
import json
import gridtick
from gridtick.experiments import Bid, replay

def greedy(view):
    return Bid(price_per_mwh=600, quantity_kw=view.available_kw)

given = dict(wind="mast.csv", start="2014-03-16T11:00", duration="1h")
run = replay("ieee33", **given, strategies={"dc31": greedy}, step="10ms")
run.series.head_kw.plot()
print(json.dumps([gridtick.__file__, len(run.series), run.summary, replay("ieee33", **given).figures]))
"""


@pytest.mark.slow
def test_from_a_wheel_a_strategy_raises_the_pools_profit_and_the_totals_are_the_commands(tmp_path):
    shutil.copy(shared(M2), tmp_path / "mast.csv")
    shutil.copytree(ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "tests", "build", "*.egg-info"))
    python("-c", "from setuptools import build_meta; build_meta.build_wheel('..')", cwd=tmp_path / "source")
    shutil.rmtree(tmp_path / "source")
    venv.create(tmp_path / "env")
    fresh = tmp_path / "env/bin/python"
    python("-m", "pip", "--python", fresh, "install", "--no-deps", "--no-index", *tmp_path.glob("*.whl"), cwd=tmp_path)
    # The libraries are borrowed. A folder that is named in a .pth file brings none of its own .pth files with it.
    [packages] = tmp_path.glob("env/lib/*/site-packages")
    borrowed = [folder for folder in (*site.getsitepackages(), *sys.path) if folder.endswith("-packages")]
    (packages / "libraries.pth").write_text("\n".join(borrowed))

    (tmp_path / "study.py").write_text(USERS_SCRIPT)
    home, rows, greedy, built_in = json.loads(python("study.py", cwd=tmp_path, program=fresh))
    assert (home, rows) == (str(packages / "gridtick/__init__.py"), 360_000)
    assert (packages / "gridtick/py.typed").exists()
    print(f"profit {built_in['pools']['dc31']['profit']}, and with a bid of 600 {greedy['pools']['dc31']['profit']}")
    assert greedy["pools"]["dc31"]["profit"] > built_in["pools"]["dc31"]["profit"] + 1

    command = tmp_path / "env/bin/gridtick"
    python("examples", "mine", cwd=tmp_path, program=command)
    assert {path.name for path in (tmp_path / "mine").iterdir()} == {path.name for path in EXAMPLES.glob("[!_.]*")}
    flags = ["replay", "--wind", "mast.csv", "--start", "2014-03-16T11:00", "--duration", "1h", "--out", "o", "--json"]
    for more, expected in (([], built_in), (["--strategy", "dc31=mine.own_strategy:greedy"], greedy)):
        summary = json.loads(python(*flags, *more, cwd=tmp_path, program=command))
        assert (summary["totals_micro"], summary["pools"]) == (expected["totals_micro"], expected["pools"])
