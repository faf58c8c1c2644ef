import re
import signal
import subprocess
import sys

import pandas as pd
import pytest

from gridtick.experiments import replay, sweep
from gridtick.experiments.sweeps.run import run_sweep
from gridtick.protocols import InputError
from rig import GRIDTICK, ROOT, gridtick, invoke, invoke_json, running

GRID = f"""start = 2025-01-01T00:30:00Z
duration = "10m"
repeat = 2
[[wind]]
file = '{ROOT / "examples/wind.csv"}'
[settings]
market.mode = ["loss-aware", "one-to-one"]
"""


@pytest.mark.slow
def test_on_a_scheduler_it_resumes_and_outlives_failed_runs(tmp_path):
    """Ten million servers pass the site's checks, and then have no power flow. Minus one does not pass."""
    from distributed import LocalCluster

    (grid := tmp_path / "grid.toml").write_text(GRID + '"pools.dc31.servers" = [10000, 10000000, -1]\n')
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**local) as cluster:
        command = ["sweep", grid, "--out", tmp_path / "out", "--scheduler", cluster.scheduler_address]
        with running([*GRIDTICK, *command], stderr=subprocess.PIPE) as first:
            next(line for line in first.stderr if line.startswith("[") and "FAILED" not in line)
            first.send_signal(signal.SIGKILL)
        kept = {path: path.stat().st_mtime_ns for path in (tmp_path / "out/runs").glob("*.json")}
        second = gridtick(*command)
    assert (second.returncode, f"12 runs, of which {len(kept)} are done" in second.stderr) == (1, True)
    assert kept == {path: path.stat().st_mtime_ns for path in kept} != {}

    rows = (
        pd.read_csv(tmp_path / "out/sweep.csv").set_index(["pools.dc31.servers", "market.mode", "start"]).sort_index()
    )
    assert rows.error[10_000].isna().tolist() == [True] * 4
    assert rows.error[10_000_000].str.contains("does not converge").all()
    assert rows.error[-1].str.contains("servers: must be greater than 0").all()
    flags = ["--start", "2025-01-01T00:40", "--duration", "10m", "--market", "one-to-one", "--out", tmp_path / "one"]
    alone, row = invoke_json("replay", "--wind", ROOT / "examples/wind.csv", *flags), rows.loc[10_000].iloc[-1]
    assert [row.residual_fluctuation, row["total/dc31"]] == [
        alone["residual_fluctuation"],
        alone["totals_micro"]["dc31"] / 1e6,
    ]
    assert "4 of 12 runs finished" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_only_what_has_changed_is_run_again(tmp_path, workers):
    (wind := tmp_path / "wind.csv").write_text("time,speed\n0,3\n60,5\n")
    (grid := tmp_path / "grid.toml").write_text('duration = "2m"\n[[wind]]\nfile = "wind.csv"\n[[wind]]\nseed = 1\n')
    sweep(grid, out=tmp_path, workers=workers)
    before = pd.read_csv(tmp_path / "sweep.csv").shortage_kwh
    wind.write_text("time,speed\n0,3\n60,4\n")
    said = []
    run_sweep(grid, tmp_path, None, 1, said.append)
    assert said[0] == "2 runs, of which 1 are done already."
    assert (pd.read_csv(tmp_path / "sweep.csv").shortage_kwh > before).tolist() == [True, False]


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("market.mode", "market.mod", "market.mod: unknown key; did you mean 'mode'?"),
        ("market.mode", "pools.dc13.pue", "the site has no 'dc13'; did you mean 'dc31'?"),
        ("market.mode", "pools.pue", "say whose, as in pools.ID.pue"),
        ("repeat = 2", "repeat = 20", "wind.csv ends after 15 of the 20 periods"),
        ('"10m"', '"soon"', "duration: 'soon' is not a duration"),
        ("2025-01", "2024-01", "is outside wind.csv"),
    ],
)
def test_a_fault_of_the_whole_grid_stops_it_before_any_run(tmp_path, old, new, said):
    (tmp_path / "grid.toml").write_text(GRID.replace(old, new))
    with pytest.raises(InputError, match=re.escape(said)):
        invoke("sweep", tmp_path / "grid.toml", "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_from_python_it_gives_replays_figures_and_the_errors_from_a_target(tmp_path):
    settings = {"operator.head": ["cap"], "operator.target_kw": [6800, "high"]}
    table = sweep(site="ieee33", duration="10s", settings=settings, out=tmp_path)
    alone = replay(duration="10s", settings={"operator.head": "cap", "operator.target_kw": 6800}).figures
    good, bad = table.iloc[0], table.iloc[1]
    assert table.columns[5] == "residual_fluctuation_time_weighted"
    assert good.rms_error_kw == alone["target"]["rms_error_kw"] < good.baseline_rms_error_kw
    assert good.seconds_over_cap == alone["cap"]["seconds_over"] < good.baseline_seconds_over_cap
    assert good["gain/wind2"] == alone["gain"]["wind2"]
    assert "target_kw" in bad.error
    assert "Over the cap, s" in (tmp_path / "report.html").read_text()


def test_without_dask_only_several_workers_are_refused_and_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match="pip install 'distributed"):
        sweep(tmp_path / "absent.toml", workers=2)
    assert sweep(duration="1s").error.isna().all()
