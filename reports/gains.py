"""Who gained by the market, who lost, and why."""

from collections.abc import Iterator
from typing import Any

from .blocks import Block, figure, table, text
from .figures import Summary, market_off

_LISTED = 30
_LOSERS_NAMED = 5
_CENT = 0.005
_SETTLEMENT = ("energy", "imbalance", "contract", "events", "day_ahead", "tenants")


def gain_blocks(summary: Summary) -> Iterator[Block]:
    """Nothing for a run with no field or no books, or with the market off."""
    if not summary.get("gain_details") or summary["market"] == "off" or not summary["periods"]:
        return
    # A colocation passes its whole bill on, so its gain is its tenants'.
    details = {name: own for name, own in summary["gain_details"].items() if own["kind"] != "colocation"}
    if not any(abs(own["gain"]) >= _CENT or own["traded_kwh"] for own in details.values()):
        yield text("\nNothing was traded, so nobody gained or lost by the market.", "note")
        return
    largest = set(sorted(details, key=lambda name: -abs(details[name]["gain"]))[:_LISTED])
    rows = [
        [name, own["kind"], *(figure(own[key]) for key in ("with_market", "without_market", "gain"))]
        for name, own in details.items()
        if name in largest
    ]
    title = f"Who gains ({summary['currency']}; positive is earned, negative is paid)"
    yield table(title, ["Participant", "Kind", "With the market", "Without", "Gain"], rows)
    if len(details) > _LISTED:
        yield text(f"The {_LISTED} largest of {len(details):,}. summary.json has them all.", "note")
    yield from _verdict(details, summary["currency"])
    if account := summary.get("operator_account"):
        yield text(_operator(account, summary))
    for notice in summary.get("notices", ()):
        if notice.startswith("The prices are synthetic"):
            yield text(notice, "note")


def _verdict(details: dict[str, Any], currency: str) -> Iterator[Block]:
    losers = sorted((name for name in details if details[name]["gain"] <= -_CENT), key=lambda n: details[n]["gain"])
    if not losers:
        yield text("No buyer or seller is worse off than with the market off.", "good")
    for name in losers[:_LOSERS_NAMED]:
        own = details[name]
        yield text(f"{name} loses {figure(-own['gain'])} {currency}: {_why_it_loses(own)}.", "warn")
    if len(losers) > _LOSERS_NAMED:
        yield text(f"{len(losers) - _LOSERS_NAMED:,} more lose smaller sums.", "warn")
    if any(details[name].get("overbids") for name in losers):
        yield text(
            "These buyers pay for smoothing: they bid far more than cover spares them, and what they buy is a steady "
            'feeder. With bid_per_mwh = "avoided-cost" a buyer pays only what it saves.'
        )
    if any(map(_breaks_even, details.values())):
        yield text("A pool that sets the price at its break-even bid gains nothing. Give it a margin to earn more.")


def _breaks_even(own: dict[str, Any]) -> bool:
    return own["kind"] == "pool" and abs(own["gain"]) < min(_CENT, 0.001 * own["changes"]["trades"])


def _why_it_loses(own: dict[str, Any]) -> str:
    changes = own["changes"]
    trades = changes.get("trades", 0.0)
    imbalance = changes.get("imbalance", 0.0)
    settled = sum(changes.get(line, 0.0) for line in _SETTLEMENT)
    if own["kind"] == "pool":
        why = f"the market paid it {figure(trades)} for work worth {figure(-changes['operation'])}"
        if settled <= -_CENT:
            why += f", and straying from its position cost it {figure(-settled)}"
        return why
    if own["kind"] == "battery":
        energy = settled - imbalance + changes["stored"]
        return (
            f"its trades brought {figure(trades)}, against {figure(-changes['wear'])} of wear, "
            f"{figure(-energy)} for the energy that it lost or moved in time, and {figure(-imbalance)} of imbalance"
        )
    if own["kind"] == "buyer" and trades < 0:
        effect = f"spared it only {figure(settled)}" if settled >= 0 else f"added {figure(-settled)} to its other costs"
        return f"it paid {figure(-trades)} for {figure(own['traded_kwh'], 1)} kWh of cover, which {effect}"
    if own["kind"] == "buyer" and trades > 0:
        return f"its trades brought {figure(trades)}, and its energy and imbalance cost {figure(-settled)} more"
    return "the others' trades changed the coalition's net deviation, so that its own is worth less or costs more"


def _operator(account: dict[str, float], summary: Summary) -> str:
    got = []
    if cap := summary.get("cap"):
        got.append(_change("the time over its cap", cap, "seconds_over", "s"))
    elif target := summary.get("target"):
        got.append(_change("the RMS error from its target", target, "rms_error_kw", "kW"))
    if export := summary.get("export_limit"):
        got.append(_change("the time over its export limit", export, "seconds_over", "s"))
    voltage = summary.get("voltage")
    if voltage and (voltage["violation_pu_s"] or voltage["baseline"]["violation_pu_s"]):
        got.append(_change("the voltage violation", voltage, "violation_pu_s", "p.u.-seconds"))
    verb = "paid" if account["cost"] >= 0 else "earned"
    said = f"The operator {verb} {figure(abs(account['cost']))} {summary['currency']} in all"
    if abs(account["cost"] - account["paid"]) >= _CENT:
        said += ", counting the contract that its trades moved at the day-ahead price"
    said += f". For that, {', and '.join(got)}." if got else ", and had nothing to put right."
    if account["traded_kwh"] < 0 < account["cost"]:
        said += " It sold more than it bought, so the buyers' gains come partly from what it paid."
    if abs(account["rent"]) >= _CENT:
        said += f" Apart from that, it took {figure(account['rent'])} in congestion rent."
    return said


def _change(what: str, figures: dict[str, Any], key: str, unit: str) -> str:
    return f"{what} went from {figure(market_off(figures)[key])} to {figure(figures[key])} {unit}"
