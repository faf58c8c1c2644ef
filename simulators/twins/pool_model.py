"""A user's own model of a pool, in place of the simulated response."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass

from ...protocols.clock import rfc3339
from ...protocols.errors import InputError, first_line


@dataclass(frozen=True)
class SetPoint:
    """What a pool is told: the servers to keep busy, the draw that this should give, and how far that is below full
    service. While no command holds, it is full service."""

    busy_servers: int
    p_kw: float
    reduction_kw: float


PoolModel = Callable[[SetPoint, float], float]
"""From the set point and the Unix time to the kW that the pool draws, until it is next called."""


class PoolModelError(InputError):
    """A pool model failed. If it raised, its own exception is the cause."""


def drawn_kw(model: PoolModel, pool: str, most_kw: float, set_point: SetPoint, now_s: float) -> float:
    try:
        kw = model(set_point, now_s)
    except Exception as error:
        raise PoolModelError(
            f"the model of pool {pool} raised {type(error).__name__} at {rfc3339(now_s)}: {first_line(error)}"
        ) from error
    if isinstance(kw, bool) or not isinstance(kw, numbers.Real) or not 0 <= float(kw) <= most_kw:
        raise PoolModelError(
            f"the model of pool {pool} returned {kw!r:.60} at {rfc3339(now_s)}. "
            f"Return the kW that it draws, as a number from 0 to {most_kw:,.0f}"
        )
    return float(kw)
