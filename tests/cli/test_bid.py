import re
import runpy

import numpy as np
import pytest

from gridtick.protocols import InputError
from rig import ROOT, invoke, invoke_json, shared

TENANTS = ROOT / "examples/three-tenants.csv"
PRICES = ["--day-ahead", 0.9, "--shortfall", 1.4, "--surplus", 0.4]


def test_three_tenants():
    """The published example. The shares are by finite differences."""
    result = invoke_json("bid", TENANTS, *PRICES)
    shares, alone = (
        {"tenant1": 2.7, "tenant2": 3.2, "tenant3": 3.2},
        dict.fromkeys(["tenant1", "tenant2", "tenant3"], 3.2),
    )
    assert result["hours"] == [{"hour": 5, "bid_mw": 8, "expected_cost": 9.1, "shares": shares, "standalone": alone}]
    assert [coalition["cost"] for coalition in result["coalitions"]] == [3.2, 3.2, 3.2, 5.9, 5.9, 6.4, 9.1]
    assert re.search(r"Total +9.10 +9.60 +0.50 +5.2%", invoke("bid", TENANTS, *PRICES, "--hour", 5).stdout)


def test_hours_are_the_files_own_and_rows_within_one_are_averaged(tmp_path):
    (tmp_path / "in.csv").write_text(
        "time,a\n2024-01-01T23:00-07:00,1\n2024-01-01T23:30-07:00,2\n2024-01-02T00:00-07:00,-4\n"
    )
    assert [(h["hour"], h["bid_mw"]) for h in invoke_json("bid", tmp_path / "in.csv", *PRICES)["hours"]] == [
        (0, -4),
        (23, 1.5),
    ]


def test_workloads_and_wind_become_net_demand(tmp_path):
    (tmp_path / "work.csv").write_text("time,tenant1\n2024-01-01T00:00Z,950000\n2024-01-01T01:00Z,475000\n")
    (tmp_path / "wind.csv").write_text("time,speed\n2024-01-01T00:00Z,0\n2024-01-01T01:00Z,20\n")
    command = ["bid", tmp_path / "work.csv", *PRICES, "--site", "colocation"]
    # Full, its 5,000 servers draw 1.5 x (150 + 0.95 x 100) W each. Its turbine is rated at 1.8 MW.
    bids = [hour["bid_mw"] for hour in invoke_json(*command, "--wind", tmp_path / "wind.csv")["hours"]]
    assert bids == pytest.approx([1.8375, 1.8375 / 2 - 1.8])
    with pytest.raises(InputError, match="tenant1 has a turbine"):
        invoke(*command)
    (tmp_path / "work.csv").write_text("time,tenant1\n2024-01-01T00:00Z,950001\n")
    with pytest.raises(InputError, match="line 2: tenant1: 950,001 requests a second is outside"):
        invoke(*command)


@pytest.mark.parametrize(
    ("old", "new", "more", "said"),
    [
        ("", "", ["--shortfall", 0.5], "<= --shortfall (0.5) does not hold"),
        ("", "", ["--surplus", "nan"], "each at most a million"),
        ("", "", ["--hour", 6], "no rows in hour 6"),
        ("2,4,4", "2,,4", [], "line 3: tenant2: an empty cell is not a number"),
        ("01-03", "01-02", [], "line 4: has the same time as line 3"),
        ("tenant3", "tenant1", [], "two columns are named 'tenant1'"),
        ("tenant3", "Total", [], "would be counted as one more member"),
    ],
)
def test_bad_input_is_named(tmp_path, old, new, more, said):
    (tmp_path / "in.csv").write_text(TENANTS.read_text().replace(old, new))
    with pytest.raises(InputError, match=re.escape(said)):
        invoke("bid", tmp_path / "in.csv", *PRICES, *more)


def test_a_producer_sells_more_when_surplus_is_dearer(tmp_path):
    """The penalties are 30 for shortfall and the price less 10 for surplus: quantiles of 1/4 at 20 and 3/4 at 100."""
    days = [f"2024-01-0{day}T04:00Z" for day in (1, 2, 3, 4)]
    (tmp_path / "mw.csv").write_text(
        "time,a\n" + "".join(f"{day},{mw}\n" for day, mw in zip(days, (30, 10, 40, 20), strict=True))
    )
    rows = "".join(f"{day},{price},{price + 30},10\n" for day, price in zip(days, (20, 40, 60, 80), strict=True))
    (tmp_path / "prices.csv").write_text("time,day_ahead_per_mwh,shortfall_per_mwh,surplus_per_mwh\n" + rows)
    command = ["contract", tmp_path / "mw.csv", "--prices", tmp_path / "prices.csv", "--day-ahead"]
    assert [invoke_json(*command, price)["hours"][0]["contract_mw"]["a"] for price in (20, 100)] == [10, 30]
    assert re.search(r"4 +100.00 +30.00 +90.00 +30.000", invoke(*command, 100).stdout)


@pytest.mark.slow
def test_the_tenant_study_saves_more_with_larger_turbines():
    study = runpy.run_path(str(ROOT / "examples/tenants.py"))
    wind, cpu = study["read_data"](shared("data"))
    fitted = [np.split(study["net_demand_mw"](wind, cpu, size), 2)[0] for size in (1, 2, 4)]
    # A separate prototype, on other stretches of the same files, saved 4%, 8% and 20%.
    assert [study["saving"](days, days) for days in fitted] == pytest.approx([0.04, 0.08, 0.20], abs=0.02)
