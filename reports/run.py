"""A run's report."""

import math
from collections.abc import Iterator, Mapping
from datetime import datetime, tzinfo
from typing import Any

import numpy as np
import pandas as pd

from ..protocols.clock import rfc3339
from ..protocols.files.zones import offsets_s
from ..settlement import MICRO
from .blocks import Block, counted, figure, line_name, percent, section, table, text, tiles
from .charts import axis, bars, chart, line, over_time, peaks
from .figures import Summary, has_sellers, held_table, target_headline, target_notes
from .gains import gain_blocks

_BARS = 30
_SELLERS_DRAWN = 4
MINUTES_A_PART = 10_080
_KEPT_A_PART = 400
_LEFT = {"residual_fluctuation_time_weighted": "Weighted by time", "residual_fluctuation": "By minute"}


def headline(summary: Summary) -> str:
    if compared := summary.get("against_recording"):
        same = not (compared["cycles_that_differ"] or compared["statements_that_differ"])
        return f"The recording {'gives' if same else 'does not give'} the live run's dispatch and statements."
    if about_target := target_headline(summary):
        return about_target
    if not has_sellers(summary):
        return "The site has no pool, so nothing was traded in the 10 ms market."
    if (left := summary["residual_fluctuation_time_weighted"]) is None:
        return "Head power would have been flat without the market, so there was no fluctuation to remove."
    if summary["market"] == "off":
        std_kw = figure(summary["by_time"]["std_head_kw"])
        return f"With the market off, head power had a standard deviation of {std_kw} kW, weighted by time."
    effect = f"removed {1 - left:.2%} of" if left <= 1 else f"added {left - 1:.2%} to"
    said = f"The {summary['market']} market {effect} the fluctuation in head power, weighted by time"
    if pools := summary["pools"]:
        paid = figure(sum(pool["market_revenue"] for pool in pools.values()))
        payee = "the data center" if len(pools) == 1 else "the data centers"
        said += f", and paid {payee} {paid} {summary['currency']} to shed {figure(summary['reduction_kwh'], 1)} kWh"
    return f"{said}."


def run_sections(
    summary: Summary, minutes: pd.DataFrame, zone: tzinfo, wind_unit: str, close_ups: Mapping[str, Any]
) -> list[Block]:
    """`minutes` has the columns of minutes.csv, with `time` in Unix seconds, and any number of `wind/<id>`.

    `close_ups` has the field's columns for single minutes, by their titles.
    """
    sections = {"": list(_lead(summary))}
    if gains := list(gain_blocks(summary)):
        sections["With the market, and without"] = gains
    sections["Over time"] = list(_over_time(minutes, zone, wind_unit))
    drawn_s = set()
    for title, columns in close_ups.items():
        if columns["time"][0] not in drawn_s:
            drawn_s.add(columns["time"][0])
            sections[title] = list(_close_up(columns, zone, summary))
    if modes := summary.get("modes"):
        sections["The three market modes"] = list(_modes(summary, modes))
    sections["Who paid whom"] = list(_money(summary))
    return [section(title, blocks, wide=True) for title, blocks in sections.items()]


def thinned(minutes: pd.DataFrame) -> pd.DataFrame:
    """Of a part of a long run, the rows that hold any column's peaks. A part that is not full is kept whole."""
    if len(minutes) < MINUTES_A_PART:
        return minutes
    columns = [minutes[name].to_numpy(float) for name in minutes.columns if name != "time"]
    return minutes.iloc[np.unique(np.concatenate([peaks(column, _KEPT_A_PART) for column in columns]))]


def _lead(summary: Summary) -> Iterator[Block]:
    yield text(headline(summary), "lead")
    spread = summary.get("by_time", summary)  # A recording has only its minutes.
    figures = {}
    if target := summary.get("target"):
        figures["RMS error"] = f"{figure(target['rms_error_kw'])} kW"
        figures["95th percentile"] = f"{figure(target['p95_error_kw'])} kW"
    elif "by_time" in summary:
        figures["Left, weighted by time"] = percent(summary["residual_fluctuation_time_weighted"])
    figures["Fluctuation"] = f"{figure(spread['std_head_kw'])} kW"
    figures["With no market"] = f"{figure(spread['baseline']['std_head_kw'])} kW"
    if not target:
        figures["Left, by minute"] = percent(summary["residual_fluctuation"])
    if "shortage_kwh" in summary:
        figures["Shortage"] = f"{figure(summary['shortage_kwh'], 1)} kWh"
    yield tiles(figures)
    stretch = f"From {summary['start']} to {summary['end']}."
    yield text(f"{stretch} Fluctuation is the standard deviation of power into the feeder.", "note")
    yield from (text(reason, "warn") for reason in summary.get("why", ()))
    yield from held_table(summary)
    yield from (text(note, "note") for note in target_notes(summary))


