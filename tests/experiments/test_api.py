import gc
import json
import tomllib
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import gridtick
from gridtick import experiments, reports
from gridtick.experiments import InputError, Notice, compare, replay, wind_series
from gridtick.experiments.runs import modes
from gridtick.protocols.site.loading import BUILT_IN
from rig import ROOT, invoke_json

WIND = ROOT / "examples/wind.csv"
SAME_WIND = {"buyers.*.wind_offset_days": 0}


def speeds(*values, start="2025-06-01", every="10s", zone="UTC"):
    return pd.Series(values, pd.date_range(start, periods=len(values), freq=every, tz=zone), dtype=float)


@pytest.fixture(scope="module")
def run():
    return replay("ieee33", WIND, start="2025-01-01T00:58", duration="4m", step="10ms")


@pytest.mark.parametrize("package", [gridtick, experiments, reports])
def test_every_exported_name_is_there(package):
    assert dir(package) == sorted(package.__all__)
    assert all(getattr(package, name) is not None for name in package.__all__)
    assert not hasattr(package, "nonsense")


def test_a_saved_run_has_the_commands_files(run, tmp_path):
    flags = ["--wind", WIND, "--start", "2025-01-01T00:58", "--duration", "4m", "--series", "10ms"]
    assert invoke_json("replay", "ieee33", *flags, "--out", tmp_path / "command") == run.summary
    run.save(tmp_path / "saved")
    command, saved = ({f.name: f.read_bytes() for f in (tmp_path / name).iterdir()} for name in ("command", "saved"))
    assert saved == command
    assert set(saved) == {"summary.json", "minutes.csv", "series.parquet", "ledger.sqlite", "report.html"}
    assert json.loads(saved["summary.json"]) == run.summary


def test_the_series_has_every_instant_but_the_end_and_agrees_with_the_summary(run):
    series = run.series
    assert series.index.equals(pd.date_range("2025-01-01T00:58Z", periods=24_000, freq="10ms"))
    assert {"lowest_voltage_pu", "wind2_kw", "wind4_kw", "wind6_kw"} < set(series)
    left = series.head_kw.std() / series.baseline_head_kw.std()
    assert left == pytest.approx(run.summary["residual_fluctuation_time_weighted"], rel=1e-3)
    assert (2400 - series.dc31_kw).sum() / 360_000 == pytest.approx(run.summary["reduction_kwh"], abs=1e-3)
    assert run.minutes.head_kw.tolist() == pytest.approx(series.head_kw.iloc[5999::6000].tolist(), abs=1e-3)
    assert run.minutes.index.equals(series.index[::6000])


def test_the_statements_add_up_to_the_totals(run):
    statements = run.statements
    assert statements.groupby("account").total_micro.sum().to_dict() == run.summary["totals_micro"]
    assert statements.period_start.dt.hour.unique().tolist() == [0, 1]
    assert np.allclose(statements[["trades", "energy", "imbalance"]].sum(axis=1), statements.total)


def test_no_mode_is_replayed_until_the_summary_is_asked_for_and_then_only_one(monkeypatch):
    replayed, real = [], modes.replay

    def counted(scenario, ledger):
        replayed.append(scenario.site.market.mode)
        return real(scenario, ledger)

    monkeypatch.setattr(modes, "replay", counted)
    run = replay(duration="2m")
    assert min(len(run.minutes), len(run.statements), len(run.gains), len(run.figures)) > 0
    assert replayed == []
    by_mode = run.summary["modes"]["by_mode"]
    assert replayed == ["one-to-one"]
    for mode, row in compare(duration="2m").iterrows():
        for key in ("residual_fluctuation_time_weighted", "residual_fluctuation", "std_head_kw", "reduction_kwh"):
            assert by_mode[mode][key] == pytest.approx(row[key])


@pytest.mark.slow
def test_a_long_run_compares_the_modes_on_its_windiest_hour():
    run = replay(duration="100m", step="10ms")
    last = run.minutes.baseline_head_kw.rolling(60).std().idxmax()
    end = last + pd.Timedelta("1min")
    assert pd.Timestamp(run.summary["modes"]["end"]) == end
    hour = run.series[end - pd.Timedelta("1h") : end - pd.Timedelta("10ms")]
    own = run.summary["modes"]["by_mode"]["loss-aware"]
    left = hour.head_kw.std() / hour.baseline_head_kw.std()
    assert own["residual_fluctuation_time_weighted"] == pytest.approx(left, rel=1e-3)
    assert own["reduction_kwh"] == pytest.approx((2400 - hour.dc31_kw).sum() / 360_000, abs=1e-3)


def test_a_site_wind_start_and_duration_may_each_be_given_in_several_forms(site):
    tables = tomllib.loads(BUILT_IN["ieee33"].read_text())
    start = datetime(2025, 1, 1, 0, 30, tzinfo=UTC)
    runs = [
        replay("ieee33", str(WIND), start="2025-01-01T00:30", duration="1m30s"),
        replay(BUILT_IN["ieee33"], wind_series(WIND), start=start, duration=90),
        replay(site, wind_series(WIND).tz_convert("Asia/Tokyo"), start="2025-01-01 09:30", duration="1.5min"),
        replay(tables, dict.fromkeys(site.load_kw, WIND), start=pd.Timestamp(start), duration=timedelta(seconds=90)),
    ]
    assert runs[0].figures["reduction_kwh"] > 0
    assert [run.figures["totals_micro"] for run in runs] == [runs[0].figures["totals_micro"]] * 4
    assert str(runs[2].minutes.index[0]) == "2025-01-01 09:30:00+09:00"


