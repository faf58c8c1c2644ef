import json
from contextlib import closing

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridtick.daemon.books.ledger import Ledger
from gridtick.experiments.offline import replay
from gridtick.experiments.scenario import Scenario, load_scenario
from gridtick.protocols import InputError
from gridtick.protocols.files.wind import read_wind
from gridtick.simulators import Field
from rig import M2, T0, gridtick, shared, site_with, trace_of


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "low", "high"), [("loss-aware", 0, 0.005), ("one-to-one", 0.4462, 0.4506), ("off", 1, 1)]
)
def test_16_march_on_the_m2_tower(mode, low, high, ledger):
    """The expected values are from a backward/forward sweep, minute by minute, and good to 0.5%."""
    summary = replay(load_scenario(wind=shared(M2), market=mode, start="2014-03-16T00:00", duration="24h"), ledger)
    assert low <= summary["residual_fluctuation"] <= high
    assert summary["baseline"] == pytest.approx({"mean_head_kw": 6798.98, "std_head_kw": 61.907}, rel=1e-4)
    assert summary["shortage_kwh"] == pytest.approx(1176.39, rel=1e-4)
    expected_kwh = {"loss-aware": 816.7, "one-to-one": 1176.39, "off": 0}[mode]
    assert summary["reduction_kwh"] == pytest.approx(expected_kwh, rel=0.005)


@st.composite
def sites(draw):
    bus = st.integers(2, 33)
    buyers = [
        {
            "id": f"b{n}",
            "bus": draw(bus),
            "turbine_radius_m": draw(st.floats(10, 45)),
            "bid_per_mwh": draw(st.floats(100, 1500)),
        }
        for n in range(draw(st.integers(1, 3)))
    ]
    pools = [
        {"id": f"p{n}", "bus": draw(bus), "servers": draw(st.integers(100, 1500)), "busy_w": draw(st.floats(150, 300))}
        for n in range(draw(st.integers(1, 3)))
    ]
    ratings = [
        {"from_bus": a, "to_bus": a + 1, "max_a": draw(st.floats(5, 120))}
        for a in draw(st.sets(st.integers(3, 17), max_size=2))
    ]
    return site_with(
        buyers=buyers, pools=pools, feeder={"ratings": ratings, "min_voltage_pu": draw(st.floats(0.8, 0.93))}
    )


@pytest.mark.slow
@settings(max_examples=settings().max_examples // 4)
@given(sites(), st.lists(st.floats(0, 7), min_size=2, max_size=8))
def test_a_pool_never_loses_by_trading_and_the_books_balance(tmp_path_factory, site, speeds):
    statements = []
    with closing(Ledger(tmp_path_factory.mktemp("books") / "ledger.sqlite")) as ledger:
        summary = replay(Scenario(site, trace_of(speeds, 17.0), T0, T0 + 130), ledger, on_posted=statements.append)
    statements = [message for message in statements if message.kind == "statement"]
    by_account = {statement.account: statement for statement in statements}
    assert sum(statement.total_micro for statement in statements) == 0
    assert sum(round(statement.total * 100) for statement in statements) == 0
    for statement in statements:
        assert sum(statement.lines.values()) == pytest.approx(statement.total, abs=1e-9)
        assert abs(statement.total - statement.total_micro / 1e6) < 0.01
    for name, pool in summary["pools"].items():
        assert pool["profit"] >= pool["profit_without_market"]
        # The field and the ledger count on their own, and agree.
        assert by_account[name].total_micro / 1e6 == pytest.approx(-pool["market_revenue"], abs=1e-4)
        assert by_account[name].deviation_kwh == pytest.approx(0, abs=1e-5)
    for buyer in site.buyers:
        assert by_account[buyer.id].lines["trades"] <= by_account[buyer.id].traded_kwh * buyer.bid_per_mwh / 1000 + 0.01


@pytest.mark.slow
def test_two_runs_write_the_same_files(tmp_path):
    def run(*more):
        done = gridtick("replay", "--duration", "90m", "--out", tmp_path, *more)
        assert done.returncode == 0, done.stderr
        return done, {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    (first, files), (second, again) = run("--json"), run()
    assert files == again
    assert set(files) == {"summary.json", "minutes.csv", "ledger.sqlite", "report.html"}
    summary, minutes = json.loads(first.stdout), pd.read_csv(tmp_path / "minutes.csv")
    assert len(minutes) == 90
    assert summary["residual_fluctuation"] == pytest.approx(
        minutes.head_kw.std() / minutes.baseline_head_kw.std(), abs=1e-5
    )
    assert [s["covered_s"] for s in summary["statements"] if s["account"] == "dc31"] == [3600, 1800]
    assert "synthetic" in first.stderr
    assert "Fluctuation removed" in second.stdout


def test_a_flat_baseline_has_no_ratio(site, ledger):
    assert replay(Scenario(site, trace_of([0]), T0, T0 + 180), ledger)["residual_fluctuation"] is None


def test_start_is_in_the_files_own_time_and_a_short_file_wraps_with_a_notice(tmp_path):
    path = tmp_path / "wind.csv"
    path.write_text("time,speed\n2023-11-14T16:00-07:00,1\n2023-11-14T16:05-07:00,2\n")
    scenario = load_scenario(wind=path, start="2023-11-14T16:05")
    assert (scenario.start_s, scenario.end_s) == (T0 + 300, T0 + 600)
    assert "wraps" in scenario.notices[-1]
    with pytest.raises(InputError, match="Choose a time from 2023-11-14T16:00:00-07:00"):
        load_scenario(wind=path, start="2023-11-14T16:05Z")


def test_a_power_file_and_a_workload_file_drive_the_field(tmp_path):
    (tmp_path / "wind.csv").write_text(f"time,power (MW)\n{T0},0.07\n{T0 + 60},-0.001\n")
    (tmp_path / "load.csv").write_text("cpu\n2\n8\n")
    tenant = {"id": "t", "servers": 100, "requests_per_server_s": 10.0, "max_delay_s": 1.0}
    tenant["workload"] = {"file": str(tmp_path / "load.csv"), "step_s": 60}
    site = site_with(colocations=[{"id": "host", "bus": 2, "tenants": [tenant]}])
    field = Field(site, read_wind(tmp_path / "wind.csv"), T0)
    sent = [(to, body.p_kw) for to, body in field.advance(T0 + 60) if to in ("t", "wind2")]
    full_kw = float(site.tenants[0].net_kw(site.tenants[0].model.capacity_per_s, 0))
    assert sent == [("wind2", 70), ("t", pytest.approx(full_kw / 4)), ("wind2", 0), ("t", pytest.approx(full_kw))]
