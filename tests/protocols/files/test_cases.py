"""Each file in cases/ has a .toml beside it, which says what each command must make of it."""

import re
import tomllib
from pathlib import Path

import pandas as pd
import pytest

from gridtick.protocols import InputError
from gridtick.protocols.errors import noticed
from gridtick.protocols.files.hints import FileHints
from gridtick.protocols.files.wind import read_wind
from rig import invoke_json, shared

CASES = Path(__file__).with_name("cases")


def cases(command):
    return [
        pytest.param(path.with_suffix(""), case, id=f"{path.stem}-{number}")
        for path in sorted(CASES.glob("*.toml"))
        for number, case in enumerate(tomllib.loads(path.read_text()).get(command, []))
    ]


def speeds(path, flags):
    given = dict(zip(flags[::2], flags[1::2], strict=True))
    where = dict([given["--where"].split("=")]) if "--where" in given else {}
    return read_wind(path, given.get("--column"), given.get("--unit"), FileHints(where=where)).values.tolist()


@pytest.mark.parametrize(("path", "case"), cases("trace"))
def test_trace_gives_the_right_value(path, case):
    expected = dict(case)
    flags = expected.pop("flags", [])
    if refusal := expected.pop("refused", None):
        with pytest.raises(InputError, match=re.escape(refusal)):
            invoke_json("trace", path, *flags)
        return
    facts = invoke_json("trace", path, *flags)
    if notice := expected.pop("notice", None):
        assert notice in "\n".join(facts["notices"])
    if values := expected.pop("values", None):
        assert speeds(path, flags) == pytest.approx(values)
    assert {key: facts[key] for key in expected} == expected


@pytest.mark.parametrize(("path", "case"), cases("settle"))
def test_a_member_that_is_one_mwh_short_pays_the_right_price(tmp_path, path, case):
    (tmp_path / "in.csv").write_text(f"period,member,contract_mwh,actual_mwh\n{case['period']},a,1,0\n")
    with noticed() as notices:
        result = invoke_json("settle", tmp_path / "in.csv", "--prices", path, *case["flags"])
    if "day_ahead" in case:
        assert result["energy"] == {"a": case["day_ahead"]}
    else:
        assert result["total"] == pytest.approx(case["imbalance"])
    assert any("is settled on a doubtful price" in text for text in notices) == case.get("doubtful", False)


@pytest.mark.parametrize(("path", "case"), cases("bid"))
def test_bid_finds_the_tenants(path, case):
    with noticed() as notices:
        plan = invoke_json("bid", path, "--day-ahead", 30, "--shortfall", 50, "--surplus", 10)
    assert list(plan["hours"][0]["shares"]) == case["tenants"]
    assert case["notice"] in "\n".join(notices)


def test_each_file_has_its_expected_values():
    files = {path.name for path in CASES.iterdir() if path.suffix != ".toml"}
    assert files == {case.values[0].name for command in ("trace", "settle", "bid") for case in cases(command)}


def test_each_reported_fault_is_a_case():
    for path in shared("faults/files").iterdir():
        assert (CASES / path.name).read_bytes() == path.read_bytes()


@pytest.mark.parametrize(
    ("name", "flags", "kind", "column", "step_s"),
    [
        ("solar/epri-solar-1-1s.csv", ["--kind", "solar", "--step", "1s"], "solar", 0, 1),
        ("solar/nrel-serf-east-1min-ac-power.csv", [], "solar", "ac_power__752", 60),
        ("solar/nrel-midc-20181014-1min.csv", [], "solar", "Global PSP [W/m^2]", 60),
        ("load/ieee-european-lv-100-profiles-1min.csv", ["--column", "profile1"], "load", "profile1 (kW)", 60),
        ("regulation/pjm-regd-2020-07-2s.csv", [], "target", "regd", 2),
        ("workload/azure-v2-5min.csv", [], "workload", "cpu_usage", 300),
        ("workload/google-2019-5min.csv", ["--step", "5m"], "workload", "avg_cpu", 300),
    ],
)
def test_real_files_agree_with_pandas(name, flags, kind, column, step_s):
    path = shared(f"data/{name}")
    expected = pd.read_csv(path, header=None if column == 0 else 0)[column]
    if kind == "solar":
        expected = expected.clip(lower=0)
    facts = invoke_json("trace", path, *flags)
    [mean] = [value for key, value in facts.items() if key.startswith("mean") and value is not None]
    assert (facts["kind"], facts["samples"], facts["step_s"]) == (kind, len(expected), step_s)
    assert mean == pytest.approx(expected.mean(), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "price", "column"),
    [
        ("dk2-2024-day-ahead.csv", "day_ahead_per_mwh", "SpotPriceEUR"),
        ("dk2-2024-balancing.csv", "shortfall_per_mwh", "ImbalancePriceEUR"),
        ("dk1-2025-imbalance-15min.csv", "surplus_per_mwh", "ImbalancePriceEUR"),
    ],
)
def test_real_price_files_agree_with_pandas(name, price, column):
    path = shared(f"data/prices/{name}")
    expected = pd.read_csv(path, sep=";", decimal=",")[column]
    shown = invoke_json("trace", path)
    facts = shown["prices"][price]
    assert set(shown["columns"].values()) <= {"SpotPriceEUR", "ImbalancePriceEUR"}
    assert (facts["samples"], facts["mean"]) == (expected.count(), pytest.approx(expected.mean(), abs=1e-6))
