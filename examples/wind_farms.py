"""Five wind farms share a month of imbalance on Danish prices, under each rule. docs/studies.md has the results.

Usage: python examples/wind_farms.py DATA_FOLDER
"""

import sys
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from gridtick.cli.settle import compare_rules, show_comparison
from gridtick.grid import power_curve
from gridtick.market import best_contract, expected_penalties
from gridtick.protocols.files.periods import Periods
from gridtick.protocols.files.schedules import read_prices
from gridtick.protocols.files.wind import read_wind
from gridtick.protocols.terms import PRICES, Terms
from gridtick.reports.terminal import print_blocks
from gridtick.settlement import Prices

CAPACITY_MW = {2014: 130, 2015: 200, 2016: 150, 2017: 100, 2018: 150}  # Each farm has one year's wind.
DAYS = 31  # Of history, and then of settlement.


def study(data: Path) -> dict:
    wind = read_wind(data / "wind/nwtc-m2-2014-2018-hourly.csv")
    terms = Terms(read_prices([data / "prices/dk2-2024-day-ahead.csv", data / "prices/dk2-2024-balancing.csv"], "EUR"))
    hours = 3600.0 * np.arange(DAYS * 24)
    month_s = datetime(2024, 10, 3, tzinfo=UTC).timestamp() + hours
    prices = np.column_stack([terms.at(name, month_s) for name in PRICES])

    deviation_mwh = np.empty((len(hours), len(CAPACITY_MW)))
    for farm, (year, capacity) in enumerate(CAPACITY_MW.items()):
        times = datetime(year, 10, 3, tzinfo=UTC).timestamp() + np.append(hours - DAYS * 86_400, hours)
        history, actual = np.split(capacity * power_curve([wind.at(time)[0] for time in times], 3.5, 14, 25), 2)
        for hour, (day_ahead, _, _) in enumerate(prices):
            penalties = expected_penalties(day_ahead, prices[hour % 24 :: 24])
            deviation_mwh[hour, farm] = actual[hour] - best_contract(history[hour % 24 :: 24], *penalties)

    labels = [str(hour) for hour in range(len(hours))]
    penalties = [Prices(*row).penalties for row in prices.tolist()]
    farms = [f"farm{number}" for number in range(1, 6)]
    return compare_rules(Periods(data, labels, list(range(len(hours))), farms, deviation_mwh, penalties, None))


if __name__ == "__main__":
    print_blocks(show_comparison(study(Path(sys.argv[1])) if len(sys.argv) == 2 else sys.exit(__doc__)))
