"""Any feeder as a one-line diagram: a map, or a tree from its head with the lines that close meshes drawn across."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..grid.feeder import Bus
from ..protocols import Site
from .blocks import Block, figure, text
from .charts import INK, MUTED, chart, plain
from .layout import Layout, Point

Trace = dict[str, Any]

MEASURES = {"voltage": "Voltage", "loading": "Loading", "price": "Nodal price"}
_SYMBOLS = {"buyer": "diamond-open", "pool": "square-open", "battery": "pentagon-open", "colocation": "hexagon-open"}
_SCALE = [[0, "#f6e27f"], [0.35, "#e8963c"], [0.7, "#a8325e"], [1, "#2a1150"]]  # Lightness falls all the way.
_NUMBERED = 72
_NAMED = 24
_LETTERS_ACROSS = 110  # Of a label, on a laptop.
_MOST_TRANSFORMERS = 200
_SAMPLED_BUSES = 1000


class Diagram:
    """A tree runs from left to right, or from the top down if `upright`, for a phone. A map is never turned."""

    def __init__(self, site: Site, upright: bool) -> None:
        self._site, self._feeder = site, site.grid
        self._layout = Layout(site.grid)
        self._narrow = upright
        self._upright = upright and not self._layout.is_map
        self._small = len(site.grid.buses) <= _NUMBERED
        self._ids_at: dict[Bus, list[str]] = defaultdict(list)
        for unit in site.units:
            self._ids_at[unit.bus].append(unit.id)

    def blocks(self, grid: dict[str, Any] | None, measure: str) -> list[Block]:
        data = self._wires()
        if not grid:
            shown = _sample(self._feeder.buses)
            marks = [self._dots(shown, [plain(bus) for bus in shown])]
            caption = "No power flow has come yet."
        elif measure == "loading":
            marks, caption = self._loading(grid)
        else:
            marks, caption = self._shade(grid, measure)
        if self._small:
            data.append(self._bus_names())
        return [self._chart([*data, *marks, *self._participants()]), text(caption, "note")]

    def _chart(self, data: list[Trace]) -> Block:
        if self._layout.is_map:
            x_axis: dict[str, Any] = {}
            y_axis: dict[str, Any] = {"scaleanchor": "x"}
            height = 460 if self._narrow else 640
        else:
            columns, rows = np.max(list(self._layout.at.values()), axis=0).tolist()
            along = [-0.03 * columns - 0.5, 1.03 * columns + 0.6]
            across = [-0.6 - rows / 25, rows + 0.6]
            height = min(760, 170 + 62 * rows)
            if self._upright:
                data = [trace | {"x": trace["y"], "y": trace["x"]} for trace in data]
                along, across = across, along
                height = min(900, 190 + 28 * columns)
            x_axis, y_axis = {"range": along}, {"range": across[::-1]}
        legend = {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom", "itemsizing": "constant", "itemclick": False}
        return chart(
            "",
            data,
            height=max(270, height),
            xaxis=x_axis | {"visible": False},
            yaxis=y_axis | {"visible": False},
            legend=legend,
            hovermode="closest",
            uirevision=str(self._narrow),
        )

    def _points(self, buses: Iterable[Bus], name: str = "") -> Trace:
        return _markers([self._layout.at[bus] for bus in buses], name)

    def _middles(self, pairs: Iterable[tuple[Bus, Bus]], name: str = "") -> Trace:
        ends = [self._layout.path(start, end)[-2:] for start, end in pairs]
        return _markers([((a[0] + b[0]) / 2, (a[1] + b[1]) / 2) for a, b in ends], name)

    def _dots(self, buses: Sequence[Bus], about: list[str]) -> Trace:
        size = 5 if len(buses) < _SAMPLED_BUSES / 2 else 2
        return self._points(buses) | {"marker": {"color": MUTED, "size": size}, "hovertext": about}

    def _labels(self, words: dict[Bus, str], position: str | list[str], size: int) -> Trace:
        """An unseen marker keeps the words clear of the bus."""
        return self._points(words) | {
            "mode": "markers+text",
            "marker": {"size": 22 if self._upright or size > 9 else 14, "color": "rgba(0,0,0,0)"},
            "hoverinfo": "skip",
            "text": list(words.values()),
            "textposition": position,
            "textfont": {"size": size, "color": INK if size > 9 else MUTED},
            "cliponaxis": False,
        }

    def _bus_names(self) -> Trace:
        """Where several buses are at one point of a map, the first is named."""
        first_at = {point: bus for bus, point in reversed(self._layout.at.items())}
        names = {bus: plain(bus) for bus in self._feeder.buses if first_at[self._layout.at[bus]] == bus}
        return self._labels(names, "middle left" if self._upright else "bottom right", 9)

    def _wires(self) -> list[Trace]:
        at, parent = self._layout.at, self._layout.parent
        lines = [line for line in self._feeder.lines if line.from_bus in at and line.to_bus in at]
        across = [
            line
            for line in lines
            if line.from_bus not in (line.to_bus, parent.get(line.to_bus)) and parent.get(line.from_bus) != line.to_bus
        ]
        groups = {
            ("", "solid"): list(parent.items()),
            ("Closes a mesh", "dash"): [(line.from_bus, line.to_bus) for line in across if not line.open],
            ("Open", "dot"): [(line.from_bus, line.to_bus) for line in across if line.open],
        }
        data = []
        for (name, dash), pairs in groups.items():
            # Plotly lifts its pen at a point that is None.
            if points := [point for stroke in self._layout.strokes(pairs) for point in (*stroke, (None, None))]:
                style = {"mode": "lines", "line": {"color": "#8b94a3", "width": 1.3, "dash": dash}, "hoverinfo": "skip"}
                data.append(_markers(points, name) | style)
        transformers = [(line.from_bus, line.to_bus) for line in lines if line.transformer]
        if 0 < len(transformers) <= _MOST_TRANSFORMERS:
            marker = {"symbol": "circle-open-dot", "size": 16, "color": MUTED}
            data.append(self._middles(transformers, "Transformer") | {"marker": marker, "hoverinfo": "skip"})
        return data

    def _participants(self) -> list[Trace]:
        def rings(buses: Iterable[Bus], name: str, symbol: str) -> Trace:
            marker = {"symbol": symbol, "size": 20 if self._small else 14, "color": INK, "line": {"width": 1.5}}
            return self._points(buses, name) | {"marker": marker, "hoverinfo": "skip"}

        data = [rings(self._feeder.heads, "Head", "triangle-down-open" if self._upright else "triangle-right-open")]
        names: dict[Bus, list[str]] = defaultdict(list)
        for kind, symbol in _SYMBOLS.items():
            if units := [unit for unit in self._site.units if unit.kind == kind]:
                data.append(rings(dict.fromkeys(unit.bus for unit in units), kind.capitalize(), symbol))
            for unit in units:
                names[unit.bus].append(unit.id if len(unit.id) <= 18 else f"{unit.id[:17]}…")
        if len(names) <= _NAMED:
            labels = {
                bus: f"{ids[0]} +{len(ids) - 1}" if len(ids) > 2 else ", ".join(ids) for bus, ids in names.items()
            }
            positions = "middle right" if self._upright else self._apart(labels)
            data.append(self._labels({bus: plain(label) for bus, label in labels.items()}, positions, 11))
        return data

    def _apart(self, labels: dict[Bus, str]) -> list[str]:
        """Each label's position. One that would run into the one before it in its row goes under its bus."""
        at = self._layout.at
        columns = [x for x, _ in at.values()]
        letter = (max(columns) - min(columns)) / _LETTERS_ACROSS
        positions = dict.fromkeys(labels, "top center")
        taken_until: dict[float, float] = {}
        for bus in sorted(labels, key=at.__getitem__):
            x, row = at[bus]
            half = (len(labels[bus]) + 1) / 2 * letter
            if x - half < taken_until.get(row, -np.inf):
                positions[bus] = "bottom center"
            else:
                taken_until[row] = x + half
        return list(positions.values())

    def _about(self, bus: dict[str, Any]) -> str:
        rows = [f"Bus {plain(bus['bus'])}", *map(plain, self._ids_at.get(bus["bus"], [])[:8])]
        rows.append(f"{bus['voltage_pu']:.4f} p.u.")
        if "p_kw" in bus:
            rows.append(f"{figure(bus['p_kw'], 1)} kW")
        if bus["price_per_mwh"] is not None:
            rows.append(f"{figure(bus['price_per_mwh'])} {self._site.currency}/MWh")
        return "<br>".join(rows)

    def _marker(self, values: list[float], title: str, low_is_dark: bool = False) -> dict[str, Any]:
        """Darker and larger say the same."""
        share = (np.array(values) - min(values)) / ((max(values) - min(values)) or np.inf)
        size = 7 + 7 * (1 - share if low_is_dark else share)
        if not self._small:
            size *= 0.65
        bar = {"orientation": "h", "y": 0, "yanchor": "top", "thickness": 9, "len": 0.8, "outlinewidth": 0}
        return {
            "color": values,
            "colorscale": _SCALE,
            "reversescale": low_is_dark,
            "line": {"color": INK, "width": 0.5},
            "size": size.round(1).tolist(),
            "opacity": 1,
            "colorbar": bar | {"title": {"text": title, "side": "bottom"}},
        }

    def _shade(self, grid: dict[str, Any], measure: str) -> tuple[list[Trace], str]:
        feeder = self._feeder
        is_voltage = measure == "voltage"
        key = "voltage_pu" if is_voltage else "price_per_mwh"
        unit = "p.u." if is_voltage else f"{self._site.currency}/MWh"
        known = [bus for bus in _every_bus(grid) if bus[key] is not None]
        low = min(known, key=lambda bus: bus[key])
        high = max(known, key=lambda bus: bus[key])
        ends = [f"{figure(bus[key], 3 if is_voltage else 2)} {unit} at bus {bus['bus']}" for bus in (low, high)]
        caption = f"From {ends[0]} to {ends[1]}."

        # The darkest are drawn last, so that they are not hidden.
        chosen = {bus["bus"]: bus for bus in (*_sample(known), low, high, *grid["buses"]) if bus[key] is not None}
        shown = list(chosen.values())
        if not self._small:
            shown.sort(key=lambda bus: bus[key], reverse=is_voltage)
        marker = self._marker([bus[key] for bus in shown], f"{MEASURES[measure]}, {unit}", low_is_dark=is_voltage)

        def is_outside(bus: dict[str, Any]) -> bool:
            return is_voltage and not feeder.min_voltage_pu <= bus[key] <= feeder.max_voltage_pu

        if outside := sum(map(is_outside, known)):
            marker["symbol"] = ["x" if is_outside(bus) else "circle" for bus in shown]
            limits = f"outside {feeder.min_voltage_pu:g} to {feeder.max_voltage_pu:g} p.u."
            if len(shown) == len(known):
                caption += f" The {outside} marked with a cross are {limits}"
            else:
                caption += f" {outside:,} are {limits}, and a cross marks those."
        if len(shown) < len(known):
            caption += f" {len(shown):,} of the {len(known):,} buses are drawn."
        if len(known) < len(feeder.buses):
            caption += " This feeder has prices only where its participants are."
        about = [self._about(bus) for bus in shown]
        return [self._points(bus["bus"] for bus in shown) | {"marker": marker, "hovertext": about}], caption

    def _loading(self, grid: dict[str, Any]) -> tuple[list[Trace], str]:
        at = self._layout.at
        closed = {(line.from_bus, line.to_bus) for line in self._feeder.lines if not line.open}
        lines = [line for line in grid["lines"] if (line["from_bus"], line["to_bus"]) in closed]
        dots = self._dots([bus["bus"] for bus in grid["buses"]], [self._about(bus) for bus in grid["buses"]])
        lines = [line for line in lines if line["from_bus"] in at and line["to_bus"] in at]
        if not lines:
            return [dots], "No line is closed."
        rated = [line for line in lines if line["loading_percent"] is not None]
        key, unit = ("loading_percent", "% of rating") if rated else ("current_a", "A")
        pairs = [(line["from_bus"], line["to_bus"]) for line in rated or lines]
        values = [line[key] for line in rated or lines]
        names = [f"{start}-{end}" for start, end in pairs]
        marker = self._marker(values, f"Loading, {unit}")
        marker["symbol"] = ["x" if rated and value > 100 else "square" for value in values]
        about = [f"Line {plain(name)}<br>{figure(value, 1)} {unit}" for name, value in zip(names, values, strict=True)]
        caption = f"Most on line {names[int(np.argmax(values))]}: {figure(max(values), 1)} {unit}."
        if not rated:
            caption += " No line has a rating, so the current is shown."
        elif len(rated) < len(lines):
            caption += " Lines with no rating have no mark."
        if len(grid["lines"]) < len(self._feeder.lines):
            caption += " Only the most heavily loaded lines are marked."
        return [self._middles(pairs) | {"marker": marker, "hovertext": about}, dots], caption


def _markers(points: Sequence[Point | tuple[None, None]], name: str) -> Trace:
    x = [point[0] for point in points]
    y = [point[1] for point in points]
    return {"x": x, "y": y, "mode": "markers", "hoverinfo": "text", "name": name, "showlegend": bool(name)}


def _every_bus(grid: dict[str, Any]) -> list[dict[str, Any]]:
    if columns := grid.get("every_bus"):
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return grid["buses"]


def _sample(items: Sequence[Any]) -> Sequence[Any]:
    """A browser is slow to draw many thousands of markers."""
    return items[:: max(1, round(len(items) / _SAMPLED_BUSES))]
