"""The page's files, and a report as one HTML file that needs nothing else."""

import html
import json
from importlib.util import find_spec
from pathlib import Path
from string import Template

from .blocks import Block

STATIC = Path(__file__).parent / "static"


def plotly_script() -> Path:
    """The one that the Python package ships. Importing that package is slow, and not needed."""
    spec = find_spec("plotly")
    return Path(spec.origin or "" if spec else "").parent / "package_data" / "plotly.min.js"


def report_html(title: str, sections: list[Block]) -> str:
    def read(path: Path) -> str:
        return path.read_text(encoding="utf-8")

    return Template(read(STATIC / "report.html")).substitute(
        title=html.escape(title),
        style=read(STATIC / "style.css"),
        plotly=read(plotly_script()),
        blocks=read(STATIC / "blocks.js"),
        sections=json.dumps(sections, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
    )
