"""A 10 ms distribution market in which data centers and batteries cancel the fluctuation of wind and sun.

    run = gridtick.replay("ieee33", wind="mast.csv", duration="1h", step="10ms")
    run.series.head_kw.plot()

`gridtick.experiments` has these names, and the rest of the Python API. Each is imported when it is first used.
"""

from typing import TYPE_CHECKING

from .lazy import export_lazily
from .moved import keep_released_paths

if TYPE_CHECKING:
    from .experiments import Bid, InputError, Run, View, compare, replay, sweep
    from .protocols import Site, load_site
else:
    __getattr__, __dir__ = export_lazily(
        __name__,
        {
            ".experiments": ["Bid", "InputError", "Run", "View", "compare", "replay", "sweep"],
            ".protocols": ["Site", "load_site"],
        },
    )

__all__ = ["Bid", "InputError", "Run", "Site", "View", "compare", "load_site", "replay", "sweep"]

keep_released_paths()
