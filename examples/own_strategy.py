"""Tutorial 2: write a bidding strategy, and compare it with the built-in one.

Usage: python own_strategy.py

It writes strategies.png. docs/tutorials.md goes through it, and runs the same functions live.
"""

import sys

from gridtick.experiments import Bid, InputError, View, compare, require_extra


def greedy(view: View) -> Bid:
    """Everything at 600 a MWh. The built-in bid is the pool's break-even price, 233."""
    return Bid(price_per_mwh=600, quantity_kw=view.available_kw)


def stepped(view: View) -> list[Bid]:
    """The first 120 kW at 900, and the rest at more than the buyers' 1,000 will pay for."""
    first_kw = min(120, view.available_kw)
    return [
        Bid(price_per_mwh=900, quantity_kw=first_kw),
        Bid(price_per_mwh=2000, quantity_kw=view.available_kw - first_kw),
    ]


def main() -> None:
    require_extra("plot", "This tutorial")
    import matplotlib.pyplot as plt

    cases = {
        "built-in": {},
        "greedy": {"strategies": {"dc31": greedy}},
        "stepped": {"strategies": {"dc31": stepped}},
    }
    table = compare("ieee33", duration="30m", cases=cases)
    gains = table.filter(like="gain/").rename(columns=lambda name: name.removeprefix("gain/"))
    left_percent = 100 * table.residual_fluctuation_time_weighted
    print(gains.assign(left_percent=left_percent, shed_kwh=table.reduction_kwh).round(2))

    figure, (money, smoothing) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained", width_ratios=(2, 1))
    gains.plot.bar(ax=money, rot=0, title="Gain against the market off", xlabel="", ylabel="USD")
    money.axhline(0, color="black", linewidth=0.8)
    left_percent.plot.bar(ax=smoothing, rot=0, color="gray", title="Fluctuation left", xlabel="", ylabel="%")
    figure.savefig("strategies.png", dpi=120)
    print("Wrote strategies.png")


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"error: {error}")
