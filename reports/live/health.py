"""The live page's verdict on the daemon, and its Health section."""

from collections.abc import Iterator
from typing import Any

from ...grid.network import in_short
from ...protocols.clock import rfc3339
from ..blocks import Block, Tone, table, text

_LISTED = 12


def concerns(status: dict[str, Any]) -> list[str]:
    """What needs a person, although the daemon may be online."""
    found = []
    if status["losing"]:
        found.append(f"Input is being lost: {_listed(status['losing'])}.")
    if status["not_following"]:
        found.append(f"Not following dispatch: {_listed(status['not_following'])}.")
    found += [f"{topic} is suspect: {why}" for topic, why in list(status["suspect"].items())[:_LISTED]]
    if status["unmet"]:
        found.append(f"Not met: {status['unmet']}")
    return found


def tone_of(state: dict[str, Any]) -> Tone:
    """Green only while nothing is amiss."""
    if not state["alive"]:
        return "bad"
    status = state["status"]
    return "good" if status["state"] == "online" and not concerns(status) else "warn"


def health_blocks(state: dict[str, Any], settled: dict[str, Any], buses: int) -> Iterator[Block]:
    if not (status := state["status"]):
        yield text("Nothing has been heard from the daemon.", "bad")
        return
    name = status["state"] if state["alive"] or status["state"] == "offline" else "silent"
    yield text(f"The daemon is {name}.", tone_of(state))
    for warning in [*status["reasons"], *concerns(status)]:
        yield text(warning, "warn")

    grid = state["grid"] or {}
    age_s = state["flow_age_s"]
    estimated = len(grid.get("estimated_meters", ()))
    rows = {
        "Site time": rfc3339(round(status["ts"])) if status["ts"] is not None else "unknown",
        "Last power flow": "none" if age_s is None else f"{age_s:,.0f} s before that",
        "Stale inputs": _listed(status["stale"]),
        "Not following": _listed(status["not_following"]),
        "Holding more than their shortage": _listed(status["overbought"]),
        "Estimated meters": f"{estimated} of {buses}" if estimated else "none",
        "Widened limits": in_short(grid.get("widened_limits", ())) or "none",
        "Binding limits": in_short(grid.get("binding_limits", ())) or "none",
        "Dropped messages": _listed([f"{count:,} {reason}" for reason, count in status["dropped"].items()]),
        "Merged samples": _listed([f"{count:,} on {topic}" for topic, count in status["merged"].items()]),
        "Periods to settle": "unknown" if settled["fault"] else str(settled["unsettled"] or "none"),
    }
    yield table("", [], rows.items(), words=True)
    if grid.get("widened_limits"):
        yield text("A widened limit is broken even with no trade. Trades do not make it worse.", "note")


def _listed(names: list[str]) -> str:
    listed = ", ".join(names[:_LISTED]) or "none"
    if len(names) > _LISTED:
        listed += f" and {len(names) - _LISTED} more"
    return listed
