"""The three market modes on the same wind, for a run's report."""

from dataclasses import replace
from typing import Any, get_args

import pandas as pd

from ..market import Mode
from ..protocols.clock import rfc3339
from .offline import replay
from .scenario import Scenario

_MINUTES = 60


def compare_modes(
    scenario: Scenario, minutes: pd.DataFrame, replayed: dict[str, Any] | None, whole: bool
) -> dict[str, Any]:
    """Unless `whole`, on the hour in which head power would have varied most. `replayed` is the whole run's summary."""
    if not whole and len(minutes) > _MINUTES + 1:
        last = int(minutes.baseline_head_kw.rolling(_MINUTES).std().fillna(0).to_numpy().round(3).argmax())
        start_s = max(scenario.start_s, scenario.start_s // 60 * 60 + 60 * (last + 1 - _MINUTES))
        scenario, replayed = (
            replace(scenario, start_s=start_s, end_s=min(scenario.end_s, start_s + 60 * _MINUTES)),
            None,
        )
    by_mode = {}
    for mode in get_args(Mode):
        known = replayed if mode == scenario.site.market.mode else None
        summary = known or replay(replace(scenario, site=scenario.site.with_mode(mode)), None)
        keys = ("residual_fluctuation", "residual_fluctuation_time_weighted", "std_head_kw", "reduction_kwh")
        paid = sum(pool["market_revenue"] for pool in summary["pools"].values())
        by_mode[mode] = {key: summary[key] for key in keys} | {"paid_to_pools": round(paid, 4)}
    zone = scenario.trace.zone
    return {"start": rfc3339(scenario.start_s, zone), "end": rfc3339(scenario.end_s, zone), "by_mode": by_mode}
