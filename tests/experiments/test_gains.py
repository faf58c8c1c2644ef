"""`gain` comes from one replay. Here it is worked out from the ledgers of two, with the market on and off."""

import pytest

from gridtick.experiments import replay
from gridtick.reports.gains import gain_blocks

TENANT = {"id": "shop", "servers": 500, "requests_per_server_s": 10.0, "max_delay_s": 1.0}
BATTERY = {"id": "cell", "bus": 18, "power_kw": 100, "capacity_kwh": 50}
MOVING_PRICES = {"prices.synthetic_seed": 3, "settlement.period_minutes": 15}


def from_two_ledgers(on, off):
    """By the definition: statements, less the contract moved at the day-ahead price; a pool's profit in place of its
    trades and contract; and a battery's wear and stored energy."""

    def paid(run, account, without=()):
        rows = run.statements.query("account == @account")
        return rows.total.sum() - sum(rows[line].sum() for line in without)

    periods = on.statements.drop_duplicates("period_start")
    mean_day_ahead = (periods.day_ahead_per_mwh * periods.covered_s).sum() / periods.covered_s.sum()
    gains = {}
    for name in on.figures["gain"]:
        if name in on.figures["pools"]:
            profit = on.figures["pools"][name]["profit"] - off.figures["pools"][name]["profit"]
            gains[name] = profit + paid(off, name, ["trades"]) - paid(on, name, ["trades"])
            continue
        rows = on.statements.query("account == @name")
        gains[name] = paid(off, name) - paid(on, name) - (rows.moved_kwh * rows.day_ahead_per_mwh).sum() / 1000
        if battery := on.figures.get("batteries", {}).get(name):
            stored_kwh = battery["end_kwh"] - off.figures["batteries"][name]["end_kwh"]
            gains[name] += (stored_kwh * mean_day_ahead - battery["discharged_kwh"] * 30) / 1000
    return gains


@pytest.mark.parametrize(
    ("site", "duration", "settings", "tolerance"),
    [
        pytest.param("ieee33", "4m", MOVING_PRICES | {"pools.dc31.margin": 0.3}, 2e-4, id="the paper's site"),
        pytest.param(
            "ieee33",
            "4m",
            MOVING_PRICES
            | {"settlement.rule": "shapley", "batteries": [BATTERY], "buyers.wind2.contract_kw": 90}
            | {"colocations": [{"id": "host", "bus": 9, "contract_kw": 150, "tenants": [TENANT]}]},
            2e-4,
            id="a battery, a tenant and another rule",
        ),
        pytest.param("field33", "4m", {"batteries.*.wear_per_mwh": 30}, 5e-3, id="rough", marks=pytest.mark.slow),
        # With the market off the pool still ramps to an event's level, which the field's baseline takes as a step.
        pytest.param("cluster", "70m", {}, 2e-3, id="an event", marks=pytest.mark.slow),
    ],
)
def test_gain_agrees_with_the_ledgers_of_two_replays(site, duration, settings, tolerance):
    given = {"start": "2025-01-01T00:13", "duration": duration, "settings": settings}
    on, off = replay(site, **given), replay(site, market="off", **given)
    expected = from_two_ledgers(on, off)
    assert max(map(abs, expected.values())) > 0.1
    assert on.figures["gain"] == pytest.approx(expected, abs=tolerance)
    assert on.gains.without_market.tolist() == pytest.approx(off.gains.with_market.tolist(), abs=tolerance)
    assert off.gains.gain.abs().max() < 1e-4


def said(settings):
    blocks = gain_blocks(replay(duration="2m", settings=settings).figures)
    return " ".join(block["text"] for block in blocks if block["type"] == "text")


def test_the_papers_buyers_are_told_that_they_pay_for_smoothing():
    words = said({})
    assert "wind4 loses" in words
    assert "pay for smoothing" in words
    assert "dc31 loses" not in words


def test_with_bids_from_costs_nobody_loses():
    words = said({"buyers.*.bid_per_mwh": "avoided-cost", "prices.shortfall_per_mwh": 900, "pools.dc31.margin": 0.1})
    assert words == "No buyer or seller is worse off than with the market off."


def test_a_pool_that_bids_below_its_cost_is_told_so():
    words = said({"pools.dc31.bid_formula": "literal", "pools.dc31.servers": 4000})
    assert "dc31 loses" in words
    assert "for work worth" in words


def test_the_operator_is_told_what_it_got_for_its_money():
    figures = replay(duration="10s", settings={"operator.head": "follow", "operator.target_kw": 6500}).figures
    account, target = figures["operator_account"], figures["target"]
    assert account["paid"] - account["rent"] == pytest.approx(figures["totals_micro"]["operator"] / 1e6)
    words = list(gain_blocks(figures))[-1]["text"]
    assert f"The operator paid {account['cost']:.2f} USD" in words
    assert f"from {target['baseline']['rms_error_kw']:.2f} to {target['rms_error_kw']:.2f} kW" in words
