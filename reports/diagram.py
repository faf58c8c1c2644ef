"""Any feeder as a one-line diagram: a tree from its head, with the lines that close meshes drawn across."""

from collections import defaultdict
from typing import Any

import numpy as np

from ..grid import Line
from ..protocols import Site
from .blocks import Block, figure, text
from .charts import INK, MUTED, chart, plain
from .layout import lay_out

MEASURES = {"voltage": "Voltage", "loading": "Loading", "price": "Nodal price"}
_SYMBOLS = {"buyer": "diamond-open", "pool": "square-open", "colocation": "hexagon-open"}
_SCALE = [[0, "#f6e27f"], [0.35, "#e8963c"], [0.7, "#a8325e"], [1, "#2a1150"]]  # Lightness falls all the way.
_NUMBERED, _NAMED = 72, 24


class Diagram:
    """It runs from left to right, or from the top down if `upright`, for a phone."""

    def __init__(self, site: Site, upright: bool) -> None:
        self._site, self._feeder, self._upright = site, site.grid, upright
        self._at, self._parent = lay_out(site.grid)

    def blocks(self, grid: dict[str, Any] | None, measure: str) -> list[Block]:
        feeder, data, caption = self._feeder, self._wires(), "No power flow has come yet."
        buses = self._points(feeder.buses) | {"marker": {"color": MUTED, "size": 5}, "hovertext": list(feeder.buses)}
        if grid:
            buses["hovertext"] = [self._about(bus) for bus in grid["buses"]]
            shading, caption = self._loading(grid) if measure == "loading" else self._shade(grid, measure, buses)
            data += shading
        if len(feeder.buses) <= _NUMBERED:
            data.append(self._labels(feeder.buses, feeder.buses, "middle left" if self._upright else "bottom right", 9))
        data += [buses, *self._participants()]
        columns, rows = np.max(list(self._at.values()), axis=0).tolist()
        along, across = [-0.03 * columns - 0.5, 1.03 * columns + 0.6], [-0.6 - rows / 25, rows + 0.6]
        height = min(760, 170 + 62 * rows)
        if self._upright:
            data = [trace | {"x": trace["y"], "y": trace["x"]} for trace in data]
            along, across, height = across, along, min(900, 190 + 28 * columns)
        drawing = chart(
            "",
            data,
            height=max(270, height),
            xaxis={"visible": False, "range": along},
            yaxis={"visible": False, "range": across[::-1]},
            legend={
                "orientation": "h",
                "x": 0,
                "y": 1,
                "yanchor": "bottom",
                "itemsizing": "constant",
                "itemclick": False,
            },
            hovermode="closest",
            uirevision=str(self._upright),
        )
        return [drawing, text(caption, "note")]

    def _labels(self, buses: Any, words: Any, position: str, size: int) -> dict[str, Any]:
        """An unseen marker keeps the words clear of the bus."""
        style = {"textposition": position, "textfont": {"size": size, "color": INK if size > 9 else MUTED}}
        unseen = {
            "mode": "markers+text",
            "marker": {"size": 22 if self._upright or size > 9 else 14, "color": "rgba(0,0,0,0)"},
            "hoverinfo": "skip",
        }
        return self._points(buses) | unseen | style | {"text": list(map(plain, words)), "cliponaxis": False}

    def _points(self, buses: Any, name: str = "") -> dict[str, Any]:
        x, y = ([self._at[bus][axis] for bus in buses] for axis in (0, 1))
        return {"x": x, "y": y, "mode": "markers", "hoverinfo": "text", "name": name, "showlegend": bool(name)}

    def _path(self, start: int, end: int) -> list[tuple[float, float]]:
        """Down from the feeding bus and then along, or straight across if neither feeds the other."""
        start, end = (end, start) if self._parent.get(start) == end else (start, end)
        corner = [(self._at[start][0], self._at[end][1])] if self._parent.get(end) == start else []
        return [self._at[start], *corner, self._at[end]]

    def _middles(self, lines: list[Line]) -> dict[str, Any]:
        x, y = np.array([np.mean(self._path(one.from_bus, one.to_bus)[-2:], axis=0) for one in lines]).reshape(-1, 2).T
        return {"x": x.tolist(), "y": y.tolist(), "mode": "markers", "hoverinfo": "text", "showlegend": False}

    def _wires(self) -> list[dict[str, Any]]:
        lines, tree = self._feeder.lines, {frozenset(ends) for ends in self._parent.items()}
        across = [one for one in lines if len(ends := {one.from_bus, one.to_bus}) > 1 and ends not in tree]
        groups = {
            ("", "solid"): list(self._parent.items()),
            ("Closes a mesh", "dash"): [(one.from_bus, one.to_bus) for one in across if not one.open],
            ("Open", "dot"): [(one.from_bus, one.to_bus) for one in across if one.open],
        }
        data = []
        for (name, dash), pairs in groups.items():
            if points := [p for a, b in pairs if {a, b} <= self._at.keys() for p in (*self._path(a, b), (None, None))]:
                x, y = map(list, zip(*points, strict=True))
                style = {"line": {"color": "#8b94a3", "width": 1.3, "dash": dash}, "hoverinfo": "skip"}
                data.append({"x": x, "y": y, "mode": "lines", "name": name, "showlegend": bool(name)} | style)
        if windings := [one for one in self._drawn if one.transformer]:
            marker = {"symbol": "circle-open-dot", "size": 16, "color": MUTED}
            data.append(
                self._middles(windings)
                | {"name": "Transformer", "showlegend": True, "marker": marker, "hoverinfo": "skip"}
            )
        return data

    @property
    def _drawn(self) -> list[Line]:
        return [line for line in self._feeder.lines if line.from_bus in self._at and line.to_bus in self._at]

    def _participants(self) -> list[dict[str, Any]]:
        ring = {"size": 20 if len(self._at) <= _NUMBERED else 14, "color": INK, "line": {"width": 1.5}}
        data = [
            self._points(self._feeder.heads, "Head")
            | {
                "marker": ring | {"symbol": "triangle-down-open" if self._upright else "triangle-right-open"},
                "hoverinfo": "skip",
            }
        ]
        names: dict[int, list[str]] = defaultdict(list)
        for kind, symbol in _SYMBOLS.items():
            if units := [unit for unit in self._site.units if unit.kind == kind]:
                points = self._points({unit.bus for unit in units}, kind.capitalize())
                data.append(points | {"marker": ring | {"symbol": symbol}, "hoverinfo": "skip"})
            for unit in units:
                names[unit.bus].append(unit.id if len(unit.id) <= 18 else f"{unit.id[:17]}…")
        if len(names) <= _NAMED:
            labels = [f"{ids[0]} +{len(ids) - 1}" if len(ids) > 2 else ", ".join(ids) for ids in names.values()]
            data.append(self._labels(names, labels, "middle right" if self._upright else "top center", 11))
        return data

    def _about(self, bus: dict[str, Any]) -> str:
        here = [plain(unit.id) for unit in self._site.units if unit.bus == bus["bus"]][:8]
        price = f"{figure(bus['price_per_mwh'])} {self._site.currency}/MWh"
        return "<br>".join(
            [f"Bus {bus['bus']}", *here, f"{bus['voltage_pu']:.4f} p.u.", f"{figure(bus['p_kw'], 1)} kW", price]
        )

    def _marker(self, values: list[float], title: str, low_is_dark: bool = False) -> dict[str, Any]:
        """Darker and larger say the same."""
        share = (np.array(values) - min(values)) / ((max(values) - min(values)) or np.inf)
        size = (7 + 7 * (1 - share if low_is_dark else share)) * (1 if len(self._at) <= _NUMBERED else 0.65)
        bar = {"orientation": "h", "y": 0, "yanchor": "top", "thickness": 9, "len": 0.8, "outlinewidth": 0}
        shades = {
            "color": values,
            "colorscale": _SCALE,
            "reversescale": low_is_dark,
            "line": {"color": INK, "width": 0.5},
        }
        return shades | {
            "size": size.round(1).tolist(),
            "opacity": 1,
            "colorbar": bar | {"title": {"text": title, "side": "bottom"}},
        }

    def _shade(self, grid: dict[str, Any], measure: str, buses: dict[str, Any]) -> tuple[list[dict[str, Any]], str]:
        key, unit, digits = (
            ("voltage_pu", "p.u.", 3) if measure == "voltage" else ("price_per_mwh", f"{self._site.currency}/MWh", 2)
        )
        values = [bus[key] for bus in grid["buses"]]
        buses["marker"] = self._marker(values, f"{MEASURES[measure]}, {unit}", low_is_dark=measure == "voltage")
        low, high = (pick(grid["buses"], key=lambda bus: bus[key]) for pick in (min, max))
        caption = (
            "From " + " to ".join(f"{figure(bus[key], digits)} {unit} at bus {bus['bus']}" for bus in (low, high)) + "."
        )
        outside = [not self._feeder.min_voltage_pu <= value <= self._feeder.max_voltage_pu for value in values]
        if measure == "voltage" and any(outside):
            buses["marker"]["symbol"] = ["x" if out else "circle" for out in outside]
            limits = f"{self._feeder.min_voltage_pu:g} to {self._feeder.max_voltage_pu:g}"
            caption += f" The {sum(outside)} marked with a cross are outside {limits} p.u."
        return [], caption

    def _loading(self, grid: dict[str, Any]) -> tuple[list[dict[str, Any]], str]:
        states = [(line, state) for line, state in zip(self._feeder.lines, grid["lines"], strict=True) if not line.open]
        rated = [pair for pair in states if pair[1]["loading_percent"] is not None]
        key, unit = ("loading_percent", "% of rating") if rated else ("current_a", "A")
        lines, values = [line for line, _ in rated or states], [state[key] for _, state in rated or states]
        marker = self._marker(values, f"Loading, {unit}") | {
            "symbol": ["x" if rated and v > 100 else "square" for v in values]
        }
        about = [f"Line {line.name}<br>{figure(value, 1)} {unit}" for line, value in zip(lines, values, strict=True)]
        caption = f"Most on line {lines[int(np.argmax(values))].name}: {figure(max(values), 1)} {unit}."
        unrated = (
            " No line has a rating, so the current is shown."
            if not rated
            else " Lines with no rating have no mark." * (len(rated) < len(states))
        )
        return [self._middles(lines) | {"marker": marker, "hovertext": about}], caption + unrated
