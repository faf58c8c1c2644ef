"""Does everyone gain on real prices? The built-in feeder, with M2 wind under DK1's 15-minute imbalance prices.

Usage: python dk1_gains.py DATA_FOLDER [--days N] [--skip-days N]

Buyers bid what cover spares them, and the pool adds a margin. It is played twice: with each price known when its period
starts, and known only 30 minutes later. docs/studies.md has the results.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from gridtick.experiments import InputError, price_frame, replay, wind_series

PERIOD = pd.Timedelta("15min")
MARGIN = 0.1
KNOWN_AFTER_MINUTES = (0, 30)


def study(data: Path, days: float | None = None, skip_days: float = 0, progress: bool = False) -> pd.DataFrame:
    """Each participant's result in EUR with the market off, and its gain for each delay of the prices."""
    price_file = data / "prices/dk1-2025-imbalance-15min.csv"
    periods = price_frame(price_file).index
    start = periods[0] + pd.Timedelta(days=skip_days)
    duration = periods[-1] + PERIOD - start
    if days is not None:
        duration = min(duration, pd.Timedelta(days=days))

    # The month of wind is moved to where the prices start, and repeated. Some turbines read two days ahead.
    wind = wind_series(data / "wind/nwtc-m2-2014-03-1min.txt")
    minutes = pd.date_range(periods[0], periods[-1] + pd.Timedelta(days=3), freq="1min")
    wind = pd.Series(np.resize(wind.to_numpy(), len(minutes)), minutes, name="M2, repeated")

    columns = {}
    for delay in KNOWN_AFTER_MINUTES:
        settings = {
            "currency": "EUR",
            "prices.files": [price_file.absolute()],
            "prices.known_after_minutes": delay,
            "settlement.period_minutes": 15,
            "buyers.*.bid_per_mwh": "avoided-cost",
            "pools.dc31.margin": MARGIN,
        }
        run = replay("ieee33", wind, start=start, duration=duration, settings=settings, progress=progress)
        columns["Market off"] = run.gains.without_market
        columns[f"Gain, known after {delay} min"] = run.gains.gain
        print(f"Known after {delay} min: the pool shed {run.figures['reduction_kwh']:,.0f} kWh in {duration}.")
    return pd.DataFrame(columns)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Who gains on DK1's imbalance prices.")
    parser.add_argument("data", type=Path, help="The folder of the files that docs/studies.md lists.")
    parser.add_argument("--days", type=float, help="Play only so many. By default, the whole price file.")
    parser.add_argument("--skip-days", type=float, default=0, help="Start so far into the price file.")
    given = parser.parse_args()
    try:
        print(study(given.data, given.days, given.skip_days, progress=True).to_string(float_format="{:,.2f}".format))
    except InputError as error:
        sys.exit(f"error: {error}")
