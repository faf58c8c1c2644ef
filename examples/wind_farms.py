"""Five wind farms share a month of imbalance on Danish prices, under each rule. docs/studies.md has the results.

Usage: python wind_farms.py DATA_FOLDER
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from gridtick.experiments import compare_rules, periods_from_frames, price_frame, wind_series
from gridtick.grid import power_curve
from gridtick.market import best_contract, expected_penalties
from gridtick.reports import print_blocks, show_comparison

CAPACITY_MW = {2014: 130, 2015: 200, 2016: 150, 2017: 100, 2018: 150}  # Each farm has one year's wind.
DAYS = 31  # Of history, and then of settlement.


def study(data: Path) -> dict:
    wind = wind_series(data / "wind/nwtc-m2-2014-2018-hourly.csv", zone="UTC")
    month = pd.date_range("2024-10-03", periods=DAYS * 24, freq="1h", tz="UTC")
    ahead = price_frame(data / "prices/dk2-2024-day-ahead.csv")
    # The rules are made for two imbalance prices, so these are the up and down prices, and not the one that is billed.
    two_prices = {"shortfall_column": "BalancingPowerPriceUpEUR", "surplus_column": "BalancingPowerPriceDownEUR"}
    quoted = price_frame(data / "prices/dk2-2024-balancing.csv", **two_prices).loc[month]
    quoted["day_ahead_per_mwh"] = ahead.day_ahead_per_mwh
    prices = quoted.to_numpy()
    penalties = [expected_penalties(row[0], prices[hour % 24 :: 24]) for hour, row in enumerate(prices)]

    deviation_mwh = pd.DataFrame(index=month)
    for number, (year, capacity) in enumerate(CAPACITY_MW.items(), start=1):
        first = pd.Timestamp(f"{year}-10-03", tz="UTC") - pd.Timedelta(days=DAYS)
        speed = wind.asof(pd.date_range(first, periods=2 * len(month), freq="1h")).to_numpy()
        history, actual = np.split(capacity * power_curve(speed, 3.5, 14, 25), 2)
        contracts = [best_contract(history[hour % 24 :: 24], *own) for hour, own in enumerate(penalties)]
        deviation_mwh[f"farm{number}"] = actual - contracts
    return compare_rules(periods_from_frames(deviation_mwh, quoted))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    print_blocks(show_comparison(study(Path(sys.argv[1]))))
