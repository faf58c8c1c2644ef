"""A run's report."""

from collections.abc import Iterator
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from ..experiments.scenario import Scenario
from ..protocols.files.zones import offsets_s
from ..settlement import MICRO
from .blocks import Block, figure, line_name, percent, section, table, text, tiles
from .charts import bars, over_time

_BARS = 30


def headline(summary: dict[str, Any]) -> str:
    if compared := summary.get("against_recording"):
        same = not (compared["cycles_that_differ"] or compared["statements_that_differ"])
        return f"The recording {'gives' if same else 'does not give'} the live run's dispatch and statements."
    if not summary["pools"]:
        return "The site has no pool, so nothing was traded in the 10 ms market."
    if (residual := summary["residual_fluctuation"]) is None:
        return "Head power would have been flat without the market, so there was no fluctuation to remove."
    if summary["market"] == "off":
        return f"With the market off, head power had a standard deviation of {figure(summary['std_head_kw'])} kW."
    paid = figure(sum(pool["market_revenue"] for pool in summary["pools"].values()))
    effect = f"removed {1 - residual:.2%} of" if residual <= 1 else f"added {residual - 1:.2%} to"
    return (
        f"The {summary['market']} market {effect} the fluctuation in head power, "
        f"and paid the data center{'s' * (len(summary['pools']) > 1)} {paid} {summary['currency']} "
        f"to shed {figure(summary['reduction_kwh'], 1)} kWh."
    )


def run_sections(
    summary: dict[str, Any], minutes: pd.DataFrame, zone: tzinfo, scenario: Scenario | None
) -> list[Block]:
    """With no `scenario` it is a recording's, which has no field to compare modes on."""
    figures = {
        "Fluctuation": f"{figure(summary['std_head_kw'])} kW",
        "With no market": f"{figure(summary['baseline']['std_head_kw'])} kW",
        "Left, by minute": percent(summary["residual_fluctuation"]),
    }
    if scenario:
        figures["Left, weighted by time"] = percent(summary["residual_fluctuation_time_weighted"])
        figures["Wind shortage"] = f"{figure(summary['shortage_kwh'], 1)} kWh"
    about = (
        f"From {summary['start']} to {summary['end']}. Fluctuation is the standard deviation of power into the feeder."
    )
    if summary.get("speed", 1) > 1:
        about += (
            f" At {summary['speed']:g} times real speed, message delays weigh that many times more than they would."
        )
    sections = {"": [text(headline(summary), "lead"), tiles(figures), text(about, "note")]}
    sections["Over time"] = list(_over_time(minutes, zone, scenario))
    if modes := summary.get("modes"):
        sections["The three market modes"] = list(_modes(summary, modes))
    sections["Who gained and who paid"] = list(_money(summary))
    return [section(title, blocks, wide=True) for title, blocks in sections.items()]


def _over_time(minutes: pd.DataFrame, zone: tzinfo, scenario: Scenario | None) -> Iterator[Block]:
    time_s = (pd.to_datetime(minutes["time"], utc=True) - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()
    local_s = time_s + offsets_s(time_s, zone)

    def drawn(title: str, unit: str, series: dict[str, Any]) -> Block:
        return over_time(title, unit, local_s, series, str(zone))

    if scenario:
        site, trace = scenario.site, scenario.trace
        owners = {owner.wind_offset_days: owner.id for owner in reversed([*site.buyers, *site.tenants])}
        last_s = np.minimum(time_s + 60, scenario.end_s) - 0.001
        wind = {owners[days]: [trace.at(t + days * 86_400)[0] for t in last_s.tolist()] for days in sorted(owners)[:3]}
        yield from [drawn("Wind at the turbines", trace.unit, wind)] if wind else ()
    yield drawn(
        "Shortage, and what the pools shed", "kW", {"Shed": minutes.reduction_kw, "Shortage": minutes.shortage_kw}
    )
    yield drawn("Head power", "kW", {"With the market": minutes.head_kw, "With no market": minutes.baseline_head_kw})
    yield drawn("Busy servers", "Servers", {"Busy": minutes.busy_servers})
    thinned = " A long run is drawn from each stretch's lowest and highest minutes." * (len(minutes) > 3000)
    yield text(f"Each minute's end, as in minutes.csv.{thinned} A chart's camera button saves it as SVG.", "note")


def _modes(summary: dict[str, Any], modes: dict[str, Any]) -> Iterator[Block]:
    by_mode, keys = (
        modes["by_mode"],
        {"residual_fluctuation": "By minute", "residual_fluctuation_time_weighted": "Weighted by time"},
    )
    left = {
        name: [None if own[key] is None else round(100 * own[key], 3) for own in by_mode.values()]
        for key, name in keys.items()
    }
    yield bars("Fluctuation left", "%", list(by_mode), left)
    rows = [
        [mode, *(percent(own[key]) for key in keys), figure(own["reduction_kwh"], 1), figure(own["paid_to_pools"])]
        for mode, own in by_mode.items()
    ]
    yield table("", ["Mode", "Left, by minute", "Left, by time", "Shed, kWh", f"Paid, {summary['currency']}"], rows)
    if (modes["start"], modes["end"]) == (summary["start"], summary["end"]):
        yield text("Each mode replayed offline, over the whole run.", "note")
    else:
        hour = f"the hour from {modes['start']}, in which head power would have varied most"
        yield text(f"Each mode replayed offline, over {hour}. For the whole run, add --compare.", "note")


def _money(summary: dict[str, Any]) -> Iterator[Block]:
    accounts, currency = summary["lines_micro"], summary["currency"]
    if not accounts:
        yield text("No period was settled.", "note")
        return
    totals = {name: micro / MICRO for name, micro in summary["totals_micro"].items()}
    drawn = set(sorted(totals, key=lambda name: -abs(totals[name]))[:_BARS])
    largest = [name for name in totals if name in drawn]
    yield bars("Paid (above the line) and received", currency, largest, {"Total": [totals[name] for name in largest]})
    lines, rows = list(dict.fromkeys(line for one in summary["statements"] for line in one["lines"])), []
    lines += sorted({line for own in accounts.values() for line in own} - set(lines))
    for name, total in totals.items():
        own, alone = (
            {line: micro / MICRO for line, micro in accounts.get(name, {}).items()},
            summary["imbalance_alone"].get(name),
        )
        saved = None if alone is None else alone - own["imbalance"]
        rows.append([name, *(figure(own.get(line)) for line in lines), figure(saved), figure(total)])
    title = f"Over {summary['periods']:,} period{'s' * (summary['periods'] != 1)}, in {currency}"
    yield table(title, ["Account", *map(line_name, lines), "(Saved by sharing)", "Total"], rows)
    yield text(
        "Positive is paid. The saving is on imbalance, against standing alone, and no part of the total.", "note"
    )
    if pools := summary.get("pools"):
        rows = [
            [
                name,
                *map(
                    figure,
                    (
                        own["market_revenue"],
                        own["profit"],
                        own["profit_without_market"],
                        own["profit"] - own["profit_without_market"],
                    ),
                ),
            ]
            for name, own in pools.items()
        ]
        yield table("Data centers", ["Pool", "From the market", "Profit", "Without trading", "Gain"], rows)
        yield text("A pool that sets the price at its break-even bid gains nothing, and loses nothing.", "note")
