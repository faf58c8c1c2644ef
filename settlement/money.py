"""Money is a whole number of micro-units of the site's currency."""

import numpy as np
from numpy.typing import ArrayLike

MICRO = 1_000_000
CENT = MICRO // 100


def apportion(amounts: ArrayLike, total: int) -> np.ndarray:
    """Round to whole numbers that add up to `total`, which is within one of the exact sum.

    Each is rounded to the nearest. What the sum then lacks goes to those that rounding cost most, so none moves by a
    whole unit.
    """
    exact = np.asarray(amounts, dtype=float)
    whole = np.rint(exact).astype(np.int64)
    if lacking := total - int(whole.sum()):
        direction = 1 if lacking > 0 else -1
        each, rest = divmod(abs(lacking), len(whole))
        whole[np.argsort((whole - exact) * direction, kind="stable")[:rest]] += direction
        whole += each * direction
    return whole


def in_micro(amounts: np.ndarray, total: float) -> np.ndarray:
    return apportion(amounts * MICRO, round(total * MICRO))


def to_cents(entries: dict[str, int], total: int | None = None) -> dict[str, int]:
    """Round amounts in micro-units to cents that add up to `total`, or else to their rounded sum."""
    exact = [amount / CENT for amount in entries.values()]
    cents = apportion(exact, round(sum(exact)) if total is None else total)
    return dict(zip(entries, cents.tolist(), strict=True))
