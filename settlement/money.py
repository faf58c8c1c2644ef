"""Money is a whole number of micro-units of the site's currency."""

import numpy as np
from numpy.typing import ArrayLike

MICRO = 1_000_000
CENT = MICRO // 100


def apportion(amounts: ArrayLike, total: ArrayLike) -> np.ndarray:
    """Round along the last axis to whole numbers that add up to `total`, which is within one of the exact sum.

    Each is rounded to the nearest. What the sum then lacks goes to those that rounding cost most, so none moves by a
    whole unit.
    """
    exact = np.asarray(amounts, dtype=float)
    whole = np.rint(exact).astype(np.int64)
    lacking = (np.asarray(total) - whole.sum(axis=-1))[..., None]
    direction = np.sign(lacking)
    order = np.argsort((whole - exact) * direction, axis=-1, kind="stable")
    each, rest = np.divmod(abs(lacking), exact.shape[-1])
    steps = np.empty_like(whole)
    np.put_along_axis(steps, order, each + (np.arange(exact.shape[-1]) < rest), axis=-1)
    return whole + direction * steps


def to_cents(entries: dict[str, int]) -> dict[str, int]:
    """Round one line's entries, which sum to zero in micro-units, to cents that sum to zero too."""
    return dict(zip(entries, apportion([amount / CENT for amount in entries.values()], 0).tolist(), strict=True))
