"""Statements as blocks: who pays what and why, the periods of a ledger, and what resettling them changes."""

from collections.abc import Iterator
from typing import Any

from ..settlement import MICRO, OPERATOR, SUPPLIER
from .blocks import Block, figure, line_name, span, table, text

Statement = dict[str, Any]

_NOTICEABLE_KWH = 0.05


def statement_table(statements: list[Statement]) -> Block:
    lines = list(dict.fromkeys(line for statement in statements for line in statement["lines"]))
    rows = [
        [
            _starred(one["account"], one.get("estimated")),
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
    estimates = " * Settled on estimates." if any(one.get("estimated") for one in statements) else ""
    yield text(f"In {statements[0]['currency']}; positive is paid, negative is received.{estimates}", "note")
    for note in dict.fromkeys(note for one in statements for note in one["notes"]):
        yield text(note, "note")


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
        yield text(f"This is revision {first['revision']}, after late readings or prices, or a resettlement.", "note")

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


def period_list_blocks(listed: list[dict[str, Any]]) -> Iterator[Block]:
    for site in dict.fromkeys(row["site"] for row in listed):
        rows = [
            [
                _starred(row["period_start"], row["estimated"]),
                str(row["revision"]),
                span(row["covered_s"]),
                figure(row["sold_kwh"], 1),
                f"{figure(-row['totals'][SUPPLIER])} {row['currency']}",
                {True: "yes", False: "no", None: "unproven"}[row["in_core"]],
            ]
            for row in listed
            if row["site"] == site
        ]
        headings = ["Period", "Revision", "Covered", "Sold kWh", "To supplier", "In core"]
        yield table(f"Site {site} (* settled on estimates)", headings, rows)


def resettlement_blocks(result: dict[str, Any]) -> Iterator[Block]:
    changes = result["changes"]
    for site, currency in dict.fromkeys((change["site"], change["currency"]) for change in changes):
        rows = [
            [
                change["period_start"],
                _starred(change["account"], change["estimated"]),
                *(figure(change[name], 3) for name in ("metered_kwh_before", "metered_kwh")),
                *(figure(change[name] / MICRO) for name in ("total_micro_before", "total_micro", "change_micro")),
            ]
            for change in changes
            if (change["site"], change["currency"]) == (site, currency)
        ]
        headings = ["Period", "Account", "kWh before", "kWh now", "Total before", "Total now", "Change"]
        yield table(f"Site {site}, in {currency} (* settled on estimates)", headings, rows)
    for note in dict.fromkeys(note for change in changes for note in change["notes"]):
        yield text(note, "note")
    if result["purged"]:
        yield text(f"Periods whose readings have been removed, so that their energies stay: {result['purged']:,}.")
    if result["not_repriced"]:
        count = f"Periods whose market prices were not read again: {result['not_repriced']:,}."
        yield text(f"{count} If those came from files, give the site file as SITE.")
    counts = f"{result['revised']:,} of {result['periods']:,}"
    if not result["revised"]:
        yield text(f"Today's rules change nothing. Periods checked: {result['periods']:,}.")
    elif result["applied"]:
        yield text(f"Periods revised: {counts}.")
    else:
        yield text(f"Periods that would change: {counts}. Nothing was written. To post the revisions, add --apply.")


def _starred(name: str, estimated: bool | None) -> str:
    return f"{name}*" if estimated else name


def _why(one: Statement, net_kwh: float) -> str:
    if one["account"] == OPERATOR:
        return _why_operator(one)
    if one["account"] == SUPPLIER:
        return f"Settles the coalition's net {'surplus' if net_kwh > 0 else 'shortfall'} of {_kwh(net_kwh)}."
    if "deviation_kwh" not in one:
        return (
            f"Its part of {one['host']}'s bill." if one.get("host") else "Turns its profit from events into its share."
        )
    said = list(_why_traded(one))
    deviation = one["deviation_kwh"]
    if abs(deviation) >= _NOTICEABLE_KWH:
        side = "under" if deviation > 0 else "over"
        effect = "added to" if deviation * net_kwh > 0 else "offset"
        said.append(f"Was {_kwh(deviation)} {side} its contract after trades, which {effect} the net deviation.")
    if one.get("undelivered_kwh"):
        said.append(f"Did not deliver {_kwh(one['undelivered_kwh'])}, and is not paid for that.")
    return " ".join(said) or "Kept to its contract, and did not trade."


def _why_traded(one: Statement) -> Iterator[str]:
    traded = one["traded_kwh"]
    cost = one["lines"]["trades"]
    charged = one.get("charged_kwh")  # Only a battery has it.
    raised = charged or one.get("curtailed_kwh") or 0.0
    rest = traded - raised
    parts = []
    if abs(rest) >= _NOTICEABLE_KWH:
        lowered = "shed" if charged is None else "discharged"
        parts.append(f"had {_kwh(rest)} of shortage covered" if rest > 0 else f"{lowered} {_kwh(rest)}")
    if raised >= _NOTICEABLE_KWH:
        parts.append(f"{'curtailed' if charged is None else 'charged'} {_kwh(raised)}")
    what = " and ".join(parts)
    what = what[:1].upper() + what[1:]
    if raised >= _NOTICEABLE_KWH:
        yield f"{what}, and {'paid' if cost > 0 else 'received'} {figure(abs(cost))} in all."
    elif parts:
        yield f"{what}, at about {figure(cost / traded * 1000, 0)} a MWh."


def _why_operator(one: Statement) -> str:
    rent = "Takes what buyers pay over what sellers get."
    if one.get("moved_kwh") is None:
        return rent
    traded = one["traded_kwh"]
    cost = one["lines"]["trades"]
    said = [f"{'Sold' if traded < 0 else 'Bought'} a net {_kwh(traded)} at the head,"]
    said.append(f"and {'received' if cost < 0 else 'paid'} {figure(abs(cost))} for its trades.")
    if abs(one["moved_kwh"]) >= _NOTICEABLE_KWH:
        side = "surplus" if one["moved_kwh"] > 0 else "shortfall"
        said.append(f"Settles the {_kwh(one['moved_kwh'])} of contract that they moved as a {side}.")
    return " ".join([*said, rent])


def _kwh(energy: float) -> str:
    return f"{figure(abs(energy), 1)} kWh"
