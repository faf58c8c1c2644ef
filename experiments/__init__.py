"""What people do with gridtick, as functions. This folder wires the daemon to the field.

`replay` plays a site and returns a `Run`. `compare` and `sweep` play several, and return a DataFrame. A strategy is a
function from a `View` to a `Bid`, and a pool model is one from a `SetPoint` and the time to kW. docs/api.md has more.

Nothing is imported until it is used, since the daemon's own process needs a module here, and must not load pandas.
"""

from typing import TYPE_CHECKING

from ..lazy import export_lazily

if TYPE_CHECKING:
    from ..protocols.errors import InputError, Notice
    from ..protocols.extras import require_extra
    from ..protocols.files.frames import load_series, price_frame, solar_series, wind_series
    from ..protocols.messages import Bid, View
    from ..simulators import PoolModel, SetPoint
    from .coalition.bid import plan_bids
    from .coalition.settle import compare_rules, periods_from_frames
    from .runs.replays import compare, replay
    from .runs.run import Run
    from .strategies import Strategy
    from .sweeps.run import sweep
else:
    __getattr__, __dir__ = export_lazily(
        __name__,
        {
            "..protocols.errors": ["InputError", "Notice"],
            "..protocols.extras": ["require_extra"],
            "..protocols.files.frames": ["load_series", "price_frame", "solar_series", "wind_series"],
            "..protocols.messages": ["Bid", "View"],
            "..simulators": ["PoolModel", "SetPoint"],
            ".coalition.bid": ["plan_bids"],
            ".coalition.settle": ["compare_rules", "periods_from_frames"],
            ".runs.replays": ["compare", "replay"],
            ".runs.run": ["Run"],
            ".strategies": ["Strategy"],
            ".sweeps.run": ["sweep"],
        },
    )

__all__ = [
    "Bid",
    "InputError",
    "Notice",
    "PoolModel",
    "Run",
    "SetPoint",
    "Strategy",
    "View",
    "compare",
    "compare_rules",
    "load_series",
    "periods_from_frames",
    "plan_bids",
    "price_frame",
    "replay",
    "require_extra",
    "solar_series",
    "sweep",
    "wind_series",
]
