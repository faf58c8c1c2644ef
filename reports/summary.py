"""A run's summary, for a person at a terminal."""

from ..protocols.clock import rfc3339
from ..settlement import MICRO
from .blocks import figure, span
from .figures import Summary, has_sellers, held_table, target_headline, target_notes
from .gains import gain_blocks
from .statements import statement_key, statement_table
from .terminal import console, print_blocks, print_table

_PERIODS_SHOWN = 2


def print_summary(summary: Summary) -> None:
    if "against_recording" in summary:
        _print_recording(summary)
    else:
        _print_head_power(summary)
        _print_sellers(summary)
    _print_timing(summary)
    _print_events(summary)
    if summary.get("statements"):
        _print_statements(summary)
    _print_plan(summary)
    print_blocks(gain_blocks(summary))


def _heading(words: str) -> None:
    console().print(f"\n{words}", style="bold")


def _line(words: str, style: str = "") -> None:
    console().print(f"  {words}", style=style)


def _print_recording(summary: Summary) -> None:
    compared = summary["against_recording"]
    console().print(f"Played {summary['recording']}, from {summary['start']} to {summary['end']}.")
    for what, name in (("cycles", "Dispatch"), ("statements", "Totals")):
        wrong, count = compared[f"{what}_that_differ"], compared[what]
        _line(f"{name} as recorded in {count - wrong:,} of {count:,} {what}.", "red" if wrong else "")


def _print_head_power(summary: Summary) -> None:
    left = summary["residual_fluctuation_time_weighted"]
    by_minute = summary["residual_fluctuation"]
    if headline := target_headline(summary):
        _heading(headline)
        for note in target_notes(summary):
            _line(note)
    elif not has_sellers(summary):
        _heading("The site has no pool, so nothing was traded in the 10 ms market.")
    elif left is None:
        _heading("Head power would have been flat without the market, so there was no fluctuation to remove.")
    else:
        effect = f"removed: {1 - left:.2%}" if left <= 1 else f"added: {left - 1:.2%}"
        _heading(f"Fluctuation {effect}, weighted by time ({summary['market']} market)")
        spread = summary["by_time"]
        left_kw = figure(spread["std_head_kw"])
        baseline_kw = figure(spread["baseline"]["std_head_kw"])
        _line(f"Standard deviation of head power: {left_kw} kW, against {baseline_kw} kW with no market.")
        if by_minute is not None:
            _line(f"Seen only at each minute's end, which hides ramps and delays, {by_minute:.2%} is left.")
        if any(event["shifted"] for event in summary.get("events", ())):
            _line("An event's steps count as fluctuation too, and the market is not meant to remove them.")
    for reason in summary.get("why", ()):
        _line(reason, "yellow")
    print_blocks(held_table(summary))


def _print_sellers(summary: Summary) -> None:
    currency = summary["currency"]
    if summary["pools"]:
        _heading(f"Shortage {summary['shortage_kwh']:,.1f} kWh; pools shed {summary['reduction_kwh']:,.1f} kWh")
    for name, pool in summary["pools"].items():
        profit = figure(pool["profit"])
        alone = figure(pool["profit_without_market"])
        paid = f"The market paid it {figure(pool['market_revenue'])} for idling servers."
        _line(f"Profit of {name}: {profit} {currency}, against {alone} without trading. {paid}")
    if summary.get("batteries") and not summary["pools"]:
        _heading("Batteries")
    for name, battery in summary.get("batteries", {}).items():
        _line(
            f"{name} charged {battery['charged_kwh']:,.1f} kWh and discharged {battery['discharged_kwh']:,.1f}. "
            f"It held from {battery['least_kwh']:,.1f} to {battery['most_kwh']:,.1f} kWh."
        )
    for name, exporter in summary.get("exporters", {}).items():
        if exporter["curtailed_kwh"]:
            _line(f"{name} curtailed {exporter['curtailed_kwh']:,.1f} kWh.")


def _print_timing(summary: Summary) -> None:
    if not (timing := summary.get("timing")):
        return

    def spread(key: str) -> str:
        return ", ".join(f"{name} {timing[f'{key}_{name}_ms']:.2f} ms" for name in ("median", "p99", "max"))

    if reached := summary.get("speed_reached"):
        _heading(f"Cycle timing, in virtual time at {reached:,.1f} times real speed")
        if reached < 0.9 * summary["speed"]:
            _line(f"That is as fast as this machine could go; {summary['speed']:g} was asked for.")
        _line(f"Work in a cycle, with its power flow and books: {spread('cycle')}")
        _line("No figure above depends on the speed. For the real-time service and its lateness, give --speed 1.")
        return
    _heading(f"Cycle timing (soft real time), over {timing['ticks']:,} ticks of 10 ms")
    _line(f"Tick lateness: {spread('lateness')}")
    _line(f"Work in a cycle: {spread('cycle')}")
    _line(f"Ticks over 10 ms late: {timing['ticks_over_10_ms_late']:,}")


def _print_events(summary: Summary) -> None:
    for event in summary.get("events", ()):
        _heading(f"Event of {span(event['end'] - event['start'])} from {rfc3339(event['start'])}")
        if changes := ", ".join(f"{name} {kwh:+,.1f} kWh" for name, kwh in event["change_kwh"].items()):
            _line(f"{changes}; planned gain {figure(event['total_profit'])} {summary['currency']}.")
        else:
            _line("Nothing was shifted.")
        for reason in event["reasons"]:
            _line(f"Note: {reason}.")


def _print_plan(summary: Summary) -> None:
    if not (plan := summary.get("last_plan")):
        return
    _heading(f"Day-ahead plan for {plan['day']}")
    for member in plan["adopted"]:
        mwh = sum(hour["bid_kw"] for hour in plan["bids"][member]) / 1000
        cost = sum(hour["expected_cost"] for hour in plan["bids"][member])
        _line(f"{member} buys {mwh:,.1f} MWh, and expects to pay {figure(cost)} {summary['currency']} in all.")
    for member, reason in plan["unplanned"].items():
        _line(f"{member} has no bid: {reason}.")


def _print_statements(summary: Summary) -> None:
    key = f"{summary['currency']}; positive is paid, negative is received"
    if summary["periods"] > _PERIODS_SHOWN:
        rows = [[account, figure(micro / MICRO)] for account, micro in summary["totals_micro"].items()]
        print_table(f"Totals over {summary['periods']:,} periods ({key})", ["Account", "Total"], rows)
        return
    for start in dict.fromkeys(statement["period_start"] for statement in summary["statements"]):
        statements = [statement for statement in summary["statements"] if statement["period_start"] == start]
        print_blocks([statement_table(statements), *statement_key(statements)])
