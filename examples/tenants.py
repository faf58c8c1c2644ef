"""Four tenants bid together and alone, on the Google workload and M2 wind. docs/studies.md has the results.

Usage: python tenants.py DATA_FOLDER
"""

import sys
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd

from gridtick import load_site
from gridtick.experiments import load_series, plan_bids, wind_series
from gridtick.market import joint_bid
from gridtick.reports import print_blocks, print_table, show_bids

SITE = load_site("colocation")
DAYS = 30  # For fitting, and as many again afterwards.
FIRST_DAYS = [datetime(2016, month, 1, tzinfo=UTC) for month in (1, 2, 3, 4)]  # Of each tenant's wind.


def read_data(data: Path) -> tuple[pd.Series, np.ndarray]:
    """The wind, and the workload by the hour."""
    wind = wind_series(data / "wind/nwtc-m2-2014-2018-hourly.csv", zone="UTC")
    every_5_min = load_series(data / "workload/google-2019-5min.csv", "avg_cpu", step_s=300)
    return wind, every_5_min.resample("1h").mean().to_numpy()


def net_demand_mw(wind: pd.Series, cpu: np.ndarray, turbine_size: float) -> np.ndarray:
    """By day, hour and tenant. Each turbine is `turbine_size` times its tenant's peak load."""
    hours = np.arange(2 * DAYS * 24)
    demand = []
    for number, (tenant, first_day) in enumerate(zip(SITE.tenants, FIRST_DAYS, strict=True)):
        # The 28 days repeat, and each tenant starts a week further in. The busiest hour fills its servers.
        requests = cpu[(hours + number * 7 * 24) % len(cpu)] / cpu.max() * tenant.model.capacity_per_s
        peak_kw = tenant.model.capacity_per_s * tenant.model.kw_per_request_s
        speed = wind.asof(pd.date_range(first_day, periods=len(hours), freq="1h")).to_numpy()
        demand.append(tenant.model_copy(update={"turbine_kw": turbine_size * peak_kw}).net_kw(requests, speed) / 1000)
    return np.stack(demand, axis=-1).reshape(2 * DAYS, 24, -1)


def saving(fitted: np.ndarray, billed: np.ndarray) -> float:
    """The share of the separate bills on `billed` days that one bid saves, with bids from the `fitted` days."""
    prices = SITE.prices.fixed
    terms = prices.day_ahead_per_mwh, prices.penalties.shortfall, prices.penalties.surplus

    def bill(group: list[int]) -> float:
        total = 0.0
        for hour in range(24):
            bid_mw = joint_bid(fitted[:, hour][:, group], *terms).bid_mw
            short_mwh = billed[:, hour][:, group].sum(axis=1) - bid_mw
            price = np.where(short_mwh > 0, prices.shortfall_per_mwh, prices.surplus_per_mwh)
            total += (bid_mw * prices.day_ahead_per_mwh + short_mwh * price).sum()
        return total

    everyone = list(range(fitted.shape[-1]))
    return 1 - bill(everyone) / sum(bill([tenant]) for tenant in everyone)


def main(data: Path) -> None:
    wind, cpu = read_data(data)
    days = {size: np.split(net_demand_mw(wind, cpu, size), 2) for size in (0, 1, 2, 3, 4)}
    fitted = days[2][0]
    print("With turbines of twice the peak load:")
    names = [tenant.id for tenant in SITE.tenants]
    plan = plan_bids(names, {hour: fitted[:, hour] for hour in range(24)}, SITE.prices.fixed, tabled_hour=5)
    print_blocks(show_bids(plan))
    rows = [
        [f"{size} x", f"{saving(first, first):.1%}", f"{saving(first, later):.1%}"]
        for size, (first, later) in days.items()
    ]
    print_table("Saving against bidding alone", ["Turbine / peak load", "Days fitted", "Later days"], rows)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
