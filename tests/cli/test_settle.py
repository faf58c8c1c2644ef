import csv
import re
import runpy
import tomllib
from pathlib import Path

import pandas as pd
import pytest

from gridtick.protocols import InputError
from rig import ROOT, invoke, invoke_json, shared

FARMS = (ROOT / "examples/five-farms.csv").read_text()
CASES = tomllib.loads((Path(__file__).parent / "cases/five-farms.toml").read_text())
ENERGIES = "period,member,contract_mwh,actual_mwh\n" + "".join(
    f"2024-01-01T0{hour}:00Z,{name},10,{mwh}\n"
    for hour, name, mwh in [(0, "a", 7), (0, "b", 11), (1, "b", 14), (1, "a", 9)]
)


@pytest.fixture
def write(tmp_path):
    def write(text, name="input.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.mark.parametrize("rule", CASES)
def test_five_farms(rule, write):
    result = invoke_json("settle", write(FARMS), "--rule", rule)
    assert result["total"] == 1000
    assert list(result["members"].values()) == pytest.approx(CASES[rule]["shares"], abs=0.01)
    assert result["worst_excess"] == pytest.approx(CASES[rule]["worst_excess"], abs=0.01)
    assert result["in_core"] == (CASES[rule]["worst_excess"] == 0)


def test_the_comparison_sums_over_periods(write):
    path = write(FARMS + FARMS.partition("\n")[2].replace("T04", "T05"))
    result = invoke_json("settle", path, "--compare", "--axioms")
    assert list(result["alone"].values()) == [2000, 4000, 2000, 4000, 10_000]
    shapley = result["by_rule"]["shapley"]
    assert (shapley["worst_excess"], shapley["periods_outside_core"]) == (-1200, 2)
    assert shapley["axiom_failures"]["standalone-cost"] == 2
    assert re.search(r"shapley +-200.00 .* 2,000.00 +-1,200.00 +2\n", invoke("settle", path, "--compare").stdout)
    assert "farm1, farm2, farm4, farm5 would leave" in invoke("settle", path, "--rule", "shapley").stdout


def test_market_prices_from_columns_flags_or_files(write):
    """Hour 0 is 2 MWh short, at 80 - 50. Hour 1 is 3 MWh long, at 50 - 40."""
    columns = ENERGIES.replace("\n", ",50,80,40\n").replace(
        "50,80,40", "day_ahead_per_mwh,shortfall_per_mwh,surplus_per_mwh", 1
    )
    ahead = write(
        "HourUTC;HourDK;SpotPriceDKK;SpotPriceEUR\n2024-01-01 01:00;x;1;50,0\n2024-01-01 00:00;x;1;50,0\n", "ahead.csv"
    )
    quarters = [
        f"2024-01-01T0{h}:{m:02}Z,{80 + d},{40 + d}\n"
        for h in (0, 1)
        for m, d in zip((0, 15, 30, 45), (-5, 5, 0, 0), strict=True)
    ]
    balancing = write("time,shortfall_per_mwh,surplus_per_mwh\n" + "".join(quarters), "balancing.csv")
    for arguments in (
        [write(columns, "columns.csv")],
        [write(ENERGIES), "--day-ahead", 50, "--shortfall", 80, "--surplus", 40],
        [write(ENERGIES), "--prices", ahead, "--prices", balancing],
    ):
        result = invoke_json("settle", *arguments)
        assert (result["members"], result["energy"]) == ({"a": 90 - 10, "b": -30 + 40}, {"a": 200, "b": -250})
    with pytest.raises(InputError, match="line 2: period: '2024-01-01T00:00Z' has no shortfall_per_mwh"):
        invoke("settle", write(ENERGIES), "--prices", ahead)


def test_a_comparison_says_which_rules_cannot_take_a_negative_penalty(write):
    result = invoke_json("settle", write(ENERGIES), "--day-ahead", 50, "--shortfall", 30, "--surplus", 30, "--compare")
    assert result["by_rule"]["cost-causation"]["members"] == {"a": -80, "b": 100}
    assert "line 2: proportional needs" in result["by_rule"]["proportional"]["refused"]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (ENERGIES, "has no prices"),
        (FARMS + "2016-01-01T05:00Z,farm1,1,1,1,1\n", "line 7: the period 2016-01-01T05:00Z has no row for farm2"),
        (FARMS.replace("farm4", "farm2"), "line 5: farm2 in 2016-01-01T04:00Z is also on line 3"),
        (FARMS.replace("250", "lots"), "line 4: actual_mwh: 'lots' is not a number"),
        (FARMS.replace("250", ""), "line 4: actual_mwh: an empty cell is not a number"),
        (FARMS.replace("250", "1e12"), "line 2: this period's amounts pass 4 billion"),
        (FARMS.replace("250", '"1,250"'), "line 4: actual_mwh: '1,250' could have a decimal mark or a thousands mark"),
        (FARMS.replace("farm3", ""), "line 4: member: an empty cell names nothing"),
        (FARMS.replace("330,100", "330,90"), "line 5: shortfall_penalty is 90 here and 100 on line 2"),
        (FARMS.replace("100,100", "10,-20"), "line 2: cost-causation needs the shortfall price to be at least"),
        (FARMS.replace("actual_mwh", "actual"), "the column actual_mwh is missing"),
    ],
    ids=range(11),
)
def test_bad_input_names_the_row_and_changes_nothing(write, text, said):
    out = write("earlier", "out.csv")
    with pytest.raises(InputError, match=re.escape(said)):
        invoke("settle", write(text), "--out", out)
    assert out.read_text() == "earlier"


