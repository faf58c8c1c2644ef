"""Four tenants bid together and alone, on the Google workload and M2 wind. docs/studies.md has the results.

Usage: python examples/tenants.py DATA_FOLDER
"""

import sys
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from gridtick.cli.bid import plan_bids, show_bids
from gridtick.market import joint_bid
from gridtick.market.dayahead import realised_cost
from gridtick.protocols import load_site
from gridtick.protocols.files.hints import FileHints
from gridtick.protocols.files.wind import read_wind
from gridtick.protocols.files.workloads import read_workload
from gridtick.reports.terminal import print_blocks, print_table

SITE = load_site("colocation")
DAYS = 30  # For fitting, and as many again afterwards.
FIRST_DAYS = [datetime(2016, month, 1, tzinfo=UTC) for month in (1, 2, 3, 4)]  # Of each tenant's wind.


def net_demand_mw(data: Path, turbine_size: float) -> np.ndarray:
    """By day, hour and tenant. Each turbine is `turbine_size` times its tenant's peak load."""
    wind = read_wind(data / "wind/nwtc-m2-2014-2018-hourly.csv")
    cpu = (
        read_workload(data / "workload/google-2019-5min.csv", None, FileHints(step_s=300))
        .values.reshape(-1, 12)
        .mean(axis=1)
    )
    hours, demand = np.arange(2 * DAYS * 24), []
    for number, (tenant, first_day) in enumerate(zip(SITE.tenants, FIRST_DAYS, strict=True)):
        # The 28 days repeat, and each tenant starts a week further in. The busiest hour fills its servers.
        requests = cpu[(hours + number * 7 * 24) % len(cpu)] / cpu.max() * tenant.model.capacity_per_s
        peak_kw = tenant.model.capacity_per_s * tenant.model.kw_per_request_s
        speed = [wind.at(first_day.timestamp() + 3600 * hour)[0] for hour in hours]
        demand.append(tenant.model_copy(update={"turbine_kw": turbine_size * peak_kw}).net_kw(requests, speed) / 1000)
    return np.stack(demand, axis=-1).reshape(2 * DAYS, 24, -1)


def saving(fitted: np.ndarray, billed: np.ndarray) -> float:
    """The share of the separate bills on `billed` days that one bid saves, with bids from the `fitted` days."""
    prices = SITE.prices.fixed
    terms = prices.day_ahead_per_mwh, prices.penalties.shortfall, prices.penalties.surplus

    def bill(group: list[int]) -> float:
        bids = [joint_bid(fitted[:, hour][:, group], *terms).bid_mw for hour in range(24)]
        return sum(
            realised_cost(billed[:, hour][:, group].sum(axis=1), bid, *terms).sum() for hour, bid in enumerate(bids)
        )

    everyone = list(range(fitted.shape[-1]))
    return 1 - bill(everyone) / sum(bill([tenant]) for tenant in everyone)


def main(data: Path) -> None:
    days = {size: np.split(net_demand_mw(data, size), 2) for size in (0, 1, 2, 3, 4)}
    fitted = days[2][0]
    print("With turbines of twice the peak load:")
    print_blocks(
        show_bids(
            plan_bids(
                [tenant.id for tenant in SITE.tenants], {h: fitted[:, h] for h in range(24)}, SITE.prices.fixed, 5
            )
        )
    )
    rows = [
        [f"{size} x", f"{saving(first, first):.1%}", f"{saving(first, later):.1%}"]
        for size, (first, later) in days.items()
    ]
    print_table("Saving against bidding alone", ["Turbine / peak load", "Days fitted", "Later days"], rows)


if __name__ == "__main__":
    main(Path(sys.argv[1])) if len(sys.argv) == 2 else sys.exit(__doc__)
