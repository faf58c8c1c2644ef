import pytest

from gridtick.experiments.doubts import unit_doubts
from gridtick.experiments.sites import check_site, open_site
from gridtick.protocols import InputError, load_site
from gridtick.protocols.site.loading import BUILT_IN

BATTERY = {"id": "cell", "bus": 18, "power_kw": 300, "capacity_kwh": 600}
PER_KWH = {"day_ahead_per_mwh": 0.05, "shortfall_per_mwh": 0.08, "surplus_per_mwh": 0}


def changed(settings):
    return open_site("ieee33", settings).site


@pytest.mark.parametrize("name", BUILT_IN)
def test_no_built_in_site_is_doubted(name):
    assert unit_doubts(load_site(name)) == []


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"buyers.wind2.load_kw": 0.5}, "looks like MW. In kW it is 500."),
        ({"buyers.wind2.load_kw": 100_000}, "looks like W. In kW it is 100."),
        ({"buyers.wind2.solar_kw": 0.15}, "looks like MW. In kW it is 150."),
        ({"buyers.wind2.solar_kw": 150_000}, "looks like W. In kW it is 150."),
        ({"buyers.wind2.contract_kw": 0.05}, "looks like MW. In kW it is 50."),
        ({"buyers.wind2.bid_per_mwh": 0.3}, "per kWh. Per MWh it is 300."),
        ({"pools.dc31.idle_w": 0.1, "pools.dc31.busy_w": 0.2}, "look like kW. In watts they are 100 and 200."),
        ({"pools.dc31.revenue_per_request": 0.07}, "it bids 251,981 USD/MWh"),
        ({"pools.dc31.energy_price_per_mwh": 0.019}, "Per MWh it is 19."),
        ({"prices": PER_KWH}, "day_ahead_per_mwh = 0.05 looks like a price per kWh"),
        ({"batteries": [BATTERY | {"power_kw": 0.3, "capacity_kwh": 0.6}]}, "looks like MW. In kW it is 300."),
        ({"batteries": [BATTERY | {"capacity_kwh": 600_000}]}, "looks like Wh. In kWh it is 600."),
        ({"batteries": [BATTERY | {"capacity_kwh": 0.6}]}, "looks like MWh. In kWh it is 600."),
        ({"operator.head": "cap", "operator.target_kw": 6.5}, "looks like MW. In kW it is 6,500."),
    ],
)
def test_a_likely_wrong_unit_is_named_with_the_right_value(settings, said):
    assert said in unit_doubts(changed(settings))[0]


def test_a_household_is_small_without_being_doubted():
    home = {"id": "home", "bus": 9, "load_kw": 0.5, "solar_kw": 5}
    cell = BATTERY | {"power_kw": 3, "capacity_kwh": 10}
    assert unit_doubts(changed({"buyers": [home], "batteries": [cell]})) == []


def test_a_power_flow_that_fails_gives_the_likely_unit():
    with pytest.raises(InputError, match=r"(?s)does not converge.*looks like W"):
        check_site(changed({"buyers.wind6.load_kw": 60_000}))


def test_a_bid_far_above_what_it_avoids_is_warned_of(tmp_path):
    [warning] = check_site(changed({"buyers.wind2.bid_per_mwh": "avoided-cost"}))["warnings"]
    assert warning.startswith("wind4, wind6: a bid of 1,000 USD/MWh is far above the 10.00 that cover avoids")
    (tmp_path / "prices.csv").write_text(
        "time,day_ahead_per_mwh,shortfall_per_mwh,surplus_per_mwh\n2025-06-01T00:00Z,20,700,10\n2025-06-01T01:00Z,20,900,10\n"
    )
    assert check_site(changed({"prices.files": [tmp_path / "prices.csv"]}))["warnings"] == []
