"""A year of hours for 1,000 members under the default rule, beside pandas reading the same file.

Usage: python benchmarks/allocation.py
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from gridtick.protocols.files.periods import read_periods
from gridtick.settlement import allocate_series

HOURS = 8760
MEMBERS = 1000
Result = TypeVar("Result")


def timed(work: Callable[[], Result], runs: int) -> tuple[float, Result]:
    """The best time, and the result."""
    began = time.perf_counter()
    result = work()
    seconds = time.perf_counter() - began
    return (min(seconds, timed(work, runs - 1)[0]) if runs > 1 else seconds), result


def write_year(path: Path) -> None:
    rng = np.random.default_rng(0)
    contract = rng.uniform(0, 100, HOURS * MEMBERS)
    columns = {
        "period": pd.date_range("2025-01-01", periods=HOURS, freq="h").strftime("%Y-%m-%dT%H:%MZ").repeat(MEMBERS),
        "member": [f"farm{number}" for number in range(MEMBERS)] * HOURS,
        "contract_mwh": contract.round(3),
        "actual_mwh": (contract * rng.lognormal(0, 0.2, len(contract))).round(3),
        "shortfall_penalty": rng.uniform(0, 80, HOURS).round(2).repeat(MEMBERS),
        "surplus_penalty": rng.uniform(0, 40, HOURS).round(2).repeat(MEMBERS),
    }
    pd.DataFrame(columns).to_csv(path, index=False)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_year(path := Path(folder, "year.csv"))
        peer_s, rows = timed(lambda: len(pd.read_csv(path)), runs=3)
        read_s, periods = timed(lambda: read_periods(path), runs=1)
    allocate_s, series = timed(lambda: allocate_series(periods.deviation_mwh, periods.penalties), runs=3)
    print(f"{rows:,} rows; {sum(check.in_core is True for check in series.core):,} periods proved to be in the core")
    for work, seconds in {
        "pandas.read_csv": peer_s,
        "allocating, rounding to micro-units and proving the core": allocate_s,
        "gridtick's own reading and checking of the file": read_s,
    }.items():
        print(f"{seconds:6.2f} s  {seconds / peer_s:5.2f} x  {work}")


if __name__ == "__main__":
    main()
