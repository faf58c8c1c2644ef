"""Turns a table of power caps and throughput into a pool's tiers, and prints them for a site file.

Usage: python tiers_from_power_caps.py [TABLE] [--gpus 4000] [--revenue 0.5] [--bus 31]

The table has a row for each workload and cap, with columns whose names start with "workload", "power per" and
"throughput". The numbers in power-caps.csv are made up. docs/studies.md has the method.
"""

import argparse
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

MOST_TIERS = 16
ENERGY_PRICE_PER_MWH = 19.0


def read_table(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path, encoding="utf-8-sig", skipinitialspace=True).dropna(how="all")
    columns = {}
    for name, start in (("workload", "workload"), ("watts", "power per"), ("throughput", "throughput")):
        found = [column for column in table.columns if column.strip().lower().startswith(start)]
        if not found:
            raise ValueError(f"it must be a CSV with commas, whose first row has a column that starts with '{start}'")
        columns[name] = table[found[0]]
    rows = pd.DataFrame(columns).astype({"watts": float, "throughput": float})
    if (faulty := rows.workload.isna() | ~(rows.watts > 0) | ~(rows.throughput > 0)).any():
        raise ValueError(f"row {faulty.idxmax() + 1} needs a workload, and a power and a throughput above zero")
    return rows.assign(workload=rows.workload.astype(str).str.strip())


def worthwhile_caps(rows: pd.DataFrame) -> list[tuple[float, float]]:
    """One workload's watts and share of full throughput, from its best point down.

    A cap is left out if running part of the GPUs at each of its neighbours gives more for the same power.
    """
    best = rows.loc[rows.sort_values("watts").throughput.idxmax()]
    points = rows[rows.watts <= best.watts].groupby("watts").throughput.max() / best.throughput
    kept: list[tuple[float, float]] = []
    for point in points.sort_index(ascending=False).items():
        while len(kept) > 1 and _loss_per_w(kept[-2], kept[-1]) >= _loss_per_w(kept[-1], point):
            kept.pop()
        kept.append(point)
    return kept


def _loss_per_w(higher: tuple[float, float], lower: tuple[float, float]) -> float:
    return (higher[1] - lower[1]) / (higher[0] - lower[0])


def derive_pool(table: pd.DataFrame, gpus: int, revenue_per_gpu_h: float, bus: int) -> dict:
    """A pool in which the workloads have equal numbers of GPUs. A busy server is a GPU with no cap, and an idle one is
    a GPU at its lowest cap. Each server serves one request a second, so a tier's revenue is that of a second's work."""
    curves = [worthwhile_caps(rows) for _, rows in table.groupby("workload")]
    steps = sorted(
        (_loss_per_w(higher, lower), higher[0] - lower[0]) for curve in curves for higher, lower in pairwise(curve)
    )
    if not steps:
        raise ValueError("no workload has a lower cap that saves power")
    busy_w, idle_w = (float(np.mean([curve[end][0] for curve in curves])) for end in (0, -1))
    all_w = sum(watts for _, watts in steps)

    tiers = []
    for part in np.array_split(np.array(steps), min(len(steps), MOST_TIERS)):
        loss_per_w, watts = part.T
        lost_per_gpu_h = revenue_per_gpu_h * np.average(loss_per_w, weights=watts) * (busy_w - idle_w)
        # Work that is worth less than its energy still needs a bid above zero.
        lost_per_gpu_h = max(lost_per_gpu_h, (ENERGY_PRICE_PER_MWH + 1) * (busy_w - idle_w) / 1e6)
        tiers.append({"share": float(watts.sum() / all_w), "revenue_per_request": float(lost_per_gpu_h / 3600)})
    return {
        "id": "gpus",
        "bus": bus,
        "servers": gpus,
        "idle_w": idle_w,
        "busy_w": busy_w,
        "requests_per_server_s": 1.0,
        "revenue_per_request": revenue_per_gpu_h / 3600,
        "energy_price_per_mwh": ENERGY_PRICE_PER_MWH,
        "tiers": tiers,
    }


def as_toml(pool: dict) -> str:
    kw_a_gpu = (pool["busy_w"] - pool["idle_w"]) / 1000
    lines = ["[[pools]]", f'id = "{pool["id"]}"']
    lines += [f"{key} = {value:.8g}" for key, value in pool.items() if key not in ("id", "tiers")]
    for tier in pool["tiers"]:
        kw = tier["share"] * pool["servers"] * kw_a_gpu
        bid = tier["revenue_per_request"] * 3600 / kw_a_gpu * 1000 - pool["energy_price_per_mwh"]
        lines += ["", f"[[pools.tiers]]  # {kw:,.0f} kW at {bid:,.0f} a MWh"]
        lines += [f"{key} = {value:.8g}" for key, value in tier.items()]
    return "\n".join(lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Turn a table of power caps and throughput into a pool's tiers.")
    parser.add_argument("table", nargs="?", type=Path, default=Path(__file__).with_name("power-caps.csv"))
    parser.add_argument("--gpus", type=int, default=4000)
    parser.add_argument("--revenue", type=float, default=0.5, help="What a GPU with no cap earns in an hour.")
    parser.add_argument("--bus", type=int, default=31)
    given = parser.parse_args()
    try:
        print(as_toml(derive_pool(read_table(given.table), given.gpus, given.revenue, given.bus)))
    except (OSError, ValueError) as error:
        sys.exit(f"error: {given.table}: {error}")