@pytest.mark.parametrize(
    "content",
    [
        FARMS.replace("actual_mwh", "Actual (kWh)").replace("0,100,100\n", "0000,100,100\n").encode(),
        FARMS.replace(",", ";")
        .replace("_mwh", "_kwh")
        .replace("0;", "0.000,0;")
        .replace("100.000,0;100\n", "100;100\n")
        .encode(),
        FARMS.replace("farm1", "Süd").encode("cp1252"),
    ],
    ids=["kWh", "thousands", "code page"],
)
def test_other_spellings_give_the_same_shares(tmp_path, content):
    (tmp_path / "in.csv").write_bytes(content)
    members = invoke_json("settle", tmp_path / "in.csv")["members"]
    assert list(members.values()) == CASES["cost-causation"]["shares"]
    assert next(iter(members)) in ("farm1", "Süd")


def test_names_in_another_code_page_need_the_flag(tmp_path):
    (tmp_path / "in.csv").write_bytes(FARMS.replace("farm1", "Север").encode("cp1251"))
    with pytest.raises(InputError, match="add --encoding"):
        invoke("settle", tmp_path / "in.csv")
    assert "Север" in invoke_json("settle", tmp_path / "in.csv", "--encoding", "cp1251")["members"]


@pytest.mark.parametrize(
    ("name", "flags", "day_ahead", "shortfall"),
    [
        ("dk1-2025-imbalance-15min.csv", [], "SpotPriceEUR", "ImbalancePriceEUR"),
        ("dk2-2024-balancing.csv", ["--day-ahead", 60], 60, "ImbalancePriceEUR"),
        ("dk2-2024-day-ahead.csv", ["--shortfall", 900, "--surplus", -90], "SpotPriceEUR", 900),
    ],
)
@pytest.mark.slow
def test_a_settlement_on_each_real_price_file(write, name, flags, day_ahead, shortfall):
    """The coalition is 2 MWh short in every period. The expected bill is from pandas' reading of the file."""
    path = shared(f"data/prices/{name}")
    prices = pd.read_csv(path, sep=";", decimal=",", index_col=0)
    prices = prices.assign(a=prices.get(day_ahead, day_ahead), b=prices.get(shortfall, shortfall)).dropna(
        subset=["a", "b"]
    )
    rows = "".join(f"{time}Z,a,5,2\n{time}Z,b,5,6\n" for time in prices.index)
    result = invoke_json("settle", write(ENERGIES.partition("\n")[0] + "\n" + rows), "--prices", path, *flags)
    assert result["periods"] == len(prices) > 800
    assert result["total"] == pytest.approx(2 * (prices.b - prices.a).sum(), abs=0.01)
    assert sum(result["energy"].values()) == pytest.approx(2 * prices.a.sum(), abs=0.01)


def test_a_name_that_looks_like_a_formula_stays_text_and_the_input_is_never_overwritten(write, tmp_path):
    path = write(FARMS.replace("farm1", "=1+1"))
    invoke("settle", path, "--out", tmp_path / "out.csv")
    row = next(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert (row["member"], row["imbalance"]) == ("'=1+1", "-1000.0")
    with pytest.raises(InputError, match="is an input"):
        invoke("settle", path, "--out", path)


def test_many_members_get_error_bars_or_a_refusal(write):
    rows = "".join(f"1,m{n},10,{n},30,10\n" for n in range(22))
    path = write(FARMS.partition("\n")[0] + "\n" + rows)
    assert "Standard error" in invoke("settle", path, "--rule", "shapley").stdout
    shown = invoke("settle", path, "--compare").stdout
    assert "the nucleolus is limited to 14 members" in shown
    assert "shapley is sampled" in shown


@pytest.mark.slow
def test_the_wind_farm_study_is_never_outside_the_core_by_default():
    result = runpy.run_path(str(ROOT / "examples/wind_farms.py"))["study"](shared("data"))
    outside = {rule: outcome["periods_outside_core"] for rule, outcome in result["by_rule"].items()}
    assert (result["periods"], outside["cost-causation"], outside["nucleolus"]) == (744, 0, 0)
    assert outside["shapley"] > 0
    assert result["by_rule"]["cost-causation"]["total"] < sum(result["alone"].values())
