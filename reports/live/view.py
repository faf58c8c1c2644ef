"""The live page's sections, from the API's documents."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...protocols import Site
from ...protocols.clock import rfc3339
from ...settlement import OPERATOR
from ..blocks import Block, choice, figure, section, text, tiles
from ..charts import axis, bars, chart, line, over_time, stacked
from ..diagram import MEASURES, Diagram
from ..statements import period_blocks
from .health import health_blocks
from .last_minute import last_minute_section
from .watch import Watch


class Asked(NamedTuple):
    """What one browser has chosen."""

    measure: str
    period: str
    narrow: bool
    minute: str


class _Drawn(NamedTuple):
    stamp: object
    blocks: list[Block]


class View:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._diagrams = {narrow: Diagram(site, narrow) for narrow in (False, True)}
        self._drawn: dict[tuple[str, bool], _Drawn] = {}

    def sections(self, watch: Watch, settled: dict[str, Any], asked: Asked) -> list[Block]:
        state = watch.state()
        feeder = [choice("colour", "Show", MEASURES, asked.measure), *self._diagram(state["grid"], asked)]
        return [
            section("", [tiles(self._figures(state))], wide=True),
            section("Feeder", feeder),
            section("Health", health_blocks(state, settled, len(self._site.grid.buses))),
            last_minute_section(watch.last_minute.document(), asked.minute),
            *self._over_time(watch.history),
            section("Latest ramp", _ramp(state["metrics"])),
            section("Cycle timing", _timing(state["metrics"])),
            section("Settled periods", _periods(settled, asked.period), wide=True),
        ]

    def _diagram(self, grid: dict[str, Any] | None, asked: Asked) -> list[Block]:
        """It is drawn once for each power flow."""
        key = asked.measure, asked.narrow
        stamp = grid and (grid["ts"], grid["head_kw"])
        if key not in self._drawn or self._drawn[key].stamp != stamp:
            self._drawn[key] = _Drawn(stamp, self._diagrams[asked.narrow].blocks(grid, asked.measure))
        return self._drawn[key].blocks

    def _figures(self, state: dict[str, Any]) -> dict[str, str]:
        site = self._site
        grid = state["grid"] or {}
        orders = state["dispatch"] if state["alive"] else {}
        head_kw = state["head_kw"]
        figures = {"Head power": _kw(grid.get("head_kw") if head_kw is None else head_kw)}
        if site.operator.head != "off":
            figures["Target"] = _kw(orders.get(OPERATOR, {}).get("target_kw"))
        figures["With no market"] = _kw(grid.get("baseline_head_kw"))
        figures["Wind shortage"] = _kw(grid.get("shortage_kw"))
        if site.operator.trades:
            figures["Operator buys"] = _kw(orders.get(OPERATOR, {}).get("position_kw"))
        if site.pools:
            figures |= self._pool_figures([orders[pool.id] for pool in site.pools if pool.id in orders])
        if site.batteries:
            told = [orders[battery.id].get("p_kw", 0.0) for battery in site.batteries if battery.id in orders]
            figures["Batteries charge"] = _kw(sum(told) if told else None)
            capacity_kwh = sum(one.capacity_kwh for one in site.batteries if one.id in state["stored_kwh"])
            figures["Batteries hold"] = (
                f"{sum(state['stored_kwh'].values()) / capacity_kwh:.0%}" if capacity_kwh else "-"
            )
        return figures

    def _pool_figures(self, orders: list[dict[str, Any]]) -> dict[str, str]:
        shed_kw = sum(order.get("reduction_kw", 0.0) for order in orders)
        paid = sum(order.get("reduction_kw", 0.0) * order["price_per_mwh"] for order in orders)
        return {
            "Pools shed": _kw(shed_kw if orders else None),
            "Busy servers": f"{sum(order.get('busy_servers', 0) for order in orders):,}" if orders else "-",
            f"Paid to pools, {self._site.currency}/MWh": figure(paid / shed_kw) if shed_kw else "-",
        }

    def _over_time(self, history: Sequence[dict]) -> Iterator[Block]:
        def series(unit: str, **names: str) -> Block:
            return over_time("", unit, times, {name: [row[key] for row in history] for key, name in names.items()})

        times = np.array([row["ts"] for row in history])
        site = self._site
        at = {str(trader.bus): trader.id for trader in [*site.pools[:3], *site.batteries[:2], *site.buyers][:6]}
        prices = {f"{name} (bus {bus})": [row["price_per_mwh"][bus] for row in history] for bus, name in at.items()}
        charts = {
            "Head power": series("kW", head_kw="With the market", baseline_head_kw="With no market (estimate)"),
            "Wind and shortage": stacked(series("kW", wind_kw="Wind used", shortage_kw="Shortage")),
            "Busy servers": series("Servers", busy_servers="Busy"),
            "Nodal prices": over_time("", f"{self._site.currency}/MWh", times, prices),
        }
        if not site.pools:
            del charts["Busy servers"]
        for title, drawing in charts.items():
            yield section(title, [drawing if history else text("No power flow has come yet.", "note")])


def _kw(value: float | None) -> str:
    return "-" if value is None else f"{figure(value, 1)} kW"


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
