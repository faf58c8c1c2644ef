import functools
import re
import tomllib
from pathlib import Path

import pytest

from gridtick.protocols import InputError
from rig import ROOT, invoke, invoke_json

EXAMPLE = ROOT / "examples/four-retailers.toml"
TEXT = EXAMPLE.read_text()
SITE2_SPEAKS = "real_time_price_per_kwh = 0.13\nmax_reduction_kwh = 35000\nmax_increase_kwh = 35000\n"


@pytest.fixture(scope="module")
def shift(tmp_path_factory):
    """An event is worked out once, however many tests look at it."""
    tmp_path = tmp_path_factory.mktemp("events")

    @functools.cache
    def shift(text):
        (tmp_path / "event.toml").write_text(text)
        return invoke_json("shift", tmp_path / "event.toml")

    return shift


def test_four_retailers(shift):
    result = shift(TEXT)
    for key, expected in tomllib.loads((Path(__file__).parent / "cases/four-retailers.toml").read_text()).items():
        assert result[key] == pytest.approx(expected, abs=2), key
    published = [(0.14, -0.16), (0.025, -0.025), (-0.083, 0.083), (-0.106, 0.106)]
    assert [tuple(own.values())[:2] for own in result["instructions"].values()] == published
    assert re.search(r"Total +7,92\d\.\d\d +0\.00 +7,92", invoke("shift", EXAMPLE).stdout)


def test_the_other_scenarios_show_why_to_cooperate(shift):
    scenarios = shift(TEXT)["scenarios"]
    alone, traditional = scenarios["site1 alone"], scenarios["together, paid for reduction"]
    # Site 1 empties, and its retailer keeps half of 0.14 a kWh. Site 2 takes work that its retailer loses on.
    assert alone["site1"] == pytest.approx(25_996 * 0.07, abs=1)
    assert alone["site2"] < 0
    assert traditional["site2"] == pytest.approx(15_592 * (0.025 - 0.07), abs=1)
    assert sum(traditional.values()) == pytest.approx(7923, abs=2)
    assert all(sum(gains.values()) < 5000 for name, gains in scenarios.items() if name.endswith("alone"))


def test_an_instruction_can_be_direct_or_derived(shift):
    direct = "reduction_profit_per_kwh = 0.025\nincrease_profit_per_kwh = -0.025\n"
    limits = "demand_kwh = 50000\nday_ahead_kwh = 49000\npermitted_deviation_kwh = 4000\ncapacity_kwh = 52000\n"
    result = shift(TEXT.replace(SITE2_SPEAKS, direct + limits))
    assert list(result["instructions"]["site2"].values()) == [0.025, -0.025, 4000 + 1000, 52_000 - 50_000]
    assert result["change_kwh"]["site2"] == pytest.approx(-5000, abs=2)


def test_without_baselines_the_cheapest_sites_fill_first(shift):
    baseline = shift(re.sub(r"baseline_kwh.*\n", "", TEXT))["baseline_kwh"]
    assert (baseline["site1"], baseline["site2"] + baseline["site3"], baseline["site4"]) == pytest.approx(
        (25_998, 25_994, 2), abs=10
    )


def test_half_an_hour_moves_half_the_energy(shift):
    halved = re.sub(r"baseline_kwh = (.*)", lambda found: f"baseline_kwh = {float(found[1]) / 2}", TEXT)
    assert shift("duration_h = 0.5\n" + halved)["total_profit"] == pytest.approx(7923 / 2, abs=1)


def test_a_silent_retailers_site_stays_at_its_baseline(shift):
    result = shift(TEXT.replace(SITE2_SPEAKS, ""))
    assert [result[key]["site2"] for key in ("change_kwh", "shapley", "pool")] == [0, 0, 0]
    assert result["notes"] == ["site2's retailer gave no instruction, so it stays at its baseline"]
    assert result["total_profit"] == pytest.approx(25_996 * (0.14 + 0.106 + 0.102 - 0.108), abs=2)


def test_with_no_instruction_at_all_nothing_moves(shift):
    result = shift(re.sub(r"(real_time|reduction_reward|increase_fine|max_reduction|max_increase).*\n", "", TEXT))
    assert (result["total_profit"], set(result["pool"].values())) == (0, {0})
    assert "the baseline stays in force" in result["notes"][-1]


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        (
            "[74980,",
            "[974980,",
            "cannot serve the front ends' 1,199,920 requests a second.*take about 599,9.*baseline stays",
        ),
        (
            "[0.02, 0.01, 0.03,",
            "[0.02, 0.01, 0.3,",
            "front end 3 to site2 takes 0.3 s.*delay bound of 0.2 s.*baseline stays",
        ),
        ("baseline_kwh = 10400.0", "baseline_kwh = 5000", "no routing of .* gives the sites their baselines"),
        (
            "baseline_kwh = 10400.0",
            "baseline_kwh = 99999",
            "site3's baseline is 99,999.0 kW, and it can draw 2.1 to 26,000.0",
        ),
        ("servers = 100000", "servers = 10", "site1 needs 16 servers for its delay bound alone"),
        ("[0.02, 0.01, 0.03, 0.02]", "[0.02]", r"line \d+: sites\[2\].transit_s: needs 4 times"),
        (
            "max_increase_kwh = 0\n",
            "",
            r"sites\[1\]: give either max_reduction_kwh and max_increase_kwh, or demand_kwh",
        ),
        ('"site2"', '"site1"', "'site1' is another account's name"),
        ("pue =", "pew =", r"sites\[1\].pew: unknown key"),
    ],
    ids=range(9),
)
def test_the_cause_is_named(shift, old, new, said):
    with pytest.raises(InputError, match=said):
        shift(TEXT.replace(old, new, 1))
