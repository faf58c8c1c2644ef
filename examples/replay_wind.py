"""Tutorial 1: replay your own wind, and see the market answer a drop in it, 10 ms at a time.

Usage: python replay_wind.py [WIND_FILE]

It plays the first half hour of the file, and writes step_response.png. docs/tutorials.md goes through it.
"""

import sys
from pathlib import Path

import pandas as pd

from gridtick.experiments import InputError, replay, require_extra, wind_series


def main(wind_file: Path) -> None:
    require_extra("plot", "This tutorial")
    import matplotlib.pyplot as plt

    wind = wind_series(wind_file)
    print(f"{len(wind):,} samples from {wind.index[0]}, with a mean of {wind.mean():.2f} {wind.attrs['unit']}")

    # The built-in site's turbines read days apart in a long file. Here they all get the same wind.
    run = replay("ieee33", wind, duration="30m", step="10ms", settings={"buyers.*.wind_offset_days": 0})
    left = run.figures["residual_fluctuation_time_weighted"]
    if left is None:
        sys.exit("This half hour leaves head power flat even with no market. Give replay another start.")
    print(f"Weighted by time, {left:.2%} of the fluctuation is left.")

    series = run.series
    drop = series.baseline_head_kw.diff().idxmax()
    close = series[drop - pd.Timedelta("50ms") : drop + pd.Timedelta("300ms")]
    milliseconds = (close.index - drop).total_seconds() * 1000

    figure, (whole, step) = plt.subplots(2, figsize=(8, 6), layout="constrained")
    minutes = (series.index - series.index[0]).total_seconds() / 60
    for axes, time, rows in ((whole, minutes, series), (step, milliseconds, close)):
        axes.step(time, rows.baseline_head_kw, "--", where="post", color="tab:orange", label="With no market")
        axes.step(time, rows.head_kw, where="post", color="tab:blue", label="With the market")
    whole.set(title="Power into the feeder", xlabel="Minutes", ylabel="kW")
    step.set(title=f"The largest drop in wind, at {drop:%H:%M:%S}", xlabel="Milliseconds", ylabel="kW")
    step.legend()
    figure.savefig("step_response.png", dpi=120)
    print("Wrote step_response.png")


if __name__ == "__main__":
    try:
        main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).with_name("wind.csv"))
    except InputError as error:
        sys.exit(f"error: {error}")
