"""Plotly figures as blocks. Series differ by dash or pattern as well as by colour, so they survive a grey printer."""

import html
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .blocks import Block

INK, MUTED, GRID = "#1c2430", "#596273", "#e4e7ec"
COLOURS = ("#0b5cad", "#c4500a", "#00795c", "#7b3f9e", "#5d6675", "#a3780a")
_DASHES = ("solid", "dot", "dash", "dashdot", "longdash", "longdashdot")
_PATTERNS = ("", "/", ".", "x", "\\", "-")
_MOST_POINTS = 3000


def plain(name: object) -> str:
    """Plotly reads tags in its labels, and fields in its templates."""
    return html.escape(str(name), quote=False).replace("%{", "%&#123;")


def chart(title: str, data: list[dict[str, Any]], height: int = 250, **layout: Any) -> Block:
    axis = {
        "gridcolor": GRID,
        "zerolinecolor": "#b9bfca",
        "automargin": True,
        "ticklabelstandoff": 4,
        "exponentformat": "none",
    }
    usual = {
        "height": height,
        "margin": {"l": 8, "r": 8, "t": 8, "b": 8},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom", "traceorder": "normal"},
        "separators": ".,",
        "uirevision": title,
    }
    axes = {name: axis | layout.pop(name, {}) for name in ("xaxis", "yaxis")}
    return {"type": "chart", "title": title, "data": data, "layout": usual | axes | layout}


def axis(title: str, **more: Any) -> dict[str, Any]:
    return {"title": {"text": plain(title), "standoff": 6, "font": {"size": 12}}, **more}


def over_time(title: str, unit: str, time_s: Any, series: Mapping[str, Any], zone: str = "UTC") -> Block:
    """`time_s` is as the zone's clock shows it. Each value holds until the next."""
    data = []
    for index, (name, values) in enumerate(series.items()):
        values = np.asarray(values, dtype=float)
        kept = peaks(values)
        times = np.asarray(time_s)[kept].astype("datetime64[s]").astype(str).tolist()
        trace = line(name, index, times, values[kept].round(3).tolist(), width=1.8 if len(kept) < 300 else 1.1)
        data.append(trace | {"zorder": -index})
    return chart(
        title,
        data,
        xaxis=axis(f"Time ({zone})", type="date"),
        yaxis=axis(unit, separatethousands=True),
        showlegend=len(data) > 1,
        hovermode="x unified",
        margin={"l": 72, "r": 8, "t": 8, "b": 8},  # So that charts above each other share their time axis.
    )


def stacked(drawing: Block) -> Block:
    """The series of `over_time` as areas on top of each other."""
    for index, trace in enumerate(drawing["data"]):
        colour = trace["line"]["color"]
        pattern = {"shape": _PATTERNS[index], "fgcolor": colour, "bgcolor": "white", "size": 5}
        trace |= {"stackgroup": "all", "zorder": 0, "fillcolor": f"{colour}66", "fillpattern": pattern}
        trace["line"] |= {"dash": "solid", "width": 1}
    return drawing


def line(name: str, index: int, x: Sequence[Any], y: Sequence[Any], width: float = 1.8, marks: bool = False) -> dict:
    style = {"color": COLOURS[index % 6], "dash": _DASHES[index % 6], "width": width, "shape": "hv"}
    mode = "lines+markers" if marks or len(x) == 1 else "lines"
    return {
        "name": plain(name),
        "x": x,
        "y": y,
        "mode": mode,
        "line": style,
        "marker": {"size": 5, "symbol": index % 3},
    }


def bars(
    title: str, unit: str, names: Sequence[object], series: Mapping[str, Sequence[float | None]], along: str = ""
) -> Block:
    data = [
        {
            "type": "bar",
            "name": plain(name),
            "x": list(map(plain, names)),
            "y": list(values),
            "marker": {
                "color": COLOURS[index % 6],
                "pattern": {"shape": _PATTERNS[index % 6], "bgcolor": COLOURS[index % 6], "fgcolor": "white"},
            },
        }
        for index, (name, values) in enumerate(series.items())
    ]
    return chart(
        title, data, xaxis=axis(along, type="category", showgrid=False), yaxis=axis(unit), showlegend=len(data) > 1
    )


def peaks(values: np.ndarray, most: int = _MOST_POINTS) -> np.ndarray:
    """The places to draw. A long series keeps the lowest and highest of each stretch, so that no peak is lost."""
    if len(values) <= most:
        return np.arange(len(values))
    width = -(-2 * len(values) // most)
    stretches = np.pad(values, (0, -len(values) % width), "edge").reshape(-1, width)
    first = np.arange(len(stretches)) * width
    return np.unique([*(first + stretches.argmin(axis=1)), *(first + stretches.argmax(axis=1)), 0, len(values) - 1])
