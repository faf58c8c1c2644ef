"""A run's summary, for a person."""

from pathlib import Path
from typing import Any

from ..experiments.results import FILES
from ..protocols.clock import rfc3339
from ..settlement import MICRO
from .blocks import figure, span
from .statements import statement_key, statement_table
from .terminal import console, print_blocks, print_json, print_table

_PERIODS_SHOWN = 2


def show_summary(summary: dict[str, Any], as_json: bool, out: Path | None = None) -> None:
    if as_json:
        print_json(summary)
        return
    say, currency = console().print, summary["currency"]
    if compared := summary.get("against_recording"):
        say(f"Played {summary['recording']}, from {summary['start']} to {summary['end']}.")
        for what, name in (("cycles", "Dispatch"), ("statements", "Totals")):
            wrong, count = compared[f"{what}_that_differ"], compared[what]
            say(f"  {name} as recorded in {count - wrong:,} of {count:,} {what}.", style="red" if wrong else "")
    else:
        _show_field(summary)
    if timing := summary.get("timing"):
        say(f"\nCycle timing (soft real time), over {timing['ticks']:,} ticks of 10 ms", style="bold")
        for label, key in (("Tick lateness", "lateness"), ("Work in a cycle", "cycle")):
            say(f"  {label}: " + ", ".join(f"{q} {timing[f'{key}_{q}_ms']:.2f} ms" for q in ("median", "p99", "max")))
        say(f"  Ticks over 10 ms late: {timing['ticks_over_10_ms_late']:,}")
    for event in summary.get("events", ()):
        say(f"\nEvent of {span(event['end'] - event['start'])} from {rfc3339(event['start'])}", style="bold")
        changes = ", ".join(f"{name} {kwh:+,.1f} kWh" for name, kwh in event["change_kwh"].items())
        say(
            f"  {changes}; planned gain {figure(event['total_profit'])} {currency}."
            if changes
            else "  Nothing was shifted."
        )
        for reason in event["reasons"]:
            say(f"  Note: {reason}.")
    if summary.get("statements"):
        _show_statements(summary)
    if plan := summary.get("last_plan"):
        say(f"\nDay-ahead plan for {plan['day']}", style="bold")
        for member in plan["adopted"]:
            kwh, cost = (sum(hour[key] for hour in plan["bids"][member]) for key in ("bid_kw", "expected_cost"))
            say(f"  {member} buys {kwh / 1000:,.1f} MWh, and expects to pay {figure(cost)} {currency} in all.")
        for member, reason in plan["unplanned"].items():
            say(f"  {member} has no bid: {reason}.")
    if out:
        say(f"\nWrote {', '.join(name for name in FILES if (out / name).exists())} to {out}")


def _show_field(summary: dict[str, Any]) -> None:
    say, currency = console().print, summary["currency"]
    residual, weighted = summary["residual_fluctuation"], summary["residual_fluctuation_time_weighted"]
    if not summary["pools"]:
        say("\nThe site has no pool, so nothing was traded in the 10 ms market.", style="bold")
    elif residual is None or weighted is None:
        say(
            "\nHead power would have been flat without the market, so there was no fluctuation to remove.", style="bold"
        )
    else:
        say(f"\nFluctuation removed: {1 - residual:.2%} ({summary['market']} market)", style="bold")
        left_kw, baseline_kw = figure(summary["std_head_kw"]), figure(summary["baseline"]["std_head_kw"])
        say(f"  Standard deviation of head power: {left_kw} kW, against {baseline_kw} kW with no market.")
        say(f"  Weighted by time, with ramps and delays: {1 - weighted:.2%} removed.")
        if any(event["shifted"] for event in summary.get("events", ())):
            say("  An event's steps count as fluctuation too, and the market is not meant to remove them.")
        if summary.get("speed", 1) > 1:
            say(f"  At this speed, message delays count {summary['speed']:g} times their real length.")
    if summary["pools"]:
        say(f"  Wind shortage {summary['shortage_kwh']:,.1f} kWh; pools shed {summary['reduction_kwh']:,.1f} kWh.")
    for name, pool in summary["pools"].items():
        profit, alone = figure(pool["profit"]), figure(pool["profit_without_market"])
        say(f"\nProfit of {name}: {profit} {currency}, against {alone} without trading", style="bold")
        say(f"  The market paid it {figure(pool['market_revenue'])} {currency} for idling servers.")


def _show_statements(summary: dict[str, Any]) -> None:
    key = f"{summary['currency']}; positive is paid, negative is received"
    if summary["periods"] > _PERIODS_SHOWN:
        rows = [[account, figure(micro / MICRO)] for account, micro in summary["totals_micro"].items()]
        print_table(f"Totals over {summary['periods']:,} periods ({key})", ["Account", "Total"], rows)
        return
    for start in dict.fromkeys(statement["period_start"] for statement in summary["statements"]):
        statements = [statement for statement in summary["statements"] if statement["period_start"] == start]
        print_blocks([statement_table(statements), *statement_key(statements)])
