"""The time to value every coalition of an event's retailers, beside one solve of the same event.

Usage: python benchmarks/shifting.py
"""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from gridtick.daemon.books.events import shapley_shares
from gridtick.market import Cluster, Instruction, Shift
from gridtick.market.cluster import marginal_profits
from gridtick.protocols.site.cluster import EventFile
from gridtick.protocols.site.tomlfile import read_toml

PUBLISHED_SOLVE_S = 0.5  # For one solve of the four-retailer case, on other hardware.
FOUR = read_toml(Path(__file__).parent.parent / "examples/four-retailers.toml", EventFile)


def grown(retailers: int) -> tuple[Cluster, dict[str, Instruction]]:
    """Sites like the example's, half full on the whole, with seeded prices and transit times."""
    rng = np.random.default_rng(retailers)
    sites = tuple(
        replace(
            FOUR.cluster.sites[0],
            name=f"site{number}",
            transit_s=tuple(rng.uniform(0.01, 0.03, 4)),
            retail_price_per_kwh=rng.uniform(0.1, 0.11),
            baseline_kw=None,
        )
        for number in range(retailers)
    )
    instructions = {
        s.name: Instruction(*marginal_profits(s.retail_price_per_kwh, rng.uniform(0, 0.2)), 35e3, 35e3) for s in sites
    }
    return Cluster((18_745.0 * retailers,) * 4, sites), instructions


def measure(label: str, cluster: Cluster, instructions: dict[str, Instruction]) -> float:
    began = time.perf_counter()
    shift = Shift(cluster, instructions)
    total = shift.respond().total_profit
    routed_s = time.perf_counter() - began
    shapley_shares(shift, total)
    all_s = time.perf_counter() - began
    print(f"{label:>20}  {routed_s:9.3f} s  {all_s:12.3f} s  {all_s / routed_s:7.1f} x")
    return all_s


if __name__ == "__main__":
    print(f"{'retailers':>20}  {'the routing':>11}  {'and all shares':>14}  {'ratio':>9}")
    four_s = measure("the example's 4", FOUR.cluster, FOUR.instructions)
    for count in (2, 4, 6, 8, 10, 12, 16):
        measure(f"{count}{' (sampled)' * (count > 12)}", *grown(count))
    print(f"The example takes {four_s / PUBLISHED_SOLVE_S:.2f} of the {PUBLISHED_SOLVE_S} s published for one solve.")
