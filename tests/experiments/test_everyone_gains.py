"""With bids that come from costs, nobody is worse off for the market."""

import numpy as np
import pandas as pd
import pytest

from gridtick.experiments import replay
from rig import T0

MINUTES = 45


def random_site(random, folder):
    """One imbalance price for each quarter of an hour, known from its start. Some are negative, and some very high."""
    day_ahead = float(random.integers(10, 120))
    imbalance = random.permutation([random.uniform(-100, 150), *random.uniform(300, 3000, 2)])
    rows = [f"{T0 + 900 * quarter:.0f},{day_ahead},{price:.2f}" for quarter, price in enumerate(imbalance)]
    (folder / "prices.csv").write_text("\n".join(["time,day_ahead_per_mwh,imbalance_per_mwh", *rows]))

    def each(kind, least, keys):
        count = random.integers(least, 4 if kind == "buyer" else 3)
        return [{"id": f"{kind}{n}", "bus": int(random.integers(2, 34))} | keys() for n in range(count)]

    def buyer():
        turbine = {"turbine_radius_m": random.uniform(10, 40), "wind_offset_days": random.uniform(0, 0.02)}
        return turbine | {"load_kw": random.uniform(30, 150), "bid_per_mwh": "avoided-cost"}

    def pool():
        tiers = [{"share": 0.3, "revenue_per_request": 5e-5}] if random.random() < 0.5 else []
        keys = {"servers": int(random.integers(300, 2000)), "margin": float(random.choice([0, 0.2]))}
        return keys | {"energy_price_per_mwh": day_ahead, "tiers": tiers}

    def battery():
        capacity_kwh = random.uniform(20, 200)
        keys = {"power_kw": random.uniform(20, 150), "capacity_kwh": capacity_kwh, "efficiency": random.uniform(0.7, 1)}
        return keys | {"stored_kwh": random.uniform(0, capacity_kwh), "wear_per_mwh": random.uniform(0, 100)}

    return {
        "name": "random",
        "feeder": {"min_voltage_pu": float(random.choice([0.8, 0.9]))},
        "settlement": {"period_minutes": 15},
        "prices": {"files": [str(folder / "prices.csv")]},
        "buyers": each("buyer", 1, buyer),
        "pools": each("pool", 1, pool),
        "batteries": each("battery", 0, battery),
    }


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 24))])
def test_nobody_loses_money_sums_to_zero_and_stored_energy_balances(seed, tmp_path):
    random = np.random.default_rng(seed)
    site = random_site(random, tmp_path)
    times = pd.to_datetime(T0 + 60 * np.arange(2 * MINUTES), unit="s", utc=True)
    summary = replay(site, pd.Series(random.uniform(0, 5, len(times)), times), duration=60 * MINUTES).summary

    # A ramp of 0.2 s with 300 kW, into a period whose price is 3,000 a MWh lower, costs 2.5 cents.
    assert min(summary["gain"].values()) > -0.03
    assert sum(summary["gain"].values()) > 1
    assert sum(summary["totals_micro"].values()) == 0
    for battery in site["batteries"]:
        own, one_way = summary["batteries"][battery["id"]], battery["efficiency"] ** 0.5
        change_kwh = own["charged_kwh"] * one_way - own["discharged_kwh"] / one_way
        assert own["end_kwh"] - own["start_kwh"] == pytest.approx(change_kwh, abs=0.001)
        assert 0 <= own["least_kwh"] <= own["most_kwh"] <= battery["capacity_kwh"]
