"""A period's statements as blocks: who pays what, and why."""

from collections.abc import Iterator
from typing import Any

from ..settlement import MICRO, OPERATOR, SUPPLIER
from .blocks import Block, figure, line_name, span, table, text

Statement = dict[str, Any]


def statement_table(statements: list[Statement]) -> Block:
    lines = list(dict.fromkeys(line for statement in statements for line in statement["lines"]))
    rows = [
        [
            one["account"] + "*" * one.get("estimated", False),
            *(figure(one.get(name), 1) for name in ("traded_kwh", "deviation_kwh")),
            *(figure(one["lines"].get(line)) for line in lines),
            figure(one["total"]),
        ]
        for one in statements
    ]
    first = statements[0]
    title = f"Statements for {span(first['covered_s'])} of the period from {first['period_start']}"
    return table(title, ["Account", "Bought kWh", "Deviation kWh", *map(line_name, lines), "Total"], rows)


def statement_key(statements: list[Statement]) -> Iterator[Block]:
    estimates = " * Settled on estimates." * any(one.get("estimated") for one in statements)
    yield text(f"In {statements[0]['currency']}; positive is paid, negative is received.{estimates}", "note")
    yield from (text(note, "note") for note in statements[0]["notes"])


def period_blocks(statements: list[Statement], exact_micro: dict[str, dict[str, int]]) -> Iterator[Block]:
    first = statements[0]
    if first["in_core"]:
        yield text(f"Shared by {first['rule']}. In the core: no group would pay less by itself.", "good")
    elif first["in_core"] is None:
        yield text(f"Shared by {first['rule']}. No group was found that would leave, but there may be one.", "warn")
    else:
        leaving = f"{', '.join(first['would_leave'])} would save {figure(-first['worst_excess'])} by leaving"
        yield text(f"Shared by {first['rule']}. Outside the core: {leaving}.", "bad")
    yield statement_table(statements)
    yield from statement_key(statements)
    if first["revision"]:
        yield text(f"This is revision {first['revision']}, after late readings or prices.", "note")

    members = [one for one in statements if "imbalance_alone" in one]
    pairs = [
        (one["account"], exact_micro[one["account"]]["imbalance"] / MICRO, one["imbalance_alone"]) for one in members
    ]
    rows = [[name, *(figure(amount, 3) for amount in (share, alone, alone - share))] for name, share, alone in pairs]
    yield table("Imbalance, against standing alone", ["Member", "Share", "Alone", "Saving"], rows)
    if tenants := [one for one in statements if one.get("host")]:
        rows = [
            [t["account"], t["host"], figure(t["metered_kwh"], 1), figure(t["expected_cost"]), figure(t["total"])]
            for t in tenants
        ]
        yield table("Tenants", ["Tenant", "Host", "Metered kWh", "Expected", "Pays"], rows)
    if parts := [(one["account"], event) for one in statements for event in one.get("events") or ()]:
        rows = [
            [
                name,
                f"{e['start'][11:16]} to {e['end'][11:16]}",
                *map(figure, (e["profit"], e["share"], e["profit"] - e["share"])),
            ]
            for name, e in parts
        ]
        yield table("Events", ["Party", "UTC", "Profit", "Shapley share", "Pays the pool"], rows)
    net_kwh = sum(one["deviation_kwh"] for one in members)
    yield table("Why", ["Account", "Reason"], [[one["account"], _why(one, net_kwh)] for one in statements], words=True)


def _why(one: Statement, net_kwh: float) -> str:
    if one["account"] == OPERATOR:
        return "Takes what buyers pay over what sellers get."
    if one["account"] == SUPPLIER:
        return f"Settles the coalition's net {'surplus' if net_kwh > 0 else 'shortfall'} of {_kwh(net_kwh)}."
    if "deviation_kwh" not in one:
        return (
            f"Its part of {one['host']}'s bill." if one.get("host") else "Turns its profit from events into its share."
        )
    said, traded, deviation = [], one["traded_kwh"], one["deviation_kwh"]
    if abs(traded) >= 0.05:
        what = f"Had {_kwh(traded)} of shortage covered" if traded > 0 else f"Shed {_kwh(traded)}"
        said.append(f"{what}, at about {figure(one['lines']['trades'] / traded * 1000, 0)} a MWh.")
    if abs(deviation) >= 0.05:
        side, effect = "under" if deviation > 0 else "over", "added to" if deviation * net_kwh > 0 else "offset"
        said.append(f"Was {_kwh(deviation)} {side} its contract after trades, which {effect} the net deviation.")
    if one.get("undelivered_kwh"):
        said.append(f"Did not deliver {_kwh(one['undelivered_kwh'])}, and is not paid for that.")
    return " ".join(said) or "Kept to its contract, and did not trade."


def _kwh(energy: float) -> str:
    return f"{figure(abs(energy), 1)} kWh"