def _over_time(minutes: pd.DataFrame, zone: tzinfo, wind_unit: str) -> Iterator[Block]:
    time_s = minutes["time"].to_numpy(float)
    local_s = time_s + offsets_s(time_s, zone)

    def drawn(title: str, unit: str, series: dict[str, Any]) -> Block:
        return over_time(title, unit, local_s, series, str(zone))

    if winds := {name.removeprefix("wind/"): minutes[name] for name in minutes.columns if name.startswith("wind/")}:
        yield drawn("Wind at the turbines", wind_unit, winds)
    shed = {"Shed": minutes.reduction_kw, "Shortage": minutes.shortage_kw}
    yield drawn("Shortage, and what the pools shed", "kW", shed)
    yield drawn("Head power", "kW", {"With the market": minutes.head_kw, "With no market": minutes.baseline_head_kw})
    yield drawn("Busy servers", "Servers", {"Busy": minutes.busy_servers})
    note = "Each minute's end, as in minutes.csv."
    if len(time_s) and time_s[-1] - time_s[0] >= 3000 * 60:
        note += " A long run is drawn from each stretch's lowest and highest minutes."
    yield text(f"{note} A chart's camera button saves it as SVG.", "note")


def _close_up(columns: Mapping[str, np.ndarray], zone: tzinfo, summary: Summary) -> Iterator[Block]:
    minute_s = float(columns["time"][0]) // 60 * 60
    end_s = min(60.0, datetime.fromisoformat(summary["end"]).timestamp() - minute_s)
    seconds = np.append(columns["time"] - minute_s, end_s).round(3)

    def drawn(title: str, series: dict[str, np.ndarray]) -> Block:
        data = []
        for index, (name, kw) in enumerate(series.items()):
            kw = np.append(kw, kw[-1]).round(3)
            changes = np.append(np.flatnonzero(np.diff(kw[:-1], prepend=np.inf)), len(kw) - 1)
            values = [None if math.isnan(value) else value for value in kw[changes].tolist()]
            data.append(line(name, index, seconds[changes].tolist(), values, width=1.4) | {"zorder": -index})
        across = axis(f"Seconds from {rfc3339(minute_s, zone)}")
        margin = {"l": 72, "r": 8, "t": 8, "b": 8}
        return chart(title, data, xaxis=across, yaxis=axis("kW", separatethousands=True), margin=margin)

    head = {"With the market": columns["head_kw"], "With no market": columns["baseline_head_kw"]}
    if "target_kw" in columns and not np.isnan(columns["target_kw"]).all():
        head["Target"] = columns["target_kw"]
    yield drawn("Head power", head)
    sellers = [name for name in (*summary["pools"], *summary.get("batteries", ())) if f"{name}_told_kw" in columns]
    sellers.sort(key=lambda name: -np.ptp(columns[f"{name}_told_kw"]))
    for name in sellers[:_SELLERS_DRAWN]:
        yield drawn(
            f"What {name} was told, and did", {"Did": columns[f"{name}_kw"], "Told": columns[f"{name}_told_kw"]}
        )
    yield text("Every state that the field was in, however briefly.", "note")


def _modes(summary: Summary, modes: dict[str, Any]) -> Iterator[Block]:
    by_mode = modes["by_mode"]
    left = {
        name: [None if own[key] is None else round(100 * own[key], 3) for own in by_mode.values()]
        for key, name in _LEFT.items()
    }
    yield bars("Fluctuation left", "%", list(by_mode), left)
    rows = [
        [mode, *(percent(own[key]) for key in _LEFT), figure(own["reduction_kwh"], 1), figure(own["paid_to_pools"])]
        for mode, own in by_mode.items()
    ]
    yield table("", ["Mode", "Left, by time", "Left, by minute", "Shed, kWh", f"Paid, {summary['currency']}"], rows)
    if (modes["start"], modes["end"]) == (summary["start"], summary["end"]):
        yield text("Each mode on the same wind, over the whole run.", "note")
    else:
        hour = f"the hour from {modes['start']}, in which head power would have varied most"
        yield text(f"Each mode on the same wind, over {hour}. For the whole run, add --compare.", "note")


def _money(summary: Summary) -> Iterator[Block]:
    accounts, currency = summary["lines_micro"], summary["currency"]
    if not accounts:
        yield text("No period was settled.", "note")
        return
    totals = {name: micro / MICRO for name, micro in summary["totals_micro"].items()}
    drawn = set(sorted(totals, key=lambda name: -abs(totals[name]))[:_BARS])
    largest = [name for name in totals if name in drawn]
    yield bars("Paid (above the line) and received", currency, largest, {"Total": [totals[name] for name in largest]})
    lines = list(dict.fromkeys(name for one in summary["statements"] for name in one["lines"]))
    lines += sorted({name for own in accounts.values() for name in own} - set(lines))
    rows = []
    for name, total in totals.items():
        own = {key: micro / MICRO for key, micro in accounts.get(name, {}).items()}
        alone = summary["imbalance_alone"].get(name)
        saved = None if alone is None else alone - own.get("imbalance", 0.0)
        rows.append([name, *(figure(own.get(key)) for key in lines), figure(saved), figure(total)])
    title = f"Over {counted(summary['periods'], 'period')}, in {currency}"
    yield table(title, ["Account", *map(line_name, lines), "(Saved by sharing)", "Total"], rows)
    yield text(
        "Positive is paid. The saving is on imbalance, against standing alone, and no part of the total.", "note"
    )
