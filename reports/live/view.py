"""The live page's sections, from the API's three documents."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...grid.network import in_short
from ...protocols import Site
from ...protocols.clock import rfc3339
from ..blocks import Block, choice, figure, section, table, text, tiles
from ..charts import axis, bars, chart, line, over_time, stacked
from ..diagram import MEASURES, Diagram
from ..statements import period_blocks

_LISTED = 12


class Asked(NamedTuple):
    """What one browser has chosen."""

    measure: str
    period: str
    narrow: bool


class View:
    def __init__(self, site: Site) -> None:
        self._site, self._diagrams = site, {narrow: Diagram(site, narrow) for narrow in (False, True)}
        self._drawn: dict[tuple[str, bool], tuple[object, list[Block]]] = {}

    def sections(
        self, state: dict[str, Any], history: Sequence[dict], settled: dict[str, Any], asked: Asked
    ) -> list[Block]:
        grid, (measure, period, narrow) = state["grid"], asked
        if self._drawn.get((measure, narrow), ("",))[0] != (stamp := grid and (grid["ts"], grid["head_kw"])):
            self._drawn[measure, narrow] = stamp, self._diagrams[narrow].blocks(grid, measure)
        return [
            section("", [self._now(state)], wide=True),
            section("Feeder", [choice("colour", "Show", MEASURES, measure), *self._drawn[measure, narrow][1]]),
            section("Health", self._health(state, settled)),
            *self._over_time(history),
            section("Latest ramp", _ramp(state["metrics"])),
            section("Cycle timing", _timing(state["metrics"])),
            section("Settled periods", _periods(settled, period), wide=True),
        ]

    def _now(self, state: dict[str, Any]) -> Block:
        grid, orders = state["grid"] or {}, state["dispatch"].values() if state["alive"] else ()

        def kw(value: float | None) -> str:
            return "-" if value is None else f"{figure(value, 1)} kW"

        pools = [order for order in orders if "busy_servers" in order]
        shed_kw = sum(order["reduction_kw"] for order in pools)
        paid = sum(order["reduction_kw"] * order["price_per_mwh"] for order in pools)
        return tiles(
            {
                "Head power": kw(grid.get("head_kw")),
                "With no market": kw(grid.get("baseline_head_kw")),
                "Wind shortage": kw(grid.get("shortage_kw")),
                "Pools shed": kw(shed_kw if pools else None),
                "Busy servers": f"{sum(order['busy_servers'] for order in pools):,}" if pools else "-",
                f"Paid to pools, {self._site.currency}/MWh": figure(paid / shed_kw) if shed_kw else "-",
            }
        )

    def _health(self, state: dict[str, Any], settled: dict[str, Any]) -> Iterator[Block]:
        if not (status := state["status"]):
            yield text("Nothing has been heard from the daemon.", "bad")
            return
        name = status["state"] if state["alive"] or status["state"] == "offline" else "silent"
        yield text(f"The daemon is {name}.", "good" if name == "online" else "warn" if state["alive"] else "bad")
        yield from (text(reason, "warn") for reason in status["reasons"])
        grid, age_s = state["grid"] or {}, state["flow_age_s"]
        estimated = len(grid.get("estimated_meters", ()))
        rows = {
            "Site time": rfc3339(round(status["ts"])) if status["ts"] is not None else "unknown",
            "Last power flow": "none" if age_s is None else f"{age_s:,.0f} s before that",
            "Stale inputs": _listed(status["stale"]),
            "Pools not following": _listed(status["not_following"]),
            "Estimated meters": f"{estimated} of {len(self._site.grid.buses)}" if estimated else "none",
            "Widened limits": in_short(grid.get("widened_limits", ())) or "none",
            "Binding limits": in_short(grid.get("binding_limits", ())) or "none",
            "Dropped messages": _listed([f"{count:,} {reason}" for reason, count in status["dropped"].items()]),
            "Periods to settle": "unknown" if settled["fault"] else str(settled["unsettled"] or "none"),
        }
        yield table("", [], rows.items(), words=True)
        if grid.get("widened_limits"):
            yield text("A widened limit is broken even with no trade. Trades do not make it worse.", "note")

    def _over_time(self, history: Sequence[dict]) -> Iterator[Block]:
        def series(unit: str, **names: str) -> Block:
            return over_time("", unit, times, {name: [row[key] for row in history] for key, name in names.items()})

        times = np.array([row["ts"] for row in history])
        at = {str(trader.bus): trader.id for trader in [*self._site.pools[:3], *self._site.buyers][:6]}
        prices = {f"{name} (bus {bus})": [row["price_per_mwh"][bus] for row in history] for bus, name in at.items()}
        charts = {
            "Head power": series("kW", head_kw="With the market", baseline_head_kw="With no market (estimate)"),
            "Wind and shortage": stacked(series("kW", wind_kw="Wind used", shortage_kw="Shortage")),
            "Busy servers": series("Servers", busy_servers="Busy"),
            "Nodal prices": over_time("", f"{self._site.currency}/MWh", times, prices),
        }
        for title, drawing in charts.items():
            yield section(title, [drawing if history else text("No power flow has come yet.", "note")])


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_LISTED]) + f" and {len(names) - _LISTED} more" * (len(names) > _LISTED) or "none"


def _ramp(metrics: dict[str, Any] | None) -> Iterator[Block]:
    if not metrics or not metrics["ramp"]:
        yield text("No ramp has been seen yet.", "note")
        return
    cycle, shed_kw, covered_kw = np.array(metrics["ramp"]).T
    ms = (10 * (cycle - cycle[0])).tolist()
    data = [line("Shed", 0, ms, shed_kw.tolist(), marks=True), line("Covered", 1, ms, covered_kw.tolist(), marks=True)]
    yield chart("", data, xaxis=axis("ms"), yaxis=axis("kW"), hovermode="x unified", uirevision=cycle[0])
    change = f"from {figure(shed_kw[0], 1)} to {figure(shed_kw[-1], 1)} kW in {ms[-1]:,.0f} ms"
    yield text(f"At {rfc3339(cycle[0] // 100)}, what the pools shed went {change}. Each mark is a cycle.", "note")


def _timing(metrics: dict[str, Any] | None) -> Iterator[Block]:
    if not metrics or not sum(metrics["lateness"]["counts"]):
        yield text("No cycle has been timed. In lock-step, none is.", "note")
        return
    bounds = [f"{bound * 1000:g}" for bound in metrics["bounds_s"]]
    shares = {
        name: (np.array(counts) / max(sum(counts), 1) * 100).round(3).tolist()
        for name, counts in (("Lateness", metrics["lateness"]["counts"]), ("Clearing", metrics["clearing"]["counts"]))
    }
    yield bars("", "% of cycles", [*bounds, "more"], shares, along="Up to this many ms")
    counts = metrics["lateness"]["counts"]
    late = sum(counts[metrics["bounds_s"].index(0.01) + 1 :])
    yield text(f"{late:,} of {sum(counts):,} cycles were over 10 ms late.", "note")


def _periods(settled: dict[str, Any], period: str) -> Iterator[Block]:
    if settled["fault"]:
        yield text(f"The ledger cannot be read: {settled['fault']}", "warn")
    elif not settled["periods"]:
        yield text("No period has been settled yet.", "note")
    else:
        yield choice("period", "Period", {"": "Latest"} | {start: start for start in settled["periods"]}, period)
        yield from period_blocks(settled["statements"], settled["exact_micro"]) if settled["statements"] else ()
