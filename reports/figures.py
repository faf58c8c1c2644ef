"""A run's main figures: its headline, what was held and how well, and all of them as one row of a table."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from ..settlement import MICRO
from .blocks import Block, figure, percent, table

Summary = dict[str, Any]


class _Held(NamedTuple):
    """A figure that the summary has under `group` and `key`, and again under the group's `baseline`."""

    column: str
    label: str
    group: str
    key: str
    digits: int


_HELD = (
    _Held("rms_error_kw", "RMS error from the target, kW", "target", "rms_error_kw", 2),
    _Held("p95_error_kw", "95th-percentile error, kW", "target", "p95_error_kw", 2),
    _Held("mean_abs_error_kw", "Mean error, kW", "target", "mean_abs_error_kw", 2),
    _Held("seconds_over_cap", "Time over the cap, s", "cap", "seconds_over", 1),
    _Held("seconds_over_export_limit", "Time over the export limit, s", "export_limit", "seconds_over", 1),
    _Held("voltage_violation_pu_s", "Voltage violation, p.u.-seconds", "voltage", "violation_pu_s", 3),
)


def market_off(group: dict[str, Any]) -> dict[str, Any]:
    """A smooth target stands below the moving average only because of the market, so the average is the fair mark."""
    return group.get("from_moving_average", group)["baseline"]


def flat_figures(summary: Summary) -> dict[str, float | None]:
    """A row of `compare` or `sweep`. A name that starts with `baseline_` is the same figure with the market off."""
    row = {"residual_fluctuation_time_weighted": summary["residual_fluctuation_time_weighted"]}
    if "target" in summary:
        row["target_left"] = summary["target"]["left"]
    for name in ("residual_fluctuation", "mean_head_kw", "std_head_kw"):
        row[name] = summary[name]
    row["baseline_std_head_kw"] = summary["baseline"]["std_head_kw"]
    row["shortage_kwh"] = summary["shortage_kwh"]
    row["reduction_kwh"] = summary["reduction_kwh"]
    row |= {f"total/{account}": micro / MICRO for account, micro in summary["totals_micro"].items()}
    row |= {f"gain/{name}": gain for name, gain in summary["gain"].items()}
    if "operator_account" in summary:
        row["operator_cost"] = summary["operator_account"]["cost"]
    row["std_head_kw_time_weighted"] = summary["by_time"]["std_head_kw"]
    row["baseline_std_head_kw_time_weighted"] = summary["by_time"]["baseline"]["std_head_kw"]
    for held in _HELD:
        if group := summary.get(held.group):
            row[held.column] = group[held.key]
            row[f"baseline_{held.column}"] = market_off(group)[held.key]
    for name, own in (summary["pools"] | summary.get("batteries", {})).items():
        row[f"command_travel_kw/{name}"] = own["command_travel_kw"]
    return row


def has_sellers(summary: Summary) -> bool:
    return any(summary.get(kind) for kind in ("pools", "batteries", "exporters"))


def target_headline(summary: Summary) -> str | None:
    """With a target, the distance from it is what counts, and not the fluctuation."""
    if not (target := summary.get("target")):
        return None
    if cap := summary.get("cap"):
        over_s = figure(cap["seconds_over"], 1)
        without_s = figure(cap["baseline"]["seconds_over"], 1)
        return f"Head power was over its cap for {over_s} s, against {without_s} s with the market off."
    error_kw = figure(target["rms_error_kw"])
    without_kw = figure(market_off(target)["rms_error_kw"])
    return (
        f"Head power was {error_kw} kW from its target, as an RMS weighted by time, "
        f"against {without_kw} kW with the market off."
    )


def target_notes(summary: Summary) -> Iterator[str]:
    target = summary.get("target") or {}
    if target.get("left") is not None and target["head"] != "cap":
        yield (
            f"Left: {percent(target['left'])}. That is the RMS error after the first two minutes, over the standard "
            "deviation of head power with no market."
        )
    if average := target.get("from_moving_average"):
        yield (
            f"The target stands {figure(target['mean_standing_kw'], 1)} kW below the moving average, as a mean, "
            "to leave room both ways. "
            f"From the moving average itself, the RMS error is {figure(average['rms_error_kw'])} kW."
        )


def held_table(summary: Summary) -> Iterator[Block]:
    """The errors and violations, beside the market off. A site with no operator in the market gets none."""
    if not any(key in summary for key in ("target", "export_limit", "operator_account")):
        return
    spread = summary["by_time"]
    rows = []
    for held in _HELD:
        if group := summary.get(held.group):
            rows.append([held.label, *(figure(side[held.key], held.digits) for side in (group, market_off(group)))])
    if voltage := summary.get("voltage"):
        rows.append(
            ["Lowest voltage, p.u.", *(figure(side["lowest_pu"], 4) for side in (voltage, voltage["baseline"]))]
        )
    deviations = [figure(side["std_head_kw"]) for side in (spread, spread["baseline"])]
    rows.append(["Standard deviation of head power, kW", *deviations])
    yield table("Weighted by time", ["", "With the market", "Market off"], rows)
