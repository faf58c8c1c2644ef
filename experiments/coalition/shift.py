"""One demand-response event: work moves between data centers, and the gain is shared."""

from pathlib import Path
from typing import Any

import numpy as np

from ...daemon.books.events import MAX_WHOLE_SERVER_RETAILERS, shapley_shares, silences
from ...market import Shift, Unservable
from ...market.shifting import Outcome, paid_for_reduction
from ...protocols import InputError
from ...protocols.site.cluster import EventFile
from ...protocols.site.tomlfile import read_toml
from ...settlement import MICRO
from ...settlement.events import CLUSTER, Event, Party


def work_out(event: EventFile, seed: int = 0) -> dict[str, Any]:
    """Raises Unservable."""
    shift = Shift(event.cluster, event.instructions, event.duration_h)
    outcome = shift.respond()
    names = [site.name for site in event.sites]
    allocation = shapley_shares(shift, outcome.total_profit, seed)

    def by_site(values: np.ndarray) -> dict[str, Any]:
        return dict(zip(names, (values.round(6) + 0).tolist(), strict=True))

    def by_party(values: np.ndarray) -> dict[str, float]:
        return dict.fromkeys(names, 0.0) | dict(
            zip([*shift.instructions, CLUSTER], values.round(6).tolist(), strict=True)
        )

    def profits(of: Outcome) -> dict[str, float]:
        return by_site(of.retailer_profit + 0.0) | {CLUSTER: round(float(of.cluster_profit), 6) + 0.0}

    profit = profits(outcome)
    shares = by_party(allocation.shares)
    pool = Event(0, 0, tuple(Party(name, profit[name], shares[name]) for name in profit)).pool_micro()
    reward = event.traditional_reward_per_kwh
    if reward is None:
        reward = max([0.0, *(own.reduction_profit_per_kwh for own in shift.instructions.values())]) / 2

    notes = silences(shift.cluster, shift.instructions)
    if outcome.total_profit <= 0:
        notes.append("no change would gain anything, so the baseline stays in force")
    if len(shift.instructions) > MAX_WHOLE_SERVER_RETAILERS:
        notes.append(
            f"with more than {MAX_WHOLE_SERVER_RETAILERS} retailers, coalitions are valued with fractions of servers"
        )
    return {
        "total_profit": round(outcome.total_profit, 6),
        "baseline_kwh": by_site(shift.baseline_kw * event.duration_h),
        "change_kwh": by_site(outcome.change_kwh),
        "profit": profit,
        "shapley": shares,
        "shapley_standard_error": None if allocation.standard_error is None else by_party(allocation.standard_error),
        "pool": {name: micro / MICRO for name, micro in pool.items()},
        "instructions": {
            name: {key: round(v, 9) for key, v in vars(own).items()} for name, own in shift.instructions.items()
        },
        "active_servers": by_site(outcome.routing.active_servers),
        "requests_per_s": by_site(outcome.routing.requests_per_s),
        "traditional_reward_per_kwh": round(reward, 9),
        "scenarios": {
            "no response": dict.fromkeys(profit, 0.0),
            **{f"{name} alone": profits(shift.alone(name)) for name in shift.instructions},
            "together, paid for reduction": profits(paid_for_reduction(outcome, reward)),
            "together, Shapley shares": shares,
        },
        "notes": notes,
    }


def shift_from_file(file: Path, seed: int = 0) -> dict[str, Any]:
    try:
        return work_out(read_toml(file, EventFile), seed)
    except Unservable as cause:
        raise InputError(f"{file}: {cause}. Nothing is shifted: the baseline stays in force") from None
