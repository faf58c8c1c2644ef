"""Each producer's own best day-ahead contract."""

from pathlib import Path
from typing import Any

import numpy as np

from ...market import best_contract, expected_penalties
from ...protocols import InputError
from ...protocols.fields import MAX_PRICE_PER_MWH
from ...protocols.files.hints import FileHints
from ...protocols.files.schedules import PRICE_HEADER, History, read_history, read_prices
from ...protocols.terms import PRICES, Schedule, Terms


def past_prices(schedules: list[Schedule], history: History) -> dict[int, np.ndarray]:
    """The hours for which the files have all three prices, by hour of the day in the history's zone."""
    hour_s = np.unique(np.concatenate([schedule.time_s for schedule in schedules]) // 3600) * 3600
    prices = np.column_stack([Terms(schedules).by_minute(name, hour_s, 3600).mean(axis=1) for name in PRICES])
    complete = ~np.isnan(prices).any(axis=1)
    hour = history.hour_of_day(hour_s)
    return {int(h): prices[complete & (hour == h)] for h in np.unique(hour[complete])}


def best_contracts(
    file: Path, price_files: list[Path], day_ahead: float | None, currency: str, hints: FileHints
) -> dict[str, Any]:
    if day_ahead is not None and not abs(day_ahead) <= MAX_PRICE_PER_MWH:
        raise InputError("--day-ahead: give a price of at most a million in size")
    history = read_history(file, "MW", hints)
    prices = past_prices(read_prices(price_files, currency, hints), history)
    hours: list[dict[str, Any]] = []
    for hour, production in history.by_hour_of_day(history.values).items():
        if hour not in prices:
            raise InputError(f"--prices: no day has all three prices for hour {hour}. They need {PRICE_HEADER}")
        price = float(prices[hour][:, 0].mean()) if day_ahead is None else day_ahead
        shortfall, surplus = expected_penalties(price, prices[hour])
        contracts = {
            name: best_contract(own, shortfall, surplus) for name, own in zip(history.names, production.T, strict=True)
        }
        figures = {"day_ahead_per_mwh": price, "shortfall_penalty": shortfall, "surplus_penalty": surplus}
        hours.append(
            {"hour": hour, **{name: round(value, 6) for name, value in figures.items()}, "contract_mw": contracts}
        )
    return {"hours": hours}