def test_each_turbine_plays_its_own_wind_over_the_time_that_they_share():
    winds = {"wind2": speeds(0, 0, 20, 20), "wind4": speeds(20, 0, 0, 0, start="2025-06-01 00:00:10")}
    with pytest.warns(Notice, match="No wind was given for wind6, so it is synthetic"):
        series = replay(wind=winds, step="10s", settings=SAME_WIND).series
    assert series.index[0] == pd.Timestamp("2025-06-01 00:00:10Z")
    assert (series.wind2_kw.tolist(), series.wind4_kw.tolist()) == ([100, 0, 0], [0, 120, 120])


def test_wind_that_is_given_outranks_a_sites_steady_wind():
    settings = {"simulation.steady_wind_m_s": 20}
    assert replay(duration="1s", settings=settings).figures["shortage_kwh"] == 0
    calm = replay(wind=speeds(0, 0), duration="18s", settings=settings)
    assert calm.figures["shortage_kwh"] == pytest.approx(280 * 18 / 3600)


def test_a_pool_model_stands_in_for_the_simulated_pool():
    def half_hearted(set_point, _now_s):
        return set_point.p_kw + set_point.reduction_kw / 2

    last = replay(wind=speeds(0, 0), duration="2s", pools={"dc31": half_hearted}, step="1s").series.iloc[-1]
    assert 2400 - last.dc31_kw == pytest.approx((2400 - last.dc31_told_kw) / 2)
    assert last.dc31_kw < 2350


def test_every_data_file_that_a_site_names_is_in_its_provenance(tmp_path):
    texts = {
        "wind.csv": "time,speed\n2025-01-01T00:00Z,3\n2025-01-01T00:01Z,4\n",
        "sun.csv": "time,power (kW)\n2025-01-01T00:00Z,3\n2025-01-01T00:01Z,4\n",
        "load.csv": "time,load (kW)\n2025-01-01T00:00Z,3\n2025-01-01T00:01Z,4\n",
        "street.csv": "time,load (kW)\n2025-01-01T00:00Z,5\n2025-01-01T00:01Z,4\n",
        "target.csv": "time,target (kW)\n2025-01-01T00:00Z,7000\n2025-01-01T00:01Z,6900\n",
        "contracts.csv": "time,wind2\n2025-01-01T00:00Z,3\n2025-01-01T01:00Z,4\n",
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    settings = {
        "buyers.wind2.wind": tmp_path / "wind.csv",
        "buyers.wind2.solar_kw": 10,
        "buyers.wind2.solar": tmp_path / "sun.csv",
        "buyers.wind4.load": tmp_path / "load.csv",
        "simulation.loads": [{"file": tmp_path / "street.csv"}],
        "operator.head": "cap",
        "operator.target": tmp_path / "target.csv",
        "contracts.files": [tmp_path / "contracts.csv"],
    }
    assert set(replay(duration="1s", settings=settings).figures["sha256"]) == {*texts, "ieee33.toml"}


def test_a_run_leaves_no_files_behind_whether_it_ends_well_or_not(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    run = replay(duration="1s")
    assert len(list(tmp_path.iterdir())) == 1
    with pytest.raises(InputError, match="Give replay a step"):
        _ = run.series
    with pytest.raises(InputError):
        replay(duration="1s", strategies={"dc31": lambda _: "cheap"})
    del run
    gc.collect()
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"site": 33}, "give a built-in site's name"),
        ({"site": {"name": "a", "buyers": [{"id": "b", "bus": 2, "radius": 3}]}}, "unknown key"),
        ({"settings": {"pools.dc13.pue": 1}}, "did you mean 'dc31'"),
        ({"wind": [3, 4]}, "a pandas Series is needed"),
        ({"wind": {"dc31": speeds(3, 4)}}, "no turbine of 'dc31'"),
        ({"wind": {"wind2": speeds(3, 4), "wind4": speeds(3, 4, start="2026-01-01")}}, "of the same time"),
        ({"wind": WIND, "start": "2020-01-01"}, "^start: 2020-01-01 is outside wind.csv"),
        ({"duration": -5}, "^duration: '-5' is not a duration"),
        ({"duration": float("nan")}, "is not a duration"),
        ({"step": "1ms"}, "^step: .* from 0.01s"),
        ({"market": "of"}, "did you mean 'off'"),
        ({"seed": -1}, "^seed"),
        ({"strategies": abs}, "say whose strategy it is"),
        ({"strategies": {"dc31": 600}}, "Give a function"),
        ({"pools": {"wind2": abs}}, "no pool 'wind2'"),
    ],
)
def test_a_bad_argument_is_named_with_its_cure(given, said):
    with pytest.raises(InputError, match=said):
        replay(**given)


def test_compare_refuses_an_unknown_argument_before_any_run():
    with pytest.raises(InputError, match="did you mean 'strategies'"):
        compare(cases={"a": {}, "b": {"strategy": {}}})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("site", "settings"), [("cluster", {}), ("ieee33", {"simulation.background_swing": 0.05})], ids=["event", "chance"]
)
def test_every_mode_meets_the_same_event_and_the_same_chance(site, settings):
    by_mode = replay(site, duration="80m", settings=settings).summary["modes"]["by_mode"]
    baselines_kw = [own["std_head_kw"] / own["residual_fluctuation"] for own in by_mode.values()]
    assert baselines_kw == pytest.approx([baselines_kw[0]] * 3, rel=1e-3)
